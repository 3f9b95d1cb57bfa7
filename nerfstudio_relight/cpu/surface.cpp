#include "parallel.h"

#include "rows/surface.h"

#include "parallel.h"

#include "rows/shade.h"

#include "parallel.h"

#include "rows/project.h"

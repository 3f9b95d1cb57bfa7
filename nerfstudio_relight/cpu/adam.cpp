// The kernel of rows/adam.h, with a value in each lane.
#include "parallel.h"

#include "rows/adam.h"

// The kernel of rows/penumbra.h, with a cell in each lane.
#include "parallel.h"

#include "rows/penumbra.h"

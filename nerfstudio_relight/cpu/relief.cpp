// The CPU build of the kernels that shade a relief, whose source CUDA shares.
#include "parallel.h"

#include "rows/horizon.h"
#include "rows/relief.h"

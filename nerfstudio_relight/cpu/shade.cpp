// The CPU build of the SH and BiGS shading kernels, whose source CUDA shares.
#include "parallel.h"

#include "rows/shade.h"

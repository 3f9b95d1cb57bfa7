// The CPU build of PRTGS's shading kernels, whose source CUDA shares.
#include "parallel.h"

#include "rows/surface.h"

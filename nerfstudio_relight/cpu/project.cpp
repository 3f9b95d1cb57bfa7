// The CPU build of the projection kernels, whose source CUDA shares.
#include "parallel.h"

#include "rows/project.h"

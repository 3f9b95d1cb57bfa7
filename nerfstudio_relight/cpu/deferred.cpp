// The kernels of rows/deferred.h and rows/gbuffer.h, with a pixel or a splat in each lane.
#include "parallel.h"

#include "rows/deferred.h"

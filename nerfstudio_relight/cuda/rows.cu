// The kernels whose source the CPU shares, and what the loader asks of the library.
#include "rows.cuh"

#include "rows/adam.h"
#include "rows/deferred.h"
#include "rows/horizon.h"
#include "rows/penumbra.h"
#include "rows/project.h"
#include "rows/relief.h"
#include "rows/shade.h"
#include "rows/surface.h"

// Chooses the device and the stream of the calling thread's later kernels, and forgets any earlier error.
NR_API void nr_use_stream(int device, void *stream) { caller = {cudaStream_t(stream), cudaSetDevice(device)}; }

// Null, or what went wrong since nr_use_stream.
NR_API const char *nr_take_error() { return caller.error == cudaSuccess ? nullptr : cudaGetErrorString(caller.error); }

// What the loader asks of each build of the library.
#include "parallel.h"

// Sets how many threads the calling thread's later kernels use.
NR_API void nr_set_threads(int count) { nr::thread_count = count; }

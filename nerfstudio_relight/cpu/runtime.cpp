// What the loader asks of each build of the library.
#include "parallel.h"

// Sets how many threads the calling thread's later kernels use.
NR_API void nr_set_threads(int count) { nr::thread_count = count; }

// 2 for AVX-512, 1 for AVX2, 0 otherwise. Only the baseline build is safe to ask.
NR_API int nr_processor_level() {
#if defined(__x86_64__)
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
    return wide ? 2 : 1;
#else
    return 0;
#endif
}

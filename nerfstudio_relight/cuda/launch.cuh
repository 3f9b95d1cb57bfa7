// Launching on the caller's device and stream, with every launch checked.
#pragma once

#include <cstdint>

#include <cuda_runtime.h>

#include "real.h"

#define NR_API extern "C" __attribute__((visibility("default")))

namespace nr {

constexpr int kWarp = 32, kBlock = 128;
constexpr unsigned kWholeWarp = 0xffffffffu;

// Set by nr_use_stream before each call; the first error is kept for nr_take_error.
struct Caller {
    cudaStream_t stream;
    cudaError_t error;
};
inline thread_local Caller caller{};

inline void check(cudaError_t result) {
    if (caller.error == cudaSuccess) caller.error = result;
}

inline int64_t blocks_for(int64_t items, int in_a_block = kBlock) { return (items + in_a_block - 1) / in_a_block; }

template <class... Parameters, class... Arguments>
void launch(void (*kernel)(Parameters...), int64_t blocks, Arguments... arguments) {
    if (blocks > INT32_MAX) check(cudaErrorInvalidConfiguration);
    if (blocks == 0 || caller.error != cudaSuccess) return;
    cudaLaunchConfig_t config{};
    config.gridDim = dim3(unsigned(blocks)), config.blockDim = dim3(kBlock), config.stream = caller.stream;
    check(cudaLaunchKernelEx(&config, kernel, arguments...));
}

NR_FN int64_t thread_index() { return int64_t(blockIdx.x) * kBlock + threadIdx.x; }

// Every lane gets the sum.
NR_FN float warp_sum(float value) {
    for (int distance = kWarp / 2; distance; distance /= 2) value += __shfl_xor_sync(kWholeWarp, value, distance);
    return value;
}

template <class Body> __global__ void __launch_bounds__(kBlock) for_each(int64_t count, Body body) {
    if (thread_index() < count) body(thread_index());
}

// Calls body(i) for [0, count), on a thread each.
template <class Body> void launch_each(int64_t count, const Body &body) {
    launch(for_each<Body>, blocks_for(count), count, body);
}

} // namespace nr

// Launching on the caller's device and stream, with every launch checked.
#pragma once

#include <cstdint>

#include <cuda_runtime.h>

#include "real.h"

// Marks a function that Python calls. binding.py reads its declaration from the source, so that has no comments inside.
// Arrays are contiguous, row-major and on the device.
#define NR_API extern "C" __attribute__((visibility("default")))

namespace nr {

constexpr int kWarp = 32;   // threads
constexpr int kBlock = 128; // threads, in every launch
constexpr unsigned kWholeWarp = 0xffffffffu;

// Set by nr_use_stream before each call; the first error is kept for nr_take_error.
struct Caller {
    cudaStream_t stream;
    cudaError_t error;
};
inline thread_local Caller caller{};

// Keeps `result` if it is the first error.
inline void check(cudaError_t result) {
    if (caller.error == cudaSuccess) caller.error = result;
}

// How many blocks cover this many items.
inline int64_t blocks_for(int64_t items, int per_block = kBlock) { return (items + per_block - 1) / per_block; }

// Runs `kernel` on `blocks` blocks of kBlock threads, unless there are none or an earlier step failed.
template <class... Parameters, class... Arguments>
void launch(void (*kernel)(Parameters...), int64_t blocks, Arguments... arguments) {
    if (blocks > INT32_MAX) check(cudaErrorInvalidConfiguration);
    if (blocks == 0 || caller.error != cudaSuccess) return;
    cudaLaunchConfig_t config{};
    config.gridDim = dim3(unsigned(blocks));
    config.blockDim = dim3(kBlock);
    config.stream = caller.stream;
    check(cudaLaunchKernelEx(&config, kernel, arguments...));
}

// This thread's index in the whole launch.
NR_FN int64_t thread_index() { return int64_t(blockIdx.x) * kBlock + threadIdx.x; }

// The sum of `value` over the warp, which every lane gets.
NR_FN float warp_sum(float value) {
    for (int distance = kWarp / 2; distance; distance /= 2) value += __shfl_xor_sync(kWholeWarp, value, distance);
    return value;
}

// The kernel of launch_each.
template <class Body> __global__ void __launch_bounds__(kBlock) for_each(int64_t count, Body body) {
    if (thread_index() < count) body(thread_index());
}

// Calls body(i) for [0, count), on a thread each.
template <class Body> void launch_each(int64_t count, const Body &body) {
    launch(for_each<Body>, blocks_for(count), count, body);
}

} // namespace nr

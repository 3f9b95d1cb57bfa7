// Stands in for CUDA in tests: the .cu files compile with the C++ compiler, and each block's threads run on the host.
//
// A thread is a fiber that runs until it must wait. So the order is fixed and as unkind as can be: without a barrier,
// one thread runs to its end before the next has begun. Odd blocks take their threads in reverse.
#pragma once

#include <ucontext.h>

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <functional>
#include <vector>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/common_interface_defs.h>
#endif

#define __global__
#define __device__
#define __shared__ static thread_local
#define __launch_bounds__(threads)

struct dim3 {
    unsigned x;
    dim3(unsigned x = 1) : x(x) {}
};
enum cudaError_t { cudaSuccess, cudaErrorInvalidConfiguration, cudaErrorInvalidDevice, cudaErrorLaunchFailure };
typedef struct Stream *cudaStream_t;
struct cudaLaunchConfig_t {
    dim3 gridDim, blockDim;
    cudaStream_t stream;
};

inline thread_local dim3 threadIdx, blockIdx;

namespace shim {

constexpr size_t kStackBytes = 128 * 1024;

struct Barrier {
    unsigned arrived = 0, round = 0;
};

struct Fiber {
    ucontext_t context;
    std::vector<char> stack = std::vector<char>(kStackBytes);
    const Barrier *waiting_at;
    unsigned round, shuffles;
    bool done;
};

struct Block {
    std::vector<Fiber> fibers;
    unsigned size;
    ucontext_t scheduler;
    const void *scheduler_stack;
    size_t scheduler_stack_bytes;
    std::function<void()> kernel;
    Barrier whole, warps[32];
    float lanes[2][1024]; // two, so that a shuffle needs one barrier and not two
};
inline thread_local Block block;

// AddressSanitizer has to be told which stack is in use.
inline void switch_to(ucontext_t &from, ucontext_t &to, [[maybe_unused]] const void *stack,
                      [[maybe_unused]] size_t bytes, [[maybe_unused]] bool returns = true) {
#ifdef __SANITIZE_ADDRESS__
    void *saved = nullptr;
    __sanitizer_start_switch_fiber(returns ? &saved : nullptr, stack, bytes);
    swapcontext(&from, &to);
    __sanitizer_finish_switch_fiber(saved, nullptr, nullptr);
#else
    swapcontext(&from, &to);
#endif
}

inline void yield() {
    Fiber &fiber = block.fibers[threadIdx.x];
    switch_to(fiber.context, block.scheduler, block.scheduler_stack, block.scheduler_stack_bytes, !fiber.done);
}

inline void wait(Barrier &barrier, unsigned threads) {
    Fiber &fiber = block.fibers[threadIdx.x];
    fiber.waiting_at = &barrier, fiber.round = barrier.round;
    if (++barrier.arrived == threads) barrier = {0, barrier.round + 1};
    yield();
}

inline void start() {
#ifdef __SANITIZE_ADDRESS__
    __sanitizer_finish_switch_fiber(nullptr, &block.scheduler_stack, &block.scheduler_stack_bytes);
#endif
    block.kernel();
    block.fibers[threadIdx.x].done = true;
    yield();
}

// False if some threads wait at a barrier that the others never reach.
inline bool run_block() {
    block.whole = {}, std::fill_n(block.warps, 32, Barrier{});
    for (unsigned thread = 0; thread < block.size; ++thread) {
        Fiber &fiber = block.fibers[thread];
        getcontext(&fiber.context);
        fiber.context.uc_stack.ss_sp = fiber.stack.data(), fiber.context.uc_stack.ss_size = kStackBytes;
        makecontext(&fiber.context, start, 0);
        fiber.waiting_at = nullptr, fiber.shuffles = 0, fiber.done = false;
    }
    for (unsigned left = block.size; left;) {
        bool moved = false;
        for (unsigned turn = 0; turn < block.size; ++turn) {
            Fiber &fiber = block.fibers[threadIdx.x = blockIdx.x % 2 ? block.size - 1 - turn : turn];
            if (fiber.done || (fiber.waiting_at && fiber.waiting_at->round == fiber.round)) continue;
            switch_to(block.scheduler, fiber.context, fiber.stack.data(), kStackBytes);
            moved = true, left -= fiber.done;
        }
        if (!moved) return false;
    }
    return true;
}

// The value that each lane of this warp gave.
inline const float *exchange(float value) {
    float *lanes = block.lanes[block.fibers[threadIdx.x].shuffles++ % 2];
    lanes[threadIdx.x] = value;
    wait(block.warps[threadIdx.x / 32], 32);
    return lanes + threadIdx.x / 32 * 32;
}

} // namespace shim

inline void __syncthreads() { shim::wait(shim::block.whole, shim::block.size); }
inline void __syncwarp() { shim::wait(shim::block.warps[threadIdx.x / 32], 32); }
inline float __shfl_sync(unsigned, float value, int lane) { return shim::exchange(value)[lane % 32]; }
inline float __shfl_xor_sync(unsigned, float value, int mask) {
    return shim::exchange(value)[(threadIdx.x ^ mask) % 32];
}
inline bool __any_sync(unsigned, bool value) {
    const float *lanes = shim::exchange(value);
    return std::count(lanes, lanes + 32, 1.f);
}

// Fibers are never interrupted, so these are atomic as they stand.
inline void atomicAdd(float *place, float value) { *place += value; }
inline void atomicMax(int *place, int value) { *place = std::max(*place, value); }
inline int __float_as_int(float value) {
    int bits;
    std::memcpy(&bits, &value, sizeof bits);
    return bits;
}

inline cudaError_t cudaSetDevice(int device) { return device ? cudaErrorInvalidDevice : cudaSuccess; }
inline const char *cudaGetErrorString(cudaError_t error) {
    const char *const names[] = {"no error", "invalid configuration", "invalid device",
                                 "threads wait at a barrier for ever"};
    return names[error];
}

template <class... Parameters, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t *config, void (*kernel)(Parameters...),
                               Arguments &&...arguments) {
    shim::block.size = config->blockDim.x;
    if (!config->gridDim.x || !shim::block.size || shim::block.size > 1024 || shim::block.size % 32)
        return cudaErrorInvalidConfiguration;
    shim::block.fibers.resize(std::max<size_t>(shim::block.size, shim::block.fibers.size()));
    shim::block.kernel = [&] { kernel(arguments...); };
    for (blockIdx.x = 0; blockIdx.x < config->gridDim.x; ++blockIdx.x)
        if (!shim::run_block()) return cudaErrorLaunchFailure;
    return cudaSuccess;
}

// Threads. With OpenMP the kernels share torch's pool, whose idle threads would otherwise spin against ours.
#pragma once

#include <atomic>
#include <thread>
#include <vector>

#include "simd.h"

// Starts the lambda that is the body of a kernel in include/rows/. cuda/rows.cuh has CUDA's version.
#define NR_KERNEL [&]

namespace nr {

// The most rows that one call of a kernel's body takes.
constexpr int kRowsPerCall = kLanes;

// Set by nr_set_threads before each call, from torch.get_num_threads().
inline thread_local int thread_count = 1;

// While it lives, this thread treats denormal numbers as zero. The tail of a Gaussian is full of them, and they are
// slow on x86.
struct FlushDenormals {
#if defined(__SSE2__)
    static constexpr unsigned kFlushToZero = 0x8000;
    static constexpr unsigned kDenormalsAreZero = 0x0040;
    const unsigned saved = _mm_getcsr();
    FlushDenormals() { _mm_setcsr(saved | (kFlushToZero | kDenormalsAreZero)); }
    ~FlushDenormals() { _mm_setcsr(saved); }
#endif
};

// Calls body(task) for each task in [0, tasks), handing them out as threads fall free.
template <class Body> void parallel_for(int64_t tasks, const Body &body) {
    std::atomic<int64_t> next{0};
    const auto work = [&] {
        [[maybe_unused]] FlushDenormals flush;
        for (int64_t task; (task = next.fetch_add(1, std::memory_order_relaxed)) < tasks;) body(task);
    };
    if (thread_count <= 1 || tasks <= 1) return work();
#ifdef _OPENMP
#pragma omp parallel num_threads(thread_count)
    work();
#else
    std::vector<std::thread> others;
    for (int i = 1; i < std::min<int64_t>(thread_count, tasks); ++i) others.emplace_back(work);
    work();
    for (std::thread &other : others) other.join();
#endif
}

// Calls body(rows) for [0, count), a vector of rows at a time.
template <class Body> void parallel_rows(int64_t count, const Body &body) {
    constexpr int64_t kRowsPerTask = 1024;
    parallel_for((count + kRowsPerTask - 1) / kRowsPerTask, [&](int64_t task) {
        const int64_t end = std::min(count, (task + 1) * kRowsPerTask);
        for (int64_t first = task * kRowsPerTask; first < end; first += kLanes)
            body(Rows{first, int(std::min<int64_t>(kLanes, end - first))});
    });
}

// At least `count` elements of scratch memory, with unspecified contents. A thread keeps `memory` between calls, since
// fresh pages cost more than most kernels.
template <class T> T *ensure_size(std::vector<T> &memory, size_t count) {
    if (memory.size() < count) {
        memory.clear();
        memory.resize(count + count / 4);
    }
    return memory.data();
}

} // namespace nr

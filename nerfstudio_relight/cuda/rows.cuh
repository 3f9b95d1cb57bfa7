// What include/rows/ is written against, with a thread for each row where the CPU has a lane.
#pragma once

#include "launch.cuh"

// Starts the lambda that is the body of a kernel in include/rows/.
#define NR_KERNEL [=] __device__

namespace nr {

typedef float Floats;

// The most rows that one call of a kernel's body takes.
constexpr int kRowsPerCall = kBlock;

// A block's rows. They pass through shared memory, so that neighbouring threads touch neighbouring addresses.
// Every thread of the block must make the same calls; spare threads repeat the last row.
struct Rows {
    static constexpr int kMaxColumns = 25;
    static constexpr int kPitch = kBlock + 1; // an odd pitch spreads a row over the banks
    int64_t first;
    int count;
    float *tile; // [kMaxColumns, kPitch], in shared memory

    // This thread's row, counted from `first`.
    NR_FN int own_row() const { return lesser(int(threadIdx.x), count - 1); }

    // Reads the first `columns` values of this thread's row into `out` [columns]. Rows are `stride` floats apart.
    NR_FN void read(const float *matrix, int64_t stride, int columns, float *out) const {
        for (int i = threadIdx.x; i < count * columns; i += kBlock)
            tile[i % columns * kPitch + i / columns] = matrix[(first + i / columns) * stride + i % columns];
        __syncthreads();
        for (int k = 0; k < columns; ++k) out[k] = tile[k * kPitch + own_row()];
        __syncthreads();
    }

    // Writes `in` [columns] to the first `columns` values of this thread's row.
    NR_FN void write(float *matrix, int64_t stride, int columns, const float *in) const {
        for (int k = 0; k < columns; ++k) tile[k * kPitch + threadIdx.x] = in[k];
        __syncthreads();
        for (int i = threadIdx.x; i < count * columns; i += kBlock)
            matrix[(first + i / columns) * stride + i % columns] = tile[i % columns * kPitch + i / columns];
        __syncthreads();
    }

    // These overloads read and write an array that has one value for each row.
    template <class Number> NR_FN float read(const Number *vector) const { return float(vector[first + own_row()]); }

    template <class Number> NR_FN void write(Number *vector, float value) const {
        if (int(threadIdx.x) < count) vector[first + threadIdx.x] = Number(value);
    }

    // This thread's row number, which is exact below 2^24.
    NR_FN float indices() const { return float(first + own_row()); }

    // Never, since a thread that took a shorter way would miss the block's barriers.
    NR_FN bool may_skip_unless(bool) const { return false; }

    // This thread's row of a matrix of three columns.
    NR_FN Vec3<float> read_vec3(const float *matrix) const {
        float v[3];
        read(matrix, 3, 3, v);
        return {v[0], v[1], v[2]};
    }
};

// The kernel of parallel_rows.
template <class Body> __global__ void __launch_bounds__(kBlock) for_rows(int64_t count, Body body) {
    __shared__ float tile[Rows::kMaxColumns * Rows::kPitch];
    const int64_t first = int64_t(blockIdx.x) * kBlock;
    body(Rows{first, int(lesser<int64_t>(kBlock, count - first)), tile});
}

// Calls body(rows) for [0, count), on a thread for each row.
template <class Body> void parallel_rows(int64_t count, const Body &body) {
    launch(for_rows<Body>, blocks_for(count), count, body);
}

// The scalar versions of the functions in cpu/simd.h.
NR_FN float masked(bool mask, float value) { return mask ? value : 0.f; }
NR_FN Vec3<float> broadcast(const float *xyz) { return {xyz[0], xyz[1], xyz[2]}; }

} // namespace nr

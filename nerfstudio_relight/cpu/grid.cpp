// Grids over the unit cube: trilinear lookups, marching through occupied cells, and steps on the rows that changed.
#include "colour_grid.h"

#include "rmsprop.h"

using namespace nr;

namespace {

constexpr int64_t kPointsPerTask = 2048;
constexpr int64_t kPrefetchDistance = 6;
constexpr int kRaysPerTask = 64;

// A grid of vertices whose first and last are on the faces of the unit cube. Rows of its table run along z fastest.
struct Lattice {
    int size[3];

    // Calls visit(row of the table, trilinear weight, index along x) for the eight vertices around `point` [3].
    template <class Visit> NR_FN void for_each_corner(const float *point, const Visit &visit) const {
        int first[3];
        float weights[3][2];
        for (int axis = 0; axis < 3; ++axis) {
            const float x = clamped(point[axis], 0.f, 1.f) * float(size[axis] - 1);
            first[axis] = std::min(int(x), size[axis] - 2);
            weights[axis][1] = x - float(first[axis]);
            weights[axis][0] = 1.f - weights[axis][1];
        }
        const int64_t row = (int64_t(first[0]) * size[1] + first[1]) * size[2] + first[2];
#pragma GCC unroll 8
        for (int corner = 0; corner < 8; ++corner) {
            const int x = corner >> 2;
            const int y = corner >> 1 & 1;
            const int z = corner & 1;
            visit(row + (int64_t(x) * size[1] + y) * size[2] + z, weights[0][x] * weights[1][y] * weights[2][z],
                  first[0] + x);
        }
    }
};

// Calls body(channels), with a compile-time constant for the common widths.
template <class Body> void with_width(int channels, const Body &body) {
    if (channels == 1) body(std::integral_constant<int, 1>());
    else if (channels == 3) body(std::integral_constant<int, 3>());
    else if (channels == 16) body(std::integral_constant<int, 16>());
    else if (channels == 28) body(std::integral_constant<int, 28>());
    else body(channels);
}

// An RMSProp step on one row. Whole vectors go first, and then groups of four, which leave nothing of a leaf over.
template <class Width>
NR_FN void step_row(Width width, const float *__restrict rates, float decay, float *__restrict values,
                    float *__restrict gradients, float *__restrict squares) {
    const auto step_columns = [&](int first, auto count) NR_INLINED {
#pragma omp simd
        for (int c = first; c < first + int(count); ++c) rmsprop(rates[c], decay, values[c], gradients[c], squares[c]);
    };
    int done = 0;
    for (; done + kLanes <= int(width); done += kLanes) step_columns(done, std::integral_constant<int, kLanes>());
    for (; done + 4 <= int(width); done += 4) step_columns(done, std::integral_constant<int, 4>());
    step_columns(done, int(width) - done);
}

} // namespace

// Trilinear interpolation. Points outside the unit cube are clamped to it.
//   In:  table [x, y, z, channels], points [count, 3].
//   Out: out [count, channels].
NR_API void nr_interpolate(const float *table, int x, int y, int z, int channels, int64_t count, const float *points,
                           float *out) {
    const Lattice lattice{{x, y, z}};
    if (ColourGrid::suits(lattice.size, channels, count))
        return ColourGrid(lattice.size).look_up(table, count, points, out);
    with_width(channels, [&](auto width) {
        parallel_for((count + kPointsPerTask - 1) / kPointsPerTask, [&](int64_t task) {
            for (int64_t i = task * kPointsPerTask; i < std::min(count, (task + 1) * kPointsPerTask); ++i) {
                if (width > 1 && i + kPrefetchDistance < count)
                    lattice.for_each_corner(points + 3 * (i + kPrefetchDistance),
                                            [&](int64_t row, float, int) { __builtin_prefetch(table + row * width); });
                float *__restrict total = out + i * width;
                std::fill_n(total, int(width), 0.f);
                lattice.for_each_corner(points + 3 * i, [&](int64_t row, float weight, int) {
#pragma omp simd
                    for (int c = 0; c < int(width); ++c) total[c] += weight * table[row * width + c];
                });
            }
        });
    });
}

// The gradient of nr_interpolate. Each thread has its own slabs of the grid, so nothing is atomic.
//   In:      points [count, 3], v_out [count, channels].
//   Updated: v_table [x, y, z, channels] is added to; touched [x, y, z] becomes 1 for each row that is.
NR_API void nr_interpolate_backward(int x, int y, int z, int channels, int64_t count, const float *points,
                                    const float *v_out, float *v_table, uint8_t *touched) {
    const Lattice lattice{{x, y, z}};
    if (ColourGrid::suits(lattice.size, channels, count))
        return ColourGrid(lattice.size).add_gradient(count, points, v_out, v_table, touched);
    const int parts = thread_count;
    with_width(channels, [&](auto width) {
        parallel_for(parts, [&](int64_t part) {
            std::vector<uint8_t> is_mine(x);
            for (int plane = 0; plane < x; ++plane) is_mine[plane] = plane / 8 % parts == part;
            for (int64_t i = 0; i < count; ++i)
                lattice.for_each_corner(points + 3 * i, [&](int64_t row, float weight, int plane) {
                    if (!is_mine[plane]) return;
#pragma omp simd
                    for (int c = 0; c < int(width); ++c) v_table[row * width + c] += weight * v_out[i * width + c];
                    touched[row] = 1;
                });
        });
    });
}

// Samples rays at the depths first + k step, for k under `steps`, and keeps the samples in occupied cells. It is called
// twice: with null `rays` and `depths` to count the samples, and then to write them.
//   In:  occupied [x, y, z], whose cells fill the unit cube; origins [count, 3] and directions [count, 3], in that
//        cube's frame; first [count], steps [count].
//   First call:  writes counts [count], each ray's number of samples.
//   Second call: reads counts [count], now their running sum; writes rays [samples] and depths [samples].
NR_API void nr_march(const uint8_t *occupied, int x, int y, int z, int64_t count, const float *origins,
                     const float *directions, const float *first, const int32_t *steps, float step, int64_t *counts,
                     int64_t *rays, float *depths) {
    const int size[3] = {x, y, z};
    parallel_for((count + kRaysPerTask - 1) / kRaysPerTask, [&](int64_t task) {
        Floats lane;
        for (int i = 0; i < kLanes; ++i) lane[i] = float(i);
        for (int64_t ray = task * kRaysPerTask; ray < std::min(count, task * kRaysPerTask + kRaysPerTask); ++ray) {
            int64_t kept = depths && ray ? counts[ray - 1] : 0;
            for (int k = 0; k < steps[ray] && !(depths && kept == counts[ray]); k += kLanes) {
                const Floats t = first[ray] + (lane + float(k)) * step;
                Ints cell{};
                for (int axis = 0; axis < 3; ++axis) {
                    const Floats position =
                        (origins[3 * ray + axis] + t * directions[3 * ray + axis]) * float(size[axis]);
                    cell = cell * size[axis] + __builtin_convertvector(clamped(position, 0.f, size[axis] - 1.f), Ints);
                }
                const int lanes = std::min(kLanes, steps[ray] - k);
                uint32_t found = 0;
                for (int i = 0; i < lanes; ++i) found |= uint32_t(occupied[cell[i]] != 0) << i;
                if (!depths) {
                    kept += __builtin_popcount(found);
                } else {
                    for (; found; found &= found - 1) {
                        rays[kept] = ray;
                        depths[kept++] = t[__builtin_ctz(found)];
                    }
                }
            }
            if (!depths) counts[ray] = kept;
        }
    });
}

// An RMSProp step on the rows that `touched` marks. Their gradients and marks are then cleared.
//   In:      rates [channels], the learning rate of each column.
//   Updated: table, gradient and squares (the running mean square), each [count, channels]; touched [count].
NR_API void nr_step_rows(int64_t count, int channels, const float *rates, float decay, float *table, float *gradient,
                         float *squares, uint8_t *touched) {
    constexpr int64_t kRowsPerTask = 16384;
    with_width(channels, [&](auto width) {
        parallel_for((count + kRowsPerTask - 1) / kRowsPerTask, [&](int64_t task) {
            const int64_t begin = task * kRowsPerTask;
            const int64_t length = std::min(kRowsPerTask, count - begin);

            // List the marked rows, skipping eight unmarked ones at a time.
            int32_t rows[kRowsPerTask + kPrefetchDistance];
            int32_t found = 0;
            for (int32_t i = 0; i < length; i += 8) {
                uint64_t marks = 0;
                std::memcpy(&marks, touched + begin + i, length - i >= 8 ? 8 : 0);
                if (marks || length - i < 8)
                    for (int32_t k = i; k < std::min<int64_t>(i + 8, length); ++k) {
                        rows[found] = k;
                        found += touched[begin + k] != 0;
                    }
            }
            if (found) std::fill_n(touched + begin, length, 0);
            std::fill_n(rows + found, kPrefetchDistance, 0);
            for (int32_t i = 0; i < found; ++i) {
                const int64_t at = (begin + rows[i]) * width;
                const int64_t next = (begin + rows[i + kPrefetchDistance]) * width;
                for (int line = 0; line < int(width) + 15; line += 16) { // a row may start anywhere in a cache line
                    const int c = std::min(line, int(width) - 1);
                    __builtin_prefetch(table + next + c, 1);
                    __builtin_prefetch(gradient + next + c, 1);
                    __builtin_prefetch(squares + next + c, 1);
                }
                step_row(width, rates, decay, table + at, gradient + at, squares + at);
            }
        });
    });
}

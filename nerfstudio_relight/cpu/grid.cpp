// Grids over the unit cube: trilinear lookups, marching through occupied cells, and steps on the rows that changed.
#include "parallel.h"

#include "rmsprop.h"

using namespace nr;

namespace {

constexpr int64_t kPointsInATask = 2048, kAhead = 6;

struct Lattice {
    int size[3];

    // Calls visit(row, weight, x) for the eight vertices around a point.
    template <class Visit> NR_FN void around(const float *point, const Visit &visit) const {
        int first[3];
        float shares[3][2];
        for (int axis = 0; axis < 3; ++axis) {
            const float x = clamped(point[axis], 0.f, 1.f) * float(size[axis] - 1);
            first[axis] = std::min(int(x), size[axis] - 2);
            shares[axis][1] = x - float(first[axis]), shares[axis][0] = 1.f - shares[axis][1];
        }
        const int64_t row = (int64_t(first[0]) * size[1] + first[1]) * size[2] + first[2];
#pragma GCC unroll 8
        for (int corner = 0; corner < 8; ++corner) {
            const int x = corner >> 2, y = corner >> 1 & 1, z = corner & 1;
            visit(row + (int64_t(x) * size[1] + y) * size[2] + z, shares[0][x] * shares[1][y] * shares[2][z],
                  first[0] + x);
        }
    }
};

template <class Body> void with_width(int channels, const Body &body) {
    if (channels == 1) body(std::integral_constant<int, 1>());
    else if (channels == 16) body(std::integral_constant<int, 16>());
    else body(channels);
}

} // namespace

NR_API void nr_interpolate(const float *table, int x, int y, int z, int channels, int64_t count, const float *points,
                           float *out) {
    const Lattice lattice{{x, y, z}};
    with_width(channels, [&](auto width) {
        parallel_for((count + kPointsInATask - 1) / kPointsInATask, [&](int64_t task) {
            for (int64_t i = task * kPointsInATask; i < std::min(count, (task + 1) * kPointsInATask); ++i) {
                if (width > 1 && i + kAhead < count)
                    lattice.around(points + 3 * (i + kAhead),
                                   [&](int64_t row, float, int) { __builtin_prefetch(table + row * width); });
                float *__restrict total = out + i * width;
                std::fill_n(total, int(width), 0.f);
                lattice.around(points + 3 * i, [&](int64_t row, float weight, int) {
#pragma omp simd
                    for (int c = 0; c < int(width); ++c) total[c] += weight * table[row * width + c];
                });
            }
        });
    });
}

// Adds to `v_table`, and marks the rows that it changes. Each thread has its own slabs of the grid.
NR_API void nr_interpolate_backward(int x, int y, int z, int channels, int64_t count, const float *points,
                                    const float *v_out, float *v_table, uint8_t *touched) {
    const Lattice lattice{{x, y, z}};
    const int parts = thread_count;
    with_width(channels, [&](auto width) {
        parallel_for(parts, [&](int64_t part) {
            std::vector<uint8_t> own(x);
            for (int plane = 0; plane < x; ++plane) own[plane] = plane / 8 % parts == part;
            for (int64_t i = 0; i < count; ++i)
                lattice.around(points + 3 * i, [&](int64_t row, float weight, int plane) {
                    if (!own[plane]) return;
#pragma omp simd
                    for (int c = 0; c < int(width); ++c) v_table[row * width + c] += weight * v_out[i * width + c];
                    touched[row] = 1;
                });
        });
    });
}

// Each ray has samples at first + k step, for k under its entry of `steps`; those in occupied cells are kept.
// With null `depths` it writes `counts`. Otherwise `counts` holds where each ray's samples end.
NR_API void nr_march(const uint8_t *occupied, int x, int y, int z, int64_t count, const float *origins,
                     const float *directions, const float *first, const int32_t *steps, float step, int64_t *counts,
                     int64_t *rays, float *depths) {
    const int size[3] = {x, y, z};
    parallel_for((count + 63) / 64, [&](int64_t task) {
        Floats lane;
        for (int i = 0; i < kLanes; ++i) lane[i] = float(i);
        for (int64_t ray = task * 64; ray < std::min(count, task * 64 + 64); ++ray) {
            int64_t kept = depths && ray ? counts[ray - 1] : 0;
            for (int k = 0; k < steps[ray] && !(depths && kept == counts[ray]); k += kLanes) {
                const Floats t = first[ray] + (lane + float(k)) * step;
                Ints cell{};
                for (int axis = 0; axis < 3; ++axis) {
                    const Floats place = (origins[3 * ray + axis] + t * directions[3 * ray + axis]) * float(size[axis]);
                    cell = cell * size[axis] + __builtin_convertvector(clamped(place, 0.f, size[axis] - 1.f), Ints);
                }
                const int lanes = std::min(kLanes, steps[ray] - k);
                uint32_t found = 0;
                for (int i = 0; i < lanes; ++i) found |= uint32_t(occupied[cell[i]] != 0) << i;
                if (!depths) kept += __builtin_popcount(found);
                else
                    for (; found; found &= found - 1) rays[kept] = ray, depths[kept++] = t[__builtin_ctz(found)];
            }
            if (!depths) counts[ray] = kept;
        }
    });
}

// RMSProp on the marked rows, whose gradients and marks are then cleared. `rates` has one for each column.
NR_API void nr_step_rows(int64_t count, int channels, const float *rates, float decay, float *table, float *gradient,
                         float *squares, uint8_t *touched) {
    constexpr int64_t kTask = 16384;
    with_width(channels, [&](auto width) {
        parallel_for((count + kTask - 1) / kTask, [&](int64_t task) {
            const int64_t begin = task * kTask, length = std::min(kTask, count - begin);
            int32_t rows[kTask + kAhead], found = 0;
            for (int32_t i = 0; i < length; i += 8) {
                uint64_t marks = 0;
                std::memcpy(&marks, touched + begin + i, length - i >= 8 ? 8 : 0);
                if (marks || length - i < 8)
                    for (int32_t k = i; k < std::min<int64_t>(i + 8, length); ++k)
                        rows[found] = k, found += touched[begin + k] != 0;
            }
            if (found) std::fill_n(touched + begin, length, 0);
            std::fill_n(rows + found, kAhead, 0);
            for (int32_t i = 0; i < found; ++i) {
                const int64_t at = (begin + rows[i]) * width, next = (begin + rows[i + kAhead]) * width;
                for (int c = 0; c < int(width); c += 16)
                    __builtin_prefetch(table + next + c), __builtin_prefetch(gradient + next + c),
                        __builtin_prefetch(squares + next + c);
#pragma omp simd
                for (int c = 0; c < int(width); ++c)
                    rmsprop(rates[c], decay, table[at + c], gradient[at + c], squares[at + c]);
            }
        });
    });
}

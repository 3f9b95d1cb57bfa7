// Trilinear lookups in a small grid of colours, such as the probes', with one Quad for each vertex.
#pragma once

#include "parallel.h"

namespace nr {

class ColourGrid {
  public:
    // Whether the copy into Quads pays for itself.
    static bool suits(const int *size, int channels, int64_t count) {
        return channels == 3 && int64_t(size[0]) * size[1] * size[2] <= 4 * count;
    }

    explicit ColourGrid(const int *size)
        : size_{size[0], size[1], size[2]}, rows_(int64_t(size[0]) * size[1] * size[2]), vertices_(4 * rows_) {}

    // nr_interpolate.
    void look_up(const float *table, int64_t count, const float *points, float *out) {
        for (int64_t row = 0; row < rows_; ++row) std::copy_n(table + 3 * row, 3, &vertices_[4 * row]);
        parallel_rows(count, [&](Rows rows) {
            Quad colours[kLanes] = {};
            for_each_corner(rows, points,
                            [&](int lane, Quad &vertex, float weight) NR_INLINED { colours[lane] += weight * vertex; });
            Floats channels[4];
            read_quads([&](int lane) { return reinterpret_cast<const float *>(colours + lane); }, channels);
            rows.write(out, 3, 3, channels);
        });
    }

    // nr_interpolate_backward, on one thread. A vertex's fourth value counts the points that touch it.
    void add_gradient(int64_t count, const float *points, const float *v_out, float *v_table, uint8_t *touched) {
        [[maybe_unused]] FlushDenormals flush;
        for (int64_t first = 0; first < count; first += kLanes) {
            const Rows rows{first, int(std::min<int64_t>(kLanes, count - first))};
            const float *const v = v_out + 3 * first;
            for_each_corner(rows, points, [&](int lane, Quad &vertex, float weight) NR_INLINED {
                vertex += weight * Quad{v[3 * lane], v[3 * lane + 1], v[3 * lane + 2], 0.f} + Quad{0.f, 0.f, 0.f, 1.f};
            });
        }
        for (int64_t row = 0; row < rows_; ++row) {
            for (int c = 0; c < 3; ++c) v_table[3 * row + c] += vertices_[4 * row + c];
            touched[row] |= vertices_[4 * row + 3] > 0.f;
        }
    }

  private:
    // Calls visit(lane, vertex, trilinear weight) for the eight vertices around each of these rows of `points`.
    template <class Visit> NR_FN void for_each_corner(Rows rows, const float *points, const Visit &visit) {
        Floats point[3] = {};
        rows.read(points, 3, 3, point);
        Ints first_row{};
        Floats along[3][2];
        for (int axis = 0; axis < 3; ++axis) {
            const Floats x = clamped(point[axis], 0.f, 1.f) * float(size_[axis] - 1);
            const Floats first = at_most(truncated(x), float(size_[axis] - 2));
            first_row = first_row * size_[axis] + __builtin_convertvector(first, Ints);
            along[axis][1] = x - first;
            along[axis][0] = 1.f - along[axis][1];
        }
        Floats weights[8];
        int offsets[8];
#pragma GCC unroll 8
        for (int corner = 0; corner < 8; ++corner) {
            const int x = corner >> 2;
            const int y = corner >> 1 & 1;
            const int z = corner & 1;
            weights[corner] = along[0][x] * along[1][y] * along[2][z];
            offsets[corner] = (x * size_[1] + y) * size_[2] + z;
        }
        Quad *const vertices = reinterpret_cast<Quad *>(vertices_.data());
        for (int lane = 0; lane < rows.count; ++lane)
#pragma GCC unroll 8
            for (int corner = 0; corner < 8; ++corner)
                visit(lane, vertices[first_row[lane] + offsets[corner]], weights[corner][lane]);
    }

    int size_[3];
    int64_t rows_;
    std::vector<float> vertices_; // [rows_, 4]
};

} // namespace nr

// Reading a grid between its cells, whose centres are at whole numbers.
#pragma once

#include "real.h"

namespace nr {

// Interpolates the four cells around a point: upper left, upper right, lower left and lower right.
template <class T> NR_FN T bilinear(const T *corners, T right_share, T lower_share) {
    const T upper = corners[0] + right_share * (corners[1] - corners[0]);
    const T lower = corners[2] + right_share * (corners[3] - corners[2]);
    return upper + lower_share * (lower - upper);
}

// A grid [height, width] at any points; its edges extend. Two more floats after the grid must be readable.
template <class T> NR_FN T sample_grid(const float *grid, int height, int width, T x, T y) {
    const T left = truncated(clamped(x, 0.f, width - 2.f));
    const T top = truncated(clamped(y, 0.f, height - 2.f));
    T upper[4];
    T lower[4];
    gather_four(grid, top * float(width) + left, upper);
    gather_four(grid + width, top * float(width) + left, lower);
    const T corners[4] = {upper[0], upper[1], lower[0], lower[1]};
    return bilinear(corners, clamped(x - left, 0.f, 1.f), clamped(y - top, 0.f, 1.f));
}

} // namespace nr

// One ray through an octree whose leaves are interpolated. The twin is in ops/reference/smooth_octree.py.
//
// The leaves' centres are the vertices of a lattice. A cell of that lattice is solid if all its eight vertices are
// leaves. Cells are grouped in bricks, so that a ray finds its cell in two lookups and does not descend the tree.
#pragma once

#include <cstdint>

#include "octree.h"

namespace nr {

constexpr int kBrickCells = 4;                  // along a side
constexpr int kBrickVertices = kBrickCells + 1; // along a side
constexpr int kVerticesPerBrick = kBrickVertices * kBrickVertices * kBrickVertices;

constexpr float kFaintest = 1e-3f; // is taken off each sample's optical depth, so that a fainter one is empty
constexpr float kMaxLogDensity = 30.f;
constexpr float kMaxSteps = 1 << 23; // from a ray's origin; a float counts further steps too coarsely

// After the columns of octree.h, a result has the spread: the sum over pairs of samples of weight x weight x distance.
constexpr int kSpreadColumn = 5;
constexpr int kSmoothResultWidth = 6;

// From a cell's first vertex to its vertex 4 x + 2 y + z, in a brick's table.
NR_FN constexpr int corner_offset(int corner) {
    return ((corner >> 2) * kBrickVertices + (corner >> 1 & 1)) * kBrickVertices + (corner & 1);
}

// Where the leaves are. Positions are in cells, from the first vertex of the first brick.
struct Bricks {
    const int32_t *grid;     // [size], z fastest: a brick's index, or minus the distance in bricks to the nearest one
    int size[3];             //
    const int32_t *vertices; // [bricks, 5, 5, 5]: a leaf's index, or -1
    const int32_t *solid;    // [bricks, 2]: bit 16 x + 4 y + z of the 64 says whether that cell is solid
    const float *to_lattice; // [2, 3]: the scale and then the offset that take the world to the lattice
    float step;              // between samples, in world units
};

// A point of a ray that is in a solid cell.
struct SmoothSample {
    float depth;             // along the ray, in world units
    const int32_t *vertices; // the cell's first vertex, in its brick's table
    int parity;              // 4 x + 2 y + z, of the lowest bits of the cell's position
    float fraction[3];       // its place in the cell

    NR_FN int leaf(int corner) const { return vertices[corner_offset(corner)]; }

    // The trilinear weight of a vertex.
    NR_FN float weight(int corner) const {
        return (corner & 4 ? fraction[0] : 1.f - fraction[0]) * (corner & 2 ? fraction[1] : 1.f - fraction[1]) *
               (corner & 1 ? fraction[2] : 1.f - fraction[2]);
    }
};

// Finds a ray's samples from front to back. They are at whole numbers of steps from its origin.
struct BrickMarcher {
    float from[3], speed[3], inverse_speed[3]; // in the lattice, with time in steps
    float time, end;

    // `origin` [3] and the unit `direction` [3] are in the world frame.
    NR_FN BrickMarcher(const Bricks &bricks, const float *origin, const float *direction) : time(0.f), end(kMaxSteps) {
        bool is_finite = true;
        for (int axis = 0; axis < 3; ++axis) {
            from[axis] = origin[axis] * bricks.to_lattice[axis] + bricks.to_lattice[3 + axis];
            speed[axis] = direction[axis] * bricks.to_lattice[axis] * bricks.step;
            inverse_speed[axis] = 1.f / (magnitude(speed[axis]) > 1e-20f ? speed[axis] : 1e-20f);
            const float to_low = -from[axis] * inverse_speed[axis];
            const float to_high = (float(kBrickCells * bricks.size[axis]) - from[axis]) * inverse_speed[axis];
            time = greater(lesser(to_low, to_high), time);
            end = lesser(greater(to_low, to_high), end);
            is_finite &= magnitude(from[axis]) < 1e30f && magnitude(speed[axis]) < 1e30f;
        }
        const bool moves = speed[0] != 0.f || speed[1] != 0.f || speed[2] != 0.f;
        time = is_finite && moves ? ceilf(time) : end;
    }

    // Writes the next sample, or returns false if there is none.
    NR_FN bool next(const Bricks &bricks, SmoothSample &sample) {
        while (time < end) {
            float position[3];
            int cell[3];
            int64_t place = 0;
            for (int axis = 0; axis < 3; ++axis) {
                position[axis] = from[axis] + time * speed[axis];
                cell[axis] = lesser(greater(int(position[axis]), 0), kBrickCells * bricks.size[axis] - 1);
                place = place * bricks.size[axis] + (cell[axis] >> 2);
            }
            const int64_t brick = bricks.grid[place];
            if (brick < 0) {
                leave_empty_bricks(cell, int(-brick));
                continue;
            }
            sample.depth = time * bricks.step;
            time += 1.f;
            const int x = cell[0] & 3;
            const int y = cell[1] & 3;
            const int z = cell[2] & 3;
            const int bit = 16 * x + 4 * y + z;
            if (!(bricks.solid[2 * brick + (bit >> 5)] >> (bit & 31) & 1)) continue;
            sample.vertices =
                bricks.vertices + brick * kVerticesPerBrick + (x * kBrickVertices + y) * kBrickVertices + z;
            sample.parity = (x & 1) << 2 | (y & 1) << 1 | (z & 1);
            for (int axis = 0; axis < 3; ++axis) sample.fraction[axis] = position[axis] - float(cell[axis]);
            return true;
        }
        return false;
    }

    // Goes on to the first sample outside the bricks that are less than `distance` from that of `cell`.
    NR_FN void leave_empty_bricks(const int *cell, int distance) {
        float exit = kMaxSteps;
        for (int axis = 0; axis < 3; ++axis) {
            const int face = (cell[axis] >> 2) + (inverse_speed[axis] > 0.f ? distance : 1 - distance);
            exit = lesser((float(kBrickCells * face) - from[axis]) * inverse_speed[axis], exit);
        }
        time = greater(ceilf(exit - 0.01f), time + 1.f); // the margin is for rounding
    }
};

// The optical depth of one step.
template <class T> NR_FN T optical_depth_of(T log_density, float step) {
    return at_least(exponential(at_most(log_density, kMaxLogDensity)) * step - kFaintest, 0.f);
}

// Composites a ray's samples, which are added from front to back.
struct RaySums {
    float transmittance = 1.f;
    float colour[3] = {};
    float depth = 0.f;
    float spread = 0.f;

    // Adds a sample that lets the share `passing` of the light through, and returns its weight.
    NR_FN float add(float passing, const float *rgb, float sample_depth) {
        const float weight = transmittance - transmittance * passing;
        spread += 2.f * weight * (sample_depth * (1.f - transmittance) - depth);
        depth += weight * sample_depth;
        for (int c = 0; c < 3; ++c) colour[c] += weight * rgb[c];
        transmittance *= passing;
        return weight;
    }

    // Writes the ray's result to `out` [kSmoothResultWidth].
    NR_FN void write(float *out) const {
        for (int c = 0; c < 3; ++c) out[c] = colour[c];
        out[kAlphaColumn] = 1.f - transmittance;
        out[kDepthColumn] = depth;
        out[kSpreadColumn] = spread;
    }
};

// The gradients of a ray's samples, which are taken from front to back.
struct RayGradient {
    const float *out, *v_out; // the ray's result and its gradient
    RaySums sums;             // of the samples so far
    float behind;             // the sum of weight * v_weight over the samples still to come

    NR_FN RayGradient(const float *out, const float *v_out) : out(out), v_out(v_out) {
        behind = 2.f * v_out[kSpreadColumn] * out[kSpreadColumn]; // the spread is quadratic in the weights
        for (int k = 0; k < kSpreadColumn; ++k) behind += v_out[k] * out[k];
    }

    // The gradient of the next sample's logits and log density.
    NR_FN LeafGradient next(float optical_depth, float passing, const float *rgb, float depth) {
        const float to_those_in_front = depth * (1.f - sums.transmittance) - sums.depth;
        const float to_all = out[kDepthColumn] - depth * out[kAlphaColumn] + 2.f * to_those_in_front;
        const float weight = sums.add(passing, rgb, depth);
        float v_weight = v_out[kAlphaColumn] + v_out[kDepthColumn] * depth + v_out[kSpreadColumn] * 2.f * to_all;
        LeafGradient gradient;
        for (int c = 0; c < 3; ++c) {
            v_weight += v_out[c] * rgb[c];
            gradient.logits[c] = v_out[c] * weight * rgb[c] * (1.f - rgb[c]);
        }
        behind -= weight * v_weight;
        // Nothing is behind an opaque sample, but `behind` holds rounding errors that its density would magnify.
        const bool is_opaque = passing < 1e-6f;
        gradient.density = is_opaque ? 0.f : (optical_depth + kFaintest) * (sums.transmittance * v_weight - behind);
        return gradient;
    }
};

} // namespace nr

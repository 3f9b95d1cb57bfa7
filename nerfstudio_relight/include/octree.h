// One ray through a sparse octree that fills the unit cube. The twin is in ops/reference/octree.py.
#pragma once

#include <cstdint>

#include "sh.h"

namespace nr {

constexpr int kMaxOctreeDepth = 20; // MAX_DEPTH in ops/octree.py

// The columns of a ray's result. Red, green and blue come first; they and the depth are weighted sums over the leaves.
constexpr int kAlphaColumn = 3;
constexpr int kDepthColumn = 4;
constexpr int kRayResultWidth = 5;

// The gradient that one ray gives one leaf.
struct LeafGradient {
    float logits[3]; // of the colour before its sigmoid
    float density;
};

// A PlenOctree. Node 0 is the root.
struct Octree {
    const int32_t *nodes; // [nodes, 8], by 4 x + 2 y + z: a node's index, 0 for empty, or ~leaf
    const float *leaves;  // [leaves, width()]: all R coefficients, then G, then B, then density per world unit
    int functions;        // the SH functions that are stored for each channel
    int used_functions;   // how many of them take part

    // The number of floats in a leaf.
    NR_FN int width() const { return 3 * functions + 1; }

    // A leaf's values.
    NR_FN const float *row(int leaf) const { return leaves + int64_t(leaf) * width(); }
};

// Calls segment(leaf, start, end) for the leaves along a ray, from front to back, until it returns false. `origin` [3]
// and `direction` [3] are in the unit cube's frame, and `start` and `end` are values of t in origin + t direction.
//
// The ray is mirrored to run towards larger coordinates, and its position is kept as a cell of the finest grid. So it
// always advances, and the highest bit that changes says how far up the tree the next descent starts.
template <class Segment>
NR_FN void walk_octree(const int32_t *nodes, const float *origin, const float *direction, const Segment &segment) {
    constexpr int kSide = 1 << kMaxOctreeDepth;

    // Mirror the ray, scale it to cells, and clip it to the cube.
    float from[3];
    float speed[3];
    float inverse_speed[3];
    float t = 0.f;
    float far = 1e30f;
    int mirror = 0;
    int cell[3];
    for (int axis = 0; axis < 3; ++axis) {
        const bool backwards = direction[axis] < 0.f;
        mirror = 2 * mirror + backwards;
        from[axis] = (backwards ? 1.f - origin[axis] : origin[axis]) * kSide;
        speed[axis] = at_least(magnitude(direction[axis]) * kSide, 1e-20f);
        inverse_speed[axis] = 1.f / speed[axis];
        t = greater(-from[axis] * inverse_speed[axis], t);
        far = lesser((kSide - from[axis]) * inverse_speed[axis], far);
    }
    if (!(t < far)) return;
    for (int axis = 0; axis < 3; ++axis) cell[axis] = int(clamped(from[axis] + t * speed[axis], 0.f, kSide - 1.f));
    int32_t path[kMaxOctreeDepth]; // for each bit of `cell`, the node whose child it chooses
    int bit = kMaxOctreeDepth - 1;
    path[bit] = 0;
    while (true) {
        // Descend to the leaf or the empty space that holds the cell.
        int32_t entry = path[bit];
        while (true) {
            const int child = (cell[0] >> bit & 1) << 2 | (cell[1] >> bit & 1) << 1 | (cell[2] >> bit & 1);
            entry = nodes[int64_t(entry) * 8 + (child ^ mirror)];
            if (entry <= 0 || bit == 0) break;
            path[--bit] = entry;
        }

        // Find where the ray leaves it. `last` is its last cell along each axis.
        int last[3];
        int changed = 0;
        float exits[3];
        for (int axis = 0; axis < 3; ++axis) {
            last[axis] = cell[axis] | ((1 << bit) - 1);
            exits[axis] = (float(last[axis] + 1) - from[axis]) * inverse_speed[axis];
        }
        const float end = lesser(exits[0], lesser(exits[1], exits[2]));
        if (entry < 0 && end > t && !segment(~entry, t, end)) return;

        // Step to the first cell beyond it.
        t = greater(end, t);
        for (int axis = 0; axis < 3; ++axis) {
            const int cell_at_exit =
                lesser(greater(int(at_most(from[axis] + t * speed[axis], kSide)), cell[axis]), last[axis]);
            const int next = exits[axis] > end ? cell_at_exit : last[axis] + 1;
            changed |= next ^ cell[axis];
            cell[axis] = next;
        }
        if (changed >= kSide || changed == 0) return;
        bit = highest_bit(changed);
    }
}

// Volume rendering along one ray.
struct OctreeRay {
    float origin[3], direction[3]; // in the tree's cube, with t in world units
    float basis[kMaxSh];           // of the world direction
    float stop;                    // the ray ends once its transmittance is this or less

    // `from` [3] and the unit direction `unit` [3] are in the world frame. `to_tree` [2, 3] is the scale and then the
    // offset that take the world to the unit cube.
    NR_FN OctreeRay(const float *from, const float *unit, const float *to_tree, int functions, float stop)
        : stop(stop) {
        for (int axis = 0; axis < 3; ++axis) {
            origin[axis] = from[axis] * to_tree[axis] + to_tree[3 + axis];
            direction[axis] = unit[axis] * to_tree[axis];
        }
        sh_basis(Vec3<float>{unit[0], unit[1], unit[2]}, functions, basis);
    }

    // Calls visit(leaf, weight, transmittance after it, start, end) for each leaf of positive density, from front to
    // back. Returns the final transmittance.
    template <class Visit> NR_FN float for_each_leaf(const Octree &tree, const Visit &visit) const {
        float transmittance = 1.f;
        walk_octree(tree.nodes, origin, direction, [&](int leaf, float start, float end) {
            const float density = tree.row(leaf)[3 * tree.functions];
            if (!(density > 0.f)) return true;
            const float before = transmittance;
            transmittance *= expf(-density * (end - start));
            visit(leaf, before - transmittance, transmittance, start, end);
            return transmittance > stop;
        });
        return transmittance;
    }

    // Writes `rgb` [3]: the sigmoid of the leaf's SH in the ray's direction.
    NR_FN void leaf_colour(const Octree &tree, int leaf, float *rgb) const {
        const float *row = tree.row(leaf);
        for (int c = 0; c < 3; ++c) {
            float logit = 0.f;
            for (int k = 0; k < tree.used_functions; ++k) logit += row[c * tree.functions + k] * basis[k];
            rgb[c] = 1.f / (1.f + expf(-logit));
        }
    }

    // Writes the ray's result to `out` [kRayResultWidth].
    NR_FN void render(const Octree &tree, float *out) const {
        float total[3] = {};
        float depth = 0.f;
        float rgb[3];
        const float transmittance = for_each_leaf(tree, [&](int leaf, float weight, float, float start, float end) {
            leaf_colour(tree, leaf, rgb);
            for (int c = 0; c < 3; ++c) total[c] += weight * rgb[c];
            depth += weight * 0.5f * (start + end);
        });
        out[kAlphaColumn] = 1.f - transmittance;
        out[0] = total[0];
        out[1] = total[1];
        out[2] = total[2];
        out[kDepthColumn] = depth;
    }

    // Calls emit(leaf, LeafGradient) for each leaf, given the ray's result `out` and its gradient `v_out`.
    template <class Emit>
    NR_FN void backward(const Octree &tree, const float *out, const float *v_out, const Emit &emit) const {
        float behind = 0.f; // the sum of weight * v_weight over the leaves still to come
        float rgb[3];
        LeafGradient gradient;
        for (int k = 0; k < kRayResultWidth; ++k) behind += v_out[k] * out[k];
        for_each_leaf(tree, [&](int leaf, float weight, float after, float start, float end) {
            leaf_colour(tree, leaf, rgb);
            float v_weight = v_out[kAlphaColumn] + v_out[kDepthColumn] * 0.5f * (start + end);
            for (int c = 0; c < 3; ++c) {
                v_weight += v_out[c] * rgb[c];
                gradient.logits[c] = v_out[c] * weight * rgb[c] * (1.f - rgb[c]);
            }
            behind -= weight * v_weight;
            gradient.density = (end - start) * (after * v_weight - behind);
            emit(leaf, gradient);
        });
    }
};

} // namespace nr

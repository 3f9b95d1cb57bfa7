// One ray through a sparse octree that fills the unit cube. ops/reference/octree.py states the rule.
#pragma once

#include <cstdint>

#include "sh.h"

namespace nr {

constexpr int kOctreeBits = 20; // the greatest depth

struct Octree {
    const int32_t *nodes; // eight entries each, by x, y, z: a node's index, 0 for empty, or ~leaf
    const float *leaves;  // rows of all R coefficients, then G, then B, then density
    int functions, used_functions;

    NR_FN int width() const { return 3 * functions + 1; }
    NR_FN const float *row(int leaf) const { return leaves + int64_t(leaf) * width(); }
};

// Calls segment(leaf, start, end) from front to back, until it returns false.
//
// The ray is mirrored to run towards larger coordinates, and its place is kept in whole numbers. So it always moves
// on, and the highest bit that changes says how far up the tree the next descent starts.
template <class Segment>
NR_FN void walk_octree(const int32_t *nodes, const float *origin, const float *direction, const Segment &segment) {
    constexpr int kSide = 1 << kOctreeBits;
    float from[3], rate[3], inverse[3], t = 0.f, far = 1e30f;
    int mirror = 0, place[3];
    for (int axis = 0; axis < 3; ++axis) {
        const bool backwards = direction[axis] < 0.f;
        mirror = 2 * mirror + backwards;
        from[axis] = (backwards ? 1.f - origin[axis] : origin[axis]) * kSide;
        rate[axis] = at_least(magnitude(direction[axis]) * kSide, 1e-20f), inverse[axis] = 1.f / rate[axis];
        t = greater(-from[axis] * inverse[axis], t), far = lesser((kSide - from[axis]) * inverse[axis], far);
    }
    if (!(t < far)) return;
    for (int axis = 0; axis < 3; ++axis) place[axis] = int(clamped(from[axis] + t * rate[axis], 0.f, kSide - 1.f));
    int32_t path[kOctreeBits];
    int bit = kOctreeBits - 1;
    for (path[bit] = 0;;) {
        int32_t entry = path[bit];
        for (;; path[--bit] = entry) {
            const int child = (place[0] >> bit & 1) << 2 | (place[1] >> bit & 1) << 1 | (place[2] >> bit & 1);
            entry = nodes[int64_t(entry) * 8 + (child ^ mirror)];
            if (entry <= 0 || bit == 0) break;
        }
        int last[3], changed = 0;
        float exits[3];
        for (int axis = 0; axis < 3; ++axis) {
            last[axis] = place[axis] | ((1 << bit) - 1);
            exits[axis] = (float(last[axis] + 1) - from[axis]) * inverse[axis];
        }
        const float end = lesser(exits[0], lesser(exits[1], exits[2]));
        if (entry < 0 && end > t && !segment(~entry, t, end)) return;
        t = greater(end, t);
        for (int axis = 0; axis < 3; ++axis) {
            const int within =
                lesser(greater(int(at_most(from[axis] + t * rate[axis], kSide)), place[axis]), last[axis]);
            const int next = exits[axis] > end ? within : last[axis] + 1;
            changed |= next ^ place[axis], place[axis] = next;
        }
        if (changed >= kSide || changed == 0) return;
        bit = highest_bit(changed);
    }
}

struct OctreeRay {
    float origin[3], direction[3]; // in the tree's cube, with t in world units
    float basis[kMaxSh];           // of the world direction
    float stop;

    // `to_tree` is a scale and then an offset for each axis.
    NR_FN OctreeRay(const float *from, const float *unit, const float *to_tree, int functions, float stop)
        : stop(stop) {
        for (int axis = 0; axis < 3; ++axis)
            origin[axis] = from[axis] * to_tree[axis] + to_tree[3 + axis], direction[axis] = unit[axis] * to_tree[axis];
        sh_basis(Vec3<float>{unit[0], unit[1], unit[2]}, functions, basis);
    }

    // Calls visit(leaf, weight, transmittance after it, start, end).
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

    NR_FN void colour_of(const Octree &tree, int leaf, float *rgb) const {
        const float *row = tree.row(leaf);
        for (int c = 0; c < 3; ++c) {
            float logit = 0.f;
            for (int k = 0; k < tree.used_functions; ++k) logit += row[c * tree.functions + k] * basis[k];
            rgb[c] = 1.f / (1.f + expf(-logit));
        }
    }

    // `out` is red, green, blue, alpha and the weighted sum of depths.
    NR_FN void render(const Octree &tree, float *out) const {
        float total[3] = {}, depth = 0.f, rgb[3];
        out[3] = 1.f - for_each_leaf(tree, [&](int leaf, float weight, float, float start, float end) {
                     colour_of(tree, leaf, rgb);
                     for (int c = 0; c < 3; ++c) total[c] += weight * rgb[c];
                     depth += weight * 0.5f * (start + end);
                 });
        out[0] = total[0], out[1] = total[1], out[2] = total[2], out[4] = depth;
    }

    // Calls emit(leaf, gradient) with the gradients of the three logits and of the density.
    template <class Emit>
    NR_FN void backward(const Octree &tree, const float *out, const float *v_out, const Emit &emit) const {
        float behind = 0.f, rgb[3], gradient[4];
        for (int k = 0; k < 5; ++k) behind += v_out[k] * out[k];
        for_each_leaf(tree, [&](int leaf, float weight, float after, float start, float end) {
            colour_of(tree, leaf, rgb);
            float own = v_out[3] + v_out[4] * 0.5f * (start + end);
            for (int c = 0; c < 3; ++c)
                own += v_out[c] * rgb[c], gradient[c] = v_out[c] * weight * rgb[c] * (1.f - rgb[c]);
            behind -= weight * own;
            gradient[3] = (end - start) * (after * own - behind);
            emit(leaf, gradient);
        });
    }
};

} // namespace nr

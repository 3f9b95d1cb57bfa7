// A whole image of an octree. A few neighbouring pixels go down the tree together, one in each lane, and share
// each node's visit and each leaf's coefficients.
#include "parallel.h"

#include "octree.h"
#include "octree_camera.h"

using namespace nr;

namespace {

// The rays of kPacketWidth x kPacketHeight pixels, which share an origin. They are mirrored to run towards larger
// coordinates of the unit cube.
struct Packet : PacketSums {
    Octree tree;
    float stop;              // a ray ends once its transmittance is this or less
    float from[3];           // the mirrored origin
    int mirror;              // the mirrored axes: 4 for x, 2 for y and 1 for z
    Floats inverse_speed[3]; // world units along the ray for each unit of the cube
    Floats basis[kMaxSh];    // SH of the world direction

    // Composites a leaf, which the rays that are `inside` cross from `start` to `end`.
    NR_FN void shade(int leaf, Floats start, Floats end, Ints inside) {
        const float *row = tree.row(leaf);
        const Floats optical_depth = masked(inside, (end - start) * at_least(row[3 * tree.functions], 0.f));
        const Floats weight = transmittance - transmittance * exponential(-optical_depth);
        transmittance -= weight;
        depth += weight * 0.5f * (start + end);
        Floats logits[3] = {};
        for (int k = 0; k < tree.used_functions; ++k)
            for (int c = 0; c < 3; ++c) logits[c] -= row[c * tree.functions + k] * basis[k];
        for (int c = 0; c < 3; ++c) colour[c] += weight * reciprocal(1.f + exponential(at_most(logits[c], 80.f)));
    }

    // Composites a node whose lowest corner is `corner` and whose side is twice `half`. The rays are in it from `start`
    // to `end`. Its children, in order, are front to back for all of them.
    void visit(int32_t node, Vec3<float> corner, float half, Floats start, Floats end) {
        const int32_t *entries = tree.nodes + int64_t(node) * 8;
        const Floats x = (corner.x + half - from[0]) * inverse_speed[0];
        const Floats y = (corner.y + half - from[1]) * inverse_speed[1];
        const Floats z = (corner.z + half - from[2]) * inverse_speed[2];
        Floats starts[8], ends[8];
        unsigned crossed = 0;
#pragma GCC unroll 8
        for (int child = 0; child < 8; ++child) {
            Floats near = start;
            Floats far = end;
            if (child & 4) near = greater(near, x);
            else far = lesser(far, x);
            if (child & 2) near = greater(near, y);
            else far = lesser(far, y);
            if (child & 1) near = greater(near, z);
            else far = lesser(far, z);
            starts[child] = near;
            ends[child] = far;
            const int32_t entry = entries[child ^ mirror];
            crossed |= unsigned(any(near < far) & (entry != 0)) << child;
        }
        for (unsigned left = crossed; left; left &= left - 1) {
            const int32_t entry = entries[__builtin_ctz(left) ^ mirror];
            if (entry > 0) {
                __builtin_prefetch(tree.nodes + int64_t(entry) * 8);
            } else {
                __builtin_prefetch(tree.row(~entry));
                __builtin_prefetch(tree.row(~entry) + tree.width() - 1);
            }
        }
        for (; crossed; crossed &= crossed - 1) {
            const int child = __builtin_ctz(crossed);
            const int32_t entry = entries[child ^ mirror];
            const Ints inside = (starts[child] < ends[child]) & (transmittance > stop);
            if (!any(inside)) continue;
            if (entry < 0) {
                shade(~entry, starts[child], ends[child], inside);
                continue;
            }
            const Vec3<float> offset{float(child >> 2), float(child >> 1 & 1), float(child & 1)};
            visit(entry, corner + offset * half, 0.5f * half, starts[child], masked(inside, ends[child]));
        }
    }

    // Composites the whole tree along unit directions from `eye`, in the world frame. Rays that differ in the sign of a
    // component go separately.
    NR_FN void trace(Vec3<float> eye, Vec3<Floats> unit, const float *to_tree) {
        const Floats directions[3] = {unit.x, unit.y, unit.z};
        const float origin[3] = {eye.x, eye.y, eye.z};
        const Ints octants = ((unit.x < 0.f) & 4) | ((unit.y < 0.f) & 2) | ((unit.z < 0.f) & 1);
        for (int axis = 0; axis < 3; ++axis)
            inverse_speed[axis] = 1.f / at_least(magnitude(directions[axis]) * to_tree[axis], 1e-20f);
        for (mirror = 0; mirror < 8; ++mirror) {
            if (!any(octants == mirror)) continue;
            Floats start{};
            Floats end = masked(octants == mirror, filled<Floats>(1e30f));
            for (int axis = 0; axis < 3; ++axis) {
                const float position = origin[axis] * to_tree[axis] + to_tree[3 + axis];
                from[axis] = mirror >> (2 - axis) & 1 ? 1.f - position : position;
                start = greater(-from[axis] * inverse_speed[axis], start);
                end = lesser((1.f - from[axis]) * inverse_speed[axis], end);
            }
            if (!any(start < end)) continue;
            sh_basis(unit, tree.used_functions, basis);
            visit(0, {}, 0.5f, start, end);
        }
    }
};

} // namespace

// Renders a camera's image over black. The tree has been checked, so it is no deeper than the stack allows.
//   In:  the tree, to_tree and stop, as for nr_octree; camera, a PinholeCamera.
//   Out: the members of OctreeImages.
NR_API void nr_octree_picture(const int32_t *nodes, const float *leaves, int functions, int used_functions,
                              const float *camera, int width, int height, const float *to_tree, float stop, float *rgb,
                              float *linear, float *alphas, float *depths) {
    const PinholeCamera &pinhole = *reinterpret_cast<const PinholeCamera *>(camera);
    const OctreeImages images{width, height, rgb, linear, alphas, depths};
    parallel_for((height + kPacketHeight - 1) / kPacketHeight, [&](int64_t band) {
        const int top = int(band) * kPacketHeight;
        Packet packet;
        packet.tree = {nodes, leaves, functions, used_functions};
        packet.stop = stop;
        for (int left = 0; left < width; left += kPacketWidth) {
            const Direction<Floats> rays = pinhole.packet_rays(left, top);
            static_cast<PacketSums &>(packet) = {};
            packet.trace(pinhole.column(3), rays.unit, to_tree);
            images.write(left, top, packet, rays.inverse_length, stop);
        }
    });
}

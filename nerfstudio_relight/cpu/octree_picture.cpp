// A whole picture of an octree. A few neighbouring pixels go down the tree together, one in each lane, and share
// each node's visit and each leaf's coefficients.
#include "parallel.h"

#include "octree.h"

using namespace nr;

namespace {

constexpr int kPacketWidth = kLanes < 8 ? 2 : 4, kPacketHeight = kLanes / kPacketWidth;

struct Packet {
    Octree tree;
    float stop, from[3]; // all places are mirrored, so that the rays run towards larger coordinates
    int mirror;
    Floats inverse[3], basis[kMaxSh];
    Floats transmittance, colour[3], depth;

    NR_FN void shade(int leaf, Floats start, Floats end, Ints inside) {
        const float *row = tree.row(leaf);
        const Floats thickness = masked(inside, (end - start) * at_least(row[3 * tree.functions], 0.f));
        const Floats weight = transmittance - transmittance * exponential(-thickness);
        transmittance -= weight, depth += weight * 0.5f * (start + end);
        Floats logits[3] = {};
        for (int k = 0; k < tree.used_functions; ++k)
            for (int c = 0; c < 3; ++c) logits[c] -= row[c * tree.functions + k] * basis[k];
        for (int c = 0; c < 3; ++c) colour[c] += weight * reciprocal(1.f + exponential(at_most(logits[c], 80.f)));
    }

    // The rays are in this node from `start` to `end`. Its children, in order, are front to back for all of them.
    void visit(int32_t node, Vec3<float> corner, float half, Floats start, Floats end) {
        const int32_t *entries = tree.nodes + int64_t(node) * 8;
        const Floats x = (corner.x + half - from[0]) * inverse[0], y = (corner.y + half - from[1]) * inverse[1];
        const Floats z = (corner.z + half - from[2]) * inverse[2];
        Floats starts[8], ends[8];
        unsigned met = 0;
#pragma GCC unroll 8
        for (int child = 0; child < 8; ++child) {
            Floats near = start, far = end;
            child & 4 ? near = greater(near, x) : far = lesser(far, x);
            child & 2 ? near = greater(near, y) : far = lesser(far, y);
            child & 1 ? near = greater(near, z) : far = lesser(far, z);
            starts[child] = near, ends[child] = far;
            const int32_t entry = entries[child ^ mirror];
            met |= unsigned(any(near < far) & (entry != 0)) << child;
        }
        for (unsigned left = met; left; left &= left - 1) {
            const int32_t entry = entries[__builtin_ctz(left) ^ mirror];
            if (entry > 0) __builtin_prefetch(tree.nodes + int64_t(entry) * 8);
            else __builtin_prefetch(tree.row(~entry)), __builtin_prefetch(tree.row(~entry) + tree.width() - 1);
        }
        for (; met; met &= met - 1) {
            const int child = __builtin_ctz(met);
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

    // Rays that differ in the sign of a component go separately.
    NR_FN void trace(Vec3<float> eye, Vec3<Floats> unit, const float *to_tree) {
        const Floats directions[3] = {unit.x, unit.y, unit.z};
        const float origin[3] = {eye.x, eye.y, eye.z};
        const Ints octants = ((unit.x < 0.f) & 4) | ((unit.y < 0.f) & 2) | ((unit.z < 0.f) & 1);
        for (int axis = 0; axis < 3; ++axis)
            inverse[axis] = 1.f / at_least(magnitude(directions[axis]) * to_tree[axis], 1e-20f);
        for (mirror = 0; mirror < 8; ++mirror) {
            if (!any(octants == mirror)) continue;
            Floats start{}, end = masked(octants == mirror, filled<Floats>(1e30f));
            for (int axis = 0; axis < 3; ++axis) {
                const float place = origin[axis] * to_tree[axis] + to_tree[3 + axis];
                from[axis] = mirror >> (2 - axis) & 1 ? 1.f - place : place;
                start = greater(-from[axis] * inverse[axis], start),
                end = lesser((1.f - from[axis]) * inverse[axis], end);
            }
            if (!any(start < end)) continue;
            sh_basis(unit, tree.used_functions, basis);
            visit(0, {}, 0.5f, start, end);
        }
    }
};

NR_FN Floats from_srgb(Floats x) {
    return x <= 0.04045f ? x * (1.f / 12.92f) : exp2(2.4f * log2((at_least(x, 0.04f) + 0.055f) * (1.f / 1.055f)));
}

} // namespace

// `camera` is a 3 x 4 pose in OpenGL axes, then fx, fy, cx and cy. scenes/baked.py is the twin, and says what the
// outputs are. The tree has been checked, so it is no deeper than the stack allows.
NR_API void nr_octree_picture(const int32_t *nodes, const float *leaves, int functions, int used_functions,
                              const float *camera, int width, int height, const float *to_tree, float stop, float *rgb,
                              float *linear, float *alphas, float *depths) {
    const auto column = [&](int k) { return Vec3<float>{camera[k], camera[4 + k], camera[8 + k]}; };
    parallel_for((height + kPacketHeight - 1) / kPacketHeight, [&](int64_t band) {
        Floats across, down;
        for (int i = 0; i < kLanes; ++i) across[i] = i % kPacketWidth + 0.5f, down[i] = i / kPacketWidth + 0.5f;
        const int top = int(band) * kPacketHeight;
        const Floats y = (camera[15] - float(top) - down) / camera[13];
        Packet packet;
        packet.tree = {nodes, leaves, functions, used_functions}, packet.stop = stop;
        for (int left = 0; left < width; left += kPacketWidth) {
            const Floats x = (across + (float(left) - camera[14])) / camera[12];
            const Vec3<float> right = column(0), up = column(1), back = column(2);
            const Direction<Floats> ray = direction_of(Vec3<Floats>{
                x * right.x + y * up.x - back.x, x * right.y + y * up.y - back.y, x * right.z + y * up.z - back.z});
            packet.transmittance = filled<Floats>(1.f);
            packet.depth = packet.colour[0] = packet.colour[1] = packet.colour[2] = Floats{};
            packet.trace(column(3), ray.unit, to_tree);
            const Floats covered = 1.f - packet.transmittance, share = 1.f / at_least(covered, 1e-6f);
            const Floats alpha = packet.transmittance <= stop ? filled<Floats>(1.f) : covered;
            const Floats depth = packet.depth * share * ray.inverse_length;
            Floats shown[3] = {}, radiance[3] = {};
            for (int c = 0; c < 3 && any(covered > 0.f); ++c) {
                const Floats straight = at_most(packet.colour[c] * share, 1.f);
                shown[c] = straight * alpha, radiance[c] = from_srgb(straight) * alpha;
            }
            for (int row = 0; row < std::min(kPacketHeight, height - top); ++row)
                for (int k = 0; k < std::min(kPacketWidth, width - left); ++k) {
                    const int64_t pixel = int64_t(top + row) * width + left + k;
                    const int i = row * kPacketWidth + k;
                    for (int c = 0; c < 3; ++c)
                        rgb[3 * pixel + c] = shown[c][i], linear[3 * pixel + c] = radiance[c][i];
                    alphas[pixel] = alpha[i], depths[pixel] = depth[i];
                }
        }
    });
}

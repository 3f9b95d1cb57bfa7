// Rays through an octree whose leaves are interpolated, and their gradient, with a thread for each ray.
// cpu/smooth_octree.cpp describes the arguments. The backward pass traces again, so `ticket` is not used.
#include "launch.cuh"

#include "smooth_octree.h"

using namespace nr;

namespace {

// Calls visit(sample, its optical depth) for a ray's samples that are not empty, until it returns false.
template <class Visit>
NR_FN void for_each_sample(const Bricks &bricks, const Octree &tree, const float *origin, const float *direction,
                           const Visit &visit) {
    BrickMarcher marcher(bricks, origin, direction);
    SmoothSample sample;
    while (marcher.next(bricks, sample)) {
        float log_density = 0.f;
        for (int corner = 0; corner < 8; ++corner)
            log_density += sample.weight(corner) * tree.row(sample.leaf(corner))[3 * tree.functions];
        const float optical_depth = optical_depth_of(log_density, bricks.step);
        if (optical_depth > 0.f && !visit(sample, optical_depth)) return;
    }
}

// Writes `rgb` [3]: the sigmoid of the sample's SH, whose functions along the ray are `basis`.
NR_FN void sample_colour(const Octree &tree, const SmoothSample &sample, const float *basis, float *rgb) {
    float logits[3] = {};
    for (int corner = 0; corner < 8; ++corner) {
        const float *row = tree.row(sample.leaf(corner));
        for (int k = 0; k < tree.used_functions; ++k) {
            const float factor = sample.weight(corner) * basis[k];
            for (int c = 0; c < 3; ++c) logits[c] += factor * row[c * tree.functions + k];
        }
    }
    for (int c = 0; c < 3; ++c) rgb[c] = 1.f / (1.f + expf(-logits[c]));
}

NR_FN void basis_along(const float *direction, int functions, float *basis) {
    sh_basis(Vec3<float>{direction[0], direction[1], direction[2]}, functions, basis);
}

} // namespace

// Volume rendering of `count` rays into out [count, 6].
NR_API void nr_smooth_octree(const int32_t *grid, int x, int y, int z, const int32_t *vertices, const int32_t *solid,
                             const float *to_lattice, float step, const float *leaves, int functions,
                             int used_functions, int64_t count, const float *origins, const float *directions,
                             float stop, int64_t ticket, float *out) {
    const Bricks bricks{grid, {x, y, z}, vertices, solid, to_lattice, step};
    const Octree tree{nullptr, leaves, functions, used_functions};
    launch_each(count, [=] __device__(int64_t i) {
        float basis[kMaxSh];
        basis_along(directions + 3 * i, used_functions, basis);
        RaySums sums;
        for_each_sample(bricks, tree, origins + 3 * i, directions + 3 * i,
                        [&](const SmoothSample &sample, float optical_depth) {
                            float rgb[3];
                            sample_colour(tree, sample, basis, rgb);
                            sums.add(expf(-optical_depth), rgb, sample.depth);
                            return sums.transmittance > stop;
                        });
        sums.write(out + kSmoothResultWidth * i);
    });
}

// Adds to v_leaves [leaves, 3 functions + 1] and marks touched [leaves]. The rays of a batch are scattered, so their
// atomic additions seldom collide.
NR_API void nr_smooth_octree_backward(const int32_t *grid, int x, int y, int z, const int32_t *vertices,
                                      const int32_t *solid, const float *to_lattice, float step, const float *leaves,
                                      int functions, int used_functions, int64_t count, const float *origins,
                                      const float *directions, float stop, int64_t ticket, const float *out,
                                      const float *v_out, float *v_leaves, uint8_t *touched) {
    const Bricks bricks{grid, {x, y, z}, vertices, solid, to_lattice, step};
    const Octree tree{nullptr, leaves, functions, used_functions};
    launch_each(count, [=] __device__(int64_t i) {
        float basis[kMaxSh];
        basis_along(directions + 3 * i, used_functions, basis);
        RayGradient ray(out + kSmoothResultWidth * i, v_out + kSmoothResultWidth * i);
        for_each_sample(bricks, tree, origins + 3 * i, directions + 3 * i,
                        [&](const SmoothSample &sample, float optical_depth) {
                            float rgb[3];
                            sample_colour(tree, sample, basis, rgb);
                            const LeafGradient v = ray.next(optical_depth, expf(-optical_depth), rgb, sample.depth);
                            for (int corner = 0; corner < 8; ++corner) {
                                const float weight = sample.weight(corner);
                                float *row = v_leaves + int64_t(sample.leaf(corner)) * tree.width();
                                for (int c = 0; c < 3; ++c)
                                    for (int k = 0; k < used_functions; ++k)
                                        atomicAdd(row + c * functions + k, weight * v.logits[c] * basis[k]);
                                atomicAdd(row + 3 * functions, weight * v.density);
                                touched[sample.leaf(corner)] = 1;
                            }
                            return ray.sums.transmittance > stop;
                        });
    });
}

// Raises weights [leaves] to the largest weight that a ray gives a sample in any of each leaf's cells.
NR_API void nr_smooth_octree_weights(const int32_t *grid, int x, int y, int z, const int32_t *vertices,
                                     const int32_t *solid, const float *to_lattice, float step, const float *leaves,
                                     int functions, int64_t count, const float *origins, const float *directions,
                                     float stop, float *weights) {
    const Bricks bricks{grid, {x, y, z}, vertices, solid, to_lattice, step};
    const Octree tree{nullptr, leaves, functions, 0};
    launch_each(count, [=] __device__(int64_t i) {
        const float black[3] = {};
        RaySums sums;
        for_each_sample(bricks, tree, origins + 3 * i, directions + 3 * i,
                        [&](const SmoothSample &sample, float optical_depth) {
                            const float weight = sums.add(expf(-optical_depth), black, sample.depth);
                            for (int corner = 0; corner < 8; ++corner) {
                                // Floats that are not negative are ordered as their bits are.
                                float *largest = weights + sample.leaf(corner);
                                if (weight > *largest)
                                    atomicMax(reinterpret_cast<int *>(largest), __float_as_int(weight));
                            }
                            return sums.transmittance > stop;
                        });
    });
}

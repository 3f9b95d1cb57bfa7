// Octree rendering and its gradient, with a thread for each ray; and steps on the rows that changed.
#include "launch.cuh"

#include "octree.h"
#include "rmsprop.h"

using namespace nr;

// Volume rendering of `count` rays into out [count, 5]. cpu/octree.cpp describes the arguments.
NR_API void nr_octree(const int32_t *nodes, const float *leaves, int functions, int used_functions, int64_t count,
                      const float *origins, const float *directions, const float *to_tree, float stop, float *out) {
    const Octree tree{nodes, leaves, functions, used_functions};
    launch_each(count, [=] __device__(int64_t i) {
        OctreeRay(origins + 3 * i, directions + 3 * i, to_tree, used_functions, stop)
            .render(tree, out + kRayResultWidth * i);
    });
}

// Adds to v_leaves [leaves, 3 functions + 1] and marks touched [leaves], as in cpu/octree.cpp. The rays of a batch are
// scattered, so their atomic additions seldom collide.
NR_API void nr_octree_backward(const int32_t *nodes, const float *leaves, int functions, int used_functions,
                               int64_t count, const float *origins, const float *directions, const float *to_tree,
                               float stop, const float *out, const float *v_out, float *v_leaves, uint8_t *touched) {
    const Octree tree{nodes, leaves, functions, used_functions};
    launch_each(count, [=] __device__(int64_t i) {
        const OctreeRay ray(origins + 3 * i, directions + 3 * i, to_tree, used_functions, stop);
        ray.backward(tree, out + kRayResultWidth * i, v_out + kRayResultWidth * i,
                     [&](int leaf, const LeafGradient &gradient) {
                         float *row = v_leaves + int64_t(leaf) * tree.width();
                         for (int c = 0; c < 3; ++c)
                             for (int k = 0; k < tree.used_functions; ++k)
                                 atomicAdd(row + c * tree.functions + k, gradient.logits[c] * ray.basis[k]);
                         atomicAdd(row + 3 * tree.functions, gradient.density);
                         touched[leaf] = 1;
                     });
    });
}

// Raises weights [leaves] to the largest weight that a ray gives each leaf, as in cpu/octree.cpp.
NR_API void nr_octree_weights(const int32_t *nodes, const float *leaves, int functions, int64_t count,
                              const float *origins, const float *directions, const float *to_tree, float stop,
                              float *weights) {
    const Octree tree{nodes, leaves, functions, 0};
    launch_each(count, [=] __device__(int64_t i) {
        OctreeRay(origins + 3 * i, directions + 3 * i, to_tree, 1, stop)
            .for_each_leaf(tree, [&](int leaf, float weight, float, float, float) {
                // Floats that are not negative are ordered as their bits are.
                if (weight > weights[leaf]) atomicMax(reinterpret_cast<int *>(weights + leaf), __float_as_int(weight));
            });
    });
}

// An RMSProp step on the rows of table [count, channels] that touched [count] marks, as in cpu/grid.cpp.
NR_API void nr_step_rows(int64_t count, int channels, const float *rates, float decay, float *table, float *gradient,
                         float *squares, uint8_t *touched) {
    launch_each(count * channels, [=] __device__(int64_t i) {
        if (touched[i / channels]) rmsprop(rates[i % channels], decay, table[i], gradient[i], squares[i]);
    });
    launch_each(count, [=] __device__(int64_t i) { touched[i] = 0; });
}

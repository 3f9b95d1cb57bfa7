// Octree rendering and its gradient. Rays are independent; threads then share out the leaves, so nothing is atomic.
#include "parallel.h"

#include "octree.h"

using namespace nr;

namespace {

constexpr int64_t kRaysPerTask = 512;

// A batch of rays, with the fields that nr_octree describes.
struct Rays {
    int64_t count;
    const float *origins, *directions, *to_tree;
    float stop;

    int64_t tasks() const { return (count + kRaysPerTask - 1) / kRaysPerTask; }

    // Writes the SH basis of ray i's direction to `basis` [functions].
    NR_FN void basis_of(int64_t i, int functions, float *basis) const {
        sh_basis(reinterpret_cast<const Vec3<float> *>(directions)[i], functions, basis);
    }

    // Calls visit(task, index, ray).
    template <class Visit> void for_each(int functions, const Visit &visit) const {
        parallel_for(tasks(), [&](int64_t task) {
            for (int64_t i = task * kRaysPerTask; i < std::min(count, (task + 1) * kRaysPerTask); ++i)
                visit(task, i, OctreeRay(origins + 3 * i, directions + 3 * i, to_tree, functions, stop));
        });
    }
};

// One ray's colour. The traversal only queues leaves, which are prefetched meanwhile and then shaded a vector at a
// time.
struct DeferredShading {
    int count = 0;
    const float *rows[kLanes];
    float weights[kLanes];
    Floats totals[3] = {};

    // Queues a leaf, and shades the queue if that fills it.
    NR_FN void add(const Octree &tree, const float *basis, int leaf, float weight) {
        rows[count] = tree.row(leaf);
        weights[count] = weight;
        for (int k = 0; k < tree.width() - 1; k += 16) __builtin_prefetch(rows[count] + k);
        if (++count == kLanes) shade(tree, basis);
    }

    // Adds the queued leaves' weighted colours to `totals`, and empties the queue.
    NR_FN void shade(const Octree &tree, const float *basis) {
        float logits[3][kLanes] = {};
        for (int i = 0; i < count; ++i)
            for (int c = 0; c < 3; ++c) {
                const float *row = rows[i] + c * tree.functions;
                Quad products{};
                int k = 0;
                for (; k + 4 <= tree.used_functions; k += 4)
                    products += *(const Quad *)(row + k) * *(const Quad *)(basis + k);
                float logit = (products[0] + products[2]) + (products[1] + products[3]);
                if (k < tree.used_functions) logit += row[k] * basis[k]; // a square number leaves 0 or 1 over
                logits[c][i] = logit;
            }
        std::fill(weights + count, weights + kLanes, 0.f);
        for (int c = 0; c < 3; ++c)
            totals[c] += load(weights) * reciprocal(1.f + exponential(at_most(-load(logits[c]), 80.f)));
        count = 0;
    }
};

// What one ray adds to one leaf's gradient. `ray` counts from the start of its task.
struct Hit {
    int32_t leaf, ray;
    LeafGradient gradient;
};

} // namespace

// Volume rendering of rays. A ray ends once its transmittance is `stop` or less.
//   In:  the members of Octree; origins [count, 3] and unit directions [count, 3], in the world frame; to_tree [2, 3],
//        the scale and then the offset that take the world to the unit cube.
//   Out: out [count, 5]: red, green, blue, alpha and the weighted sum of depths.
NR_API void nr_octree(const int32_t *nodes, const float *leaves, int functions, int used_functions, int64_t count,
                      const float *origins, const float *directions, const float *to_tree, float stop, float *out) {
    const Octree tree{nodes, leaves, functions, used_functions};
    Rays{count, origins, directions, to_tree, stop}.for_each(used_functions, [&](int64_t, int64_t i,
                                                                                 const OctreeRay &ray) {
        DeferredShading colours;
        float depth = 0.f;
        const float transmittance = ray.for_each_leaf(tree, [&](int leaf, float weight, float, float start, float end) {
            colours.add(tree, ray.basis, leaf, weight);
            depth += weight * 0.5f * (start + end);
        });
        if (colours.count) colours.shade(tree, ray.basis);
        const Quad rgb = sums(colours.totals[0], colours.totals[1], colours.totals[2], Floats{});
        float *row = out + kRayResultWidth * i;
        row[0] = rgb[0];
        row[1] = rgb[1];
        row[2] = rgb[2];
        row[kAlphaColumn] = 1.f - transmittance;
        row[kDepthColumn] = depth;
    });
}

// The gradient of nr_octree.
//   In:      the arguments and the result of nr_octree; v_out [count, 5].
//   Updated: v_leaves, of the shape of `leaves`, is added to; touched [leaves] becomes 1 for each row that is.
NR_API void nr_octree_backward(const int32_t *nodes, const float *leaves, int functions, int used_functions,
                               int64_t count, const float *origins, const float *directions, const float *to_tree,
                               float stop, const float *out, const float *v_out, float *v_leaves, uint8_t *touched) {
    const Octree tree{nodes, leaves, functions, used_functions};
    const Rays rays{count, origins, directions, to_tree, stop};
    std::vector<std::vector<Hit>> hits(rays.tasks());
    rays.for_each(used_functions, [&](int64_t task, int64_t i, const OctreeRay &ray) {
        ray.backward(tree, out + kRayResultWidth * i, v_out + kRayResultWidth * i,
                     [&](int leaf, const LeafGradient &v) {
                         hits[task].push_back(
                             {leaf, int32_t(i % kRaysPerTask), {{v.logits[0], v.logits[1], v.logits[2]}, v.density}});
                     });
    });
    const int parts = thread_count;
    parallel_for(parts, [&](int64_t part) {
        float basis[kMaxSh];
        int64_t basis_ray = -1; // the ray that `basis` belongs to
        for (int64_t task = 0; task < rays.tasks(); ++task)
            for (const Hit &hit : hits[task]) {
                if (hit.leaf / 256 % parts != part) continue;
                const int64_t i = task * kRaysPerTask + hit.ray;
                if (i != basis_ray) {
                    basis_ray = i;
                    rays.basis_of(i, used_functions, basis);
                }
                float *row = v_leaves + int64_t(hit.leaf) * tree.width();
                for (int c = 0; c < 3; ++c)
                    for (int k = 0; k < used_functions; ++k)
                        row[c * functions + k] += hit.gradient.logits[c] * basis[k];
                row[3 * functions] += hit.gradient.density;
                touched[hit.leaf] = 1;
            }
    });
}

// Raises each leaf's entry of `weights` to the largest weight that a ray gives it.
//   In:      the tree and the rays, as for nr_octree.
//   Updated: weights [leaves], which are not negative.
NR_API void nr_octree_weights(const int32_t *nodes, const float *leaves, int functions, int64_t count,
                              const float *origins, const float *directions, const float *to_tree, float stop,
                              float *weights) {
    const Octree tree{nodes, leaves, functions, 0};
    Rays{count, origins, directions, to_tree, stop}.for_each(1, [&](int64_t, int64_t, const OctreeRay &ray) {
        ray.for_each_leaf(tree, [&](int leaf, float weight, float, float, float) {
            // An atomic maximum.
            float known;
            __atomic_load(weights + leaf, &known, __ATOMIC_RELAXED);
            while (known < weight && !__atomic_compare_exchange(weights + leaf, &known, &weight, true, __ATOMIC_RELAXED,
                                                                __ATOMIC_RELAXED)) {
            }
        });
    });
}

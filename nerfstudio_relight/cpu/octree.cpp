// Octree rendering and its gradient. Rays are independent; threads then share out the leaves, so nothing is atomic.
#include "parallel.h"

#include "octree.h"

using namespace nr;

namespace {

constexpr int64_t kRaysInATask = 512;

struct Rays {
    int64_t count;
    const float *origins, *directions, *to_tree;
    float stop;

    int64_t tasks() const { return (count + kRaysInATask - 1) / kRaysInATask; }

    NR_FN void basis_of(int64_t i, int functions, float *basis) const {
        sh_basis(reinterpret_cast<const Vec3<float> *>(directions)[i], functions, basis);
    }

    // Calls visit(task, index, ray).
    template <class Visit> void for_each(int functions, const Visit &visit) const {
        parallel_for(tasks(), [&](int64_t task) {
            for (int64_t i = task * kRaysInATask; i < std::min(count, (task + 1) * kRaysInATask); ++i)
                visit(task, i, OctreeRay(origins + 3 * i, directions + 3 * i, to_tree, functions, stop));
        });
    }
};

// A picture's rays: the walk only lists the leaves, which are fetched meanwhile and then shaded a vector at a time.
struct Deferred {
    int count = 0;
    const float *rows[kLanes];
    float weights[kLanes];
    Floats totals[3] = {};

    NR_FN void add(const Octree &tree, const float *basis, int leaf, float weight) {
        rows[count] = tree.row(leaf), weights[count] = weight;
        for (int k = 0; k < tree.width() - 1; k += 16) __builtin_prefetch(rows[count] + k);
        if (++count == kLanes) shade(tree, basis);
    }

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

struct Hit {
    int32_t leaf, ray;
    float gradient[4];
};

} // namespace

// Writes rows of red, green, blue, alpha and the weighted sum of depths.
NR_API void nr_octree(const int32_t *nodes, const float *leaves, int functions, int used_functions, int64_t count,
                      const float *origins, const float *directions, const float *to_tree, float stop, float *out) {
    const Octree tree{nodes, leaves, functions, used_functions};
    Rays{count, origins, directions, to_tree, stop}.for_each(
        used_functions, [&](int64_t, int64_t i, const OctreeRay &ray) {
            Deferred colours;
            float depth = 0.f;
            const float left = ray.for_each_leaf(tree, [&](int leaf, float weight, float, float start, float end) {
                colours.add(tree, ray.basis, leaf, weight);
                depth += weight * 0.5f * (start + end);
            });
            if (colours.count) colours.shade(tree, ray.basis);
            const Quad rgb = sums(colours.totals[0], colours.totals[1], colours.totals[2], Floats{});
            float *row = out + 5 * i;
            row[0] = rgb[0], row[1] = rgb[1], row[2] = rgb[2], row[3] = 1.f - left, row[4] = depth;
        });
}

// Adds to `v_leaves`, and marks the rows that it changes.
NR_API void nr_octree_backward(const int32_t *nodes, const float *leaves, int functions, int used_functions,
                               int64_t count, const float *origins, const float *directions, const float *to_tree,
                               float stop, const float *out, const float *v_out, float *v_leaves, uint8_t *touched) {
    const Octree tree{nodes, leaves, functions, used_functions};
    const Rays rays{count, origins, directions, to_tree, stop};
    std::vector<std::vector<Hit>> hits(rays.tasks());
    rays.for_each(used_functions, [&](int64_t task, int64_t i, const OctreeRay &ray) {
        ray.backward(tree, out + 5 * i, v_out + 5 * i, [&](int leaf, const float *v) {
            hits[task].push_back({leaf, int32_t(i % kRaysInATask), {v[0], v[1], v[2], v[3]}});
        });
    });
    const int parts = thread_count;
    parallel_for(parts, [&](int64_t part) {
        float basis[kMaxSh];
        for (int64_t task = 0, known = -1; task < rays.tasks(); ++task)
            for (const Hit &hit : hits[task]) {
                if (hit.leaf / 256 % parts != part) continue;
                if (const int64_t i = task * kRaysInATask + hit.ray; i != known)
                    rays.basis_of(known = i, used_functions, basis);
                float *row = v_leaves + int64_t(hit.leaf) * tree.width();
                for (int c = 0; c < 3; ++c)
                    for (int k = 0; k < used_functions; ++k) row[c * functions + k] += hit.gradient[c] * basis[k];
                row[3 * functions] += hit.gradient[3], touched[hit.leaf] = 1;
            }
    });
}

// Raises each leaf's entry of `weights`, which are not negative, to the largest weight that a ray gives it.
NR_API void nr_octree_weights(const int32_t *nodes, const float *leaves, int functions, int64_t count,
                              const float *origins, const float *directions, const float *to_tree, float stop,
                              float *weights) {
    const Octree tree{nodes, leaves, functions, 0};
    Rays{count, origins, directions, to_tree, stop}.for_each(1, [&](int64_t, int64_t, const OctreeRay &ray) {
        ray.for_each_leaf(tree, [&](int leaf, float weight, float, float, float) {
            float known;
            __atomic_load(weights + leaf, &known, __ATOMIC_RELAXED);
            while (known < weight && !__atomic_compare_exchange(weights + leaf, &known, &weight, true, __ATOMIC_RELAXED,
                                                                __ATOMIC_RELAXED)) {
            }
        });
    });
}

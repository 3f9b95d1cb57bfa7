// Rays through Gaussians, over an implicit BVH. ops/reference/tracing.py states the rule.
// `T` and `I` hold one ray on a GPU thread, and on the CPU a packet of parallel rays from neighbouring points.
#pragma once

#include "real.h"

namespace nr {

constexpr int kNearestHits = 8, kMaxTreeDepth = 32;
constexpr float kTraceMinAlpha = 0.01f, kTraceMaxAlpha = 0.999f, kOpaque = 0.01f, kSameSurface = 0.3f, kFar = 1e30f;

struct Box {
    Vec3<float> low, high;
};

struct Ellipsoid {
    Vec3<float> mean, whitening[3], normal; // the rows of `whitening` take an offset to standard deviations
    float opacity;
};

// Node 1 is the root, node n has children 2n and 2n + 1, and the last `leaves` nodes hold `leaf_size` splats each.
struct Tree {
    const Box *boxes;
    const Ellipsoid *splats;
    int leaves, leaf_size;
};

template <class T, class I> struct Ray {
    Vec3<T> origin, normal;
    Vec3<float> direction, inverse;
    T rise, visibility, limit; // the cosine to the normal; nothing beyond `limit` matters any more
    T depths[kNearestHits], alphas[kNearestHits];
    I hits[kNearestHits];

    NR_FN Ray(Vec3<T> origin, Vec3<T> normal, Vec3<float> d)
        : origin(origin), normal(normal), direction(d),
          inverse{safe_inverse(d.x), safe_inverse(d.y), safe_inverse(d.z)},
          rise(normal.x * d.x + normal.y * d.y + normal.z * d.z), visibility(filled<T>(1.f)) {
        limit = rise > 0.f ? filled<T>(kFar) : filled<T>(-1.f);
        for (int k = 0; k < kNearestHits; ++k) depths[k] = filled<T>(kFar), alphas[k] = T{}, hits[k] = I{};
    }

    NR_FN bool enters(const Box &box) const {
        T near{}, far = limit;
        const auto slab = [&](float low, float high, T from, float rate) {
            const T a = (low - from) * rate, b = (high - from) * rate;
            near = greater(near, lesser(a, b)), far = lesser(far, greater(a, b));
        };
        slab(box.low.x, box.high.x, origin.x, inverse.x);
        slab(box.low.y, box.high.y, origin.y, inverse.y);
        slab(box.low.z, box.high.z, origin.z, inverse.z);
        return any(near <= far);
    }

    NR_FN void meet(const Ellipsoid &splat, int index, float slab) {
        const Vec3<T> offset{origin.x - splat.mean.x, origin.y - splat.mean.y, origin.z - splat.mean.z};
        const Vec3<float> *w = splat.whitening;
        const Vec3<float> g{dot(w[0], direction), dot(w[1], direction), dot(w[2], direction)};
        const Vec3<T> p{along(offset, w[0]), along(offset, w[1]), along(offset, w[2])};
        T depth = along(p, g) * (-1.f / dot(g, g));
        const Vec3<T> miss{p.x + depth * g.x, p.y + depth * g.y, p.z + depth * g.z};
        T alpha = at_most(splat.opacity * exponential(-0.5f * dot(miss, miss)), kTraceMaxAlpha);
        const float agreement = dot(splat.normal, direction) > 0.f ? -2.f : kSameSurface;
        const auto counts = (alpha >= kTraceMinAlpha) & (depth > 0.f) & (limit > 0.f) &
                            ((depth * rise >= slab) | (along(normal, splat.normal) <= agreement));
        if (!any(counts)) return;
        alpha = counts ? alpha : T{}, depth = counts ? depth : filled<T>(kFar);
        visibility -= visibility * alpha;
        I hit = I{} + index;
        for (int k = 0; k < kNearestHits; ++k) {
            const auto nearer = depth < depths[k];
            exchange_if(nearer, depth, depths[k]), exchange_if(nearer, alpha, alphas[k]),
                exchange_if(nearer, hit, hits[k]);
        }
        limit = visibility < kOpaque ? lesser(limit, depths[kNearestHits - 1]) : limit;
    }

    NR_FN void cross(const Tree &tree, float slab) {
        int stack[kMaxTreeDepth + 1], size = 0;
        for (stack[size++] = 1; size;) {
            const int node = stack[--size];
            if (!enters(tree.boxes[node])) continue;
            if (node >= tree.leaves) {
                const int first = (node - tree.leaves) * tree.leaf_size;
                for (int i = first; i < first + tree.leaf_size; ++i) meet(tree.splats[i], i, slab);
                continue;
            }
            const Box &a = tree.boxes[2 * node], &b = tree.boxes[2 * node + 1];
            const int second_is_nearer = dot((b.low + b.high) - (a.low + a.high), direction) < 0.f;
            stack[size++] = 2 * node + 1 - second_is_nearer, stack[size++] = 2 * node + second_is_nearer;
        }
        visibility = visibility < kOpaque ? T{} : visibility;
    }

  private:
    static NR_FN float safe_inverse(float x) { return 1.f / (magnitude(x) < 1e-12f ? 1e-12f : x); }
    static NR_FN T along(Vec3<T> a, Vec3<float> b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
    template <class Mask, class V> static NR_FN void exchange_if(Mask mask, V &a, V &b) {
        const V first = mask ? b : a;
        b = mask ? a : b, a = first;
    }
};

// The place in the tree of one ray's hit of greatest weight, or -1. alpha(k) and hit(k) give its nearest hits.
template <class Alpha, class Hit> NR_FN int heaviest(const Tree &tree, Vec3<float> direction, Alpha alpha, Hit hit) {
    int best = -1;
    float most = 0.f, transmittance = 1.f;
    for (int k = 0; k < kNearestHits && alpha(k) > 0.f; ++k) {
        const float weight = -alpha(k) * transmittance * dot(tree.splats[hit(k)].normal, direction);
        if (weight > most) most = weight, best = hit(k);
        transmittance -= transmittance * alpha(k);
    }
    return best;
}

} // namespace nr

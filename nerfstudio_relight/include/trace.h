// Rays through 3D Gaussians in the world frame, over an implicit BVH. The twin is in ops/reference/tracing.py.
// `T` and `I` hold one ray on a GPU thread, and on the CPU a packet of parallel rays from neighbouring points.
#pragma once

#include "real.h"

namespace nr {

constexpr int kNearestHits = 8; // how many hits a ray keeps
constexpr int kMaxBvhDepth = 32;
constexpr float kTraceMinAlpha = 0.01f; // a fainter hit is ignored
constexpr float kTraceMaxAlpha = 0.999f;
constexpr float kMinVisibility = 0.01f;    // a lower visibility becomes 0
constexpr float kSameSurfaceCosine = 0.3f; // normals with a greater cosine may belong to one surface
constexpr float kFar = 1e30f;

// An axis-aligned bounding box.
struct Box {
    Vec3<float> low, high;
};

// A Gaussian in the form that rays are tested against: 16 floats.
struct Ellipsoid {
    Vec3<float> mean;
    Vec3<float> whitening[3]; // the rows of the matrix that takes an offset to standard deviations
    Vec3<float> normal;       // of unit length
    float opacity;
};

// A complete binary tree. Node 1 is the root, node n has children 2n and 2n + 1, and the last `leaves` nodes hold
// `leaf_size` splats each.
struct Bvh {
    const Box *boxes;        // [2 leaves], by node
    const Ellipsoid *splats; // [leaves leaf_size], leaf by leaf
    int leaves, leaf_size;
};

// A ray that leaves a surface, and what it has hit so far. Depths are distances along it, in world units.
template <class T, class I> struct Ray {
    Vec3<T> origin, normal;
    Vec3<float> direction, inverse_direction;
    T cosine;     // normal . direction
    T visibility; // the product of 1 - alpha over all hits
    T max_depth;  // nothing further on can change the result; negative for a ray under the surface
    T depths[kNearestHits], alphas[kNearestHits]; // of the nearest hits, front to back; alpha is 0 after the last
    I hits[kNearestHits];                         // their indices in Bvh::splats

    // `normal` and `unit`, the direction, have unit length.
    NR_FN Ray(Vec3<T> origin, Vec3<T> normal, Vec3<float> unit)
        : origin(origin), normal(normal), direction(unit),
          inverse_direction{safe_inverse(unit.x), safe_inverse(unit.y), safe_inverse(unit.z)},
          cosine(normal.x * unit.x + normal.y * unit.y + normal.z * unit.z), visibility(filled<T>(1.f)) {
        max_depth = cosine > 0.f ? filled<T>(kFar) : filled<T>(-1.f);
        for (int k = 0; k < kNearestHits; ++k) {
            depths[k] = filled<T>(kFar);
            alphas[k] = T{};
            hits[k] = I{};
        }
    }

    // Whether any ray of the packet enters the box before `max_depth`, by the slab test.
    NR_FN bool enters(const Box &box) const {
        T near{};
        T far = max_depth;
        const auto clip = [&](float low, float high, T from, float inverse) {
            const T at_low = (low - from) * inverse;
            const T at_high = (high - from) * inverse;
            near = greater(near, lesser(at_low, at_high));
            far = lesser(far, greater(at_low, at_high));
        };
        clip(box.low.x, box.high.x, origin.x, inverse_direction.x);
        clip(box.low.y, box.high.y, origin.y, inverse_direction.y);
        clip(box.low.z, box.high.z, origin.z, inverse_direction.z);
        return any(near <= far);
    }

    // Records a hit where the Gaussian is densest along the ray. Less than `slab` above the origin's tangent plane, a
    // splat that faces as the origin does, or away from the ray, is the origin's own surface and is ignored.
    NR_FN void intersect(const Ellipsoid &splat, int index, float slab) {
        // In whitened space the Gaussian is a unit sphere, and the ray is start + depth * step.
        const Vec3<T> offset{origin.x - splat.mean.x, origin.y - splat.mean.y, origin.z - splat.mean.z};
        const Vec3<float> *whitening = splat.whitening;
        const Vec3<float> step{dot(whitening[0], direction), dot(whitening[1], direction),
                               dot(whitening[2], direction)};
        const Vec3<T> start{packet_dot(offset, whitening[0]), packet_dot(offset, whitening[1]),
                            packet_dot(offset, whitening[2])};
        T depth = packet_dot(start, step) * (-1.f / dot(step, step));
        const Vec3<T> closest{start.x + depth * step.x, start.y + depth * step.y, start.z + depth * step.z};
        T alpha = at_most(splat.opacity * exponential(-0.5f * dot(closest, closest)), kTraceMaxAlpha);

        // No cosine is under -2, so a back face is never another surface.
        const float max_cosine = dot(splat.normal, direction) > 0.f ? -2.f : kSameSurfaceCosine;
        const auto in_range = (alpha >= kTraceMinAlpha) & (depth > 0.f) & (max_depth > 0.f);
        const auto other_surface = (depth * cosine >= slab) | (packet_dot(normal, splat.normal) <= max_cosine);
        const auto is_hit = in_range & other_surface;
        if (!any(is_hit)) return;
        alpha = is_hit ? alpha : T{};
        depth = is_hit ? depth : filled<T>(kFar);
        visibility -= visibility * alpha;

        // One pass of insertion sort.
        I hit = I{} + index;
        for (int k = 0; k < kNearestHits; ++k) {
            const auto nearer = depth < depths[k];
            swap_if(nearer, depth, depths[k]);
            swap_if(nearer, alpha, alphas[k]);
            swap_if(nearer, hit, hits[k]);
        }
        max_depth = visibility < kMinVisibility ? lesser(max_depth, depths[kNearestHits - 1]) : max_depth;
    }

    // Intersects every splat that can matter, nearer child first. `visibility` and the hits are then final.
    NR_FN void traverse(const Bvh &bvh, float slab) {
        int stack[kMaxBvhDepth + 1];
        int size = 0;
        stack[size++] = 1;
        while (size) {
            const int node = stack[--size];
            if (!enters(bvh.boxes[node])) continue;
            if (node >= bvh.leaves) {
                const int first = (node - bvh.leaves) * bvh.leaf_size;
                for (int i = first; i < first + bvh.leaf_size; ++i) intersect(bvh.splats[i], i, slab);
                continue;
            }
            const Box &left = bvh.boxes[2 * node];
            const Box &right = bvh.boxes[2 * node + 1];
            const int right_is_nearer = dot((right.low + right.high) - (left.low + left.high), direction) < 0.f;
            stack[size++] = 2 * node + 1 - right_is_nearer;
            stack[size++] = 2 * node + right_is_nearer;
        }
        visibility = visibility < kMinVisibility ? T{} : visibility;
    }

  private:
    static NR_FN float safe_inverse(float x) { return 1.f / (magnitude(x) < 1e-12f ? 1e-12f : x); }

    // The dot product of each ray's vector with one that all share.
    static NR_FN T packet_dot(Vec3<T> a, Vec3<float> b) { return a.x * b.x + a.y * b.y + a.z * b.z; }

    template <class Mask, class V> static NR_FN void swap_if(Mask mask, V &a, V &b) {
        const V new_a = mask ? b : a;
        b = mask ? a : b;
        a = new_a;
    }
};

// The index in Bvh::splats of one ray's hit of greatest weight, or -1 for none. A weight is alpha times the
// transmittance before the hit times the cosine there, so a back face has none. alpha(k) and hit(k) give the ray's
// nearest hits.
template <class Alpha, class Hit> NR_FN int dominant_hit(const Bvh &bvh, Vec3<float> direction, Alpha alpha, Hit hit) {
    int best = -1;
    float best_weight = 0.f;
    float transmittance = 1.f;
    for (int k = 0; k < kNearestHits && alpha(k) > 0.f; ++k) {
        const float weight = -alpha(k) * transmittance * dot(bvh.splats[hit(k)].normal, direction);
        if (weight > best_weight) {
            best_weight = weight;
            best = hit(k);
        }
        transmittance -= transmittance * alpha(k);
    }
    return best;
}

} // namespace nr

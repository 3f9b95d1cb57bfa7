// Gaussian ray tracing. A warp's rays are parallel and start near each other, so they read the same nodes.
#include "launch.cuh"

#include "trace.h"

using namespace nr;

// Writes visibility and indices, both [count, direction_count]. cpu/trace.cpp describes the arguments.
NR_API void nr_trace(const float *boxes, const float *splats, const int32_t *ids, int leaves, int leaf_size,
                     int64_t count, const float *origins, const float *normals, int direction_count,
                     const float *directions, float slab, float *visibility, int32_t *indices) {
    const Bvh bvh{reinterpret_cast<const Box *>(boxes), reinterpret_cast<const Ellipsoid *>(splats), leaves, leaf_size};
    launch_each(count * direction_count, [=] __device__(int64_t thread) {
        const int64_t i = thread % count;
        const int64_t d = thread / count;
        const auto row = [](const float *values, int64_t index) {
            return reinterpret_cast<const Vec3<float> *>(values)[index];
        };
        Ray<float, int> ray(row(origins, i), row(normals, i), row(directions, d));
        ray.traverse(bvh, slab);
        const int hit =
            dominant_hit(bvh, ray.direction, [&](int k) { return ray.alphas[k]; }, [&](int k) { return ray.hits[k]; });
        visibility[i * direction_count + d] = ray.visibility;
        indices[i * direction_count + d] = hit < 0 ? -1 : ids[hit];
    });
}

// Gaussian ray tracing. Neighbouring points share a packet, and so a path through the tree.
#include "parallel.h"

#include "trace.h"

using namespace nr;

// Traces a ray from each origin in each direction, in the world frame. Ray::intersect describes `slab`.
//   In:  boxes [2 leaves] of Box, splats [leaves leaf_size] of Ellipsoid, and ids [leaves leaf_size], the caller's
//   index
//        of each; origins [count, 3], unit normals [count, 3], unit directions [direction_count, 3].
//   Out: visibility [count, direction_count]; indices [count, direction_count], the id of the dominant hit, or -1.
NR_API void nr_trace(const float *boxes, const float *splats, const int32_t *ids, int leaves, int leaf_size,
                     int64_t count, const float *origins, const float *normals, int direction_count,
                     const float *directions, float slab, float *visibility, int32_t *indices) {
    const Bvh bvh{reinterpret_cast<const Box *>(boxes), reinterpret_cast<const Ellipsoid *>(splats), leaves, leaf_size};
    parallel_for((count + kLanes - 1) / kLanes, [&](int64_t packet) {
        const Rows rows{packet * kLanes, int(std::min<int64_t>(kLanes, count - packet * kLanes))};
        const Vec3<Floats> origin = rows.read_vec3(origins);
        const Vec3<Floats> normal = rows.read_vec3(normals);
        for (int d = 0; d < direction_count; ++d) {
            const Vec3<float> direction = reinterpret_cast<const Vec3<float> *>(directions)[d];
            Ray<Floats, Ints> ray(origin, normal, direction);
            ray.traverse(bvh, slab);
            for (int i = 0; i < rows.count; ++i) {
                const int hit = dominant_hit(
                    bvh, direction, [&](int k) { return ray.alphas[k][i]; }, [&](int k) { return ray.hits[k][i]; });
                visibility[(rows.first + i) * direction_count + d] = ray.visibility[i];
                indices[(rows.first + i) * direction_count + d] = hit < 0 ? -1 : ids[hit];
            }
        }
    });
}

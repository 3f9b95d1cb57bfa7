// Projection of Gaussians for one camera.
#pragma once

#include "../projection.h"

using namespace nr;

namespace {

NR_FN Camera make_camera(const float *view, const float *K, int width, int height, float blur, int orthographic) {
    Camera camera{{}, K[0], K[4], K[2], K[5], float(width), float(height), blur, orthographic != 0};
    for (int k = 0; k < 12; ++k) camera.view[k / 4][k % 4] = view[k];
    return camera;
}

NR_FN Gaussian<Floats> read_gaussians(Rows rows, const float *means, const float *quats, const float *scales) {
    Gaussian<Floats> gaussian{};
    rows.read(means, 3, 3, gaussian.mean);
    rows.read(quats, 4, 4, gaussian.quat);
    rows.read(scales, 3, 3, gaussian.scale);
    return gaussian;
}

template <int N, class Mask> NR_FN void write_seen(Rows rows, Mask seen, float *matrix, const Floats *columns) {
    Floats kept[N];
    for (int k = 0; k < N; ++k) kept[k] = masked(seen, columns[k]);
    rows.write(matrix, N, N, kept);
}

} // namespace

// A culled Gaussian has radius 0, and zeros in every other output.
NR_API void nr_project(int64_t count, const float *means, const float *quats, const float *scales, const float *view,
                       const float *K, int width, int height, float blur, int orthographic, float near_plane,
                       float far_plane, float radius_clip, int32_t *radii, float *means2d, float *depths, float *conics,
                       float *compensations, float *depth_deviations) {
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            const Camera camera = make_camera(view, K, width, height, blur, orthographic);
            const Projection<Floats> projection(camera, read_gaussians(rows, means, quats, scales));
            const Footprint<Floats> &out = projection.footprint;
            const Floats reach = at_most(projection.radius(camera), 1e9f);
            const Floats below = truncated(reach), r = below < reach ? below + 1.f : below, x = out.mean[0],
                         y = out.mean[1];
            // Each test fails for NaN.
            const auto seen = (out.depth >= near_plane) & (out.depth <= far_plane) & (projection.det > 0.f) &
                              (projection.det < 1e38f) & (r > radius_clip) & (x + r > 0.f) & (x - r < camera.width) &
                              (y + r > 0.f) & (y - r < camera.height);
            rows.write(radii, masked(seen, r));
            write_seen<2>(rows, seen, means2d, out.mean);
            write_seen<3>(rows, seen, conics, out.conic);
            rows.write(depths, masked(seen, out.depth));
            rows.write(compensations, masked(seen, out.compensation));
            rows.write(depth_deviations, masked(seen, projection.depth_deviation()));
        });
}

// `v_view` is null, or [count, 12] for the caller to sum.
NR_API void nr_project_backward(int64_t count, const float *means, const float *quats, const float *scales,
                                const float *view, const float *K, int width, int height, float blur, int orthographic,
                                const int32_t *radii, const float *v_means2d, const float *v_depths,
                                const float *v_conics, const float *v_compensations, float *v_means, float *v_quats,
                                float *v_scales, float *v_view) {
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            const Camera camera = make_camera(view, K, width, height, blur, orthographic);
            const Gaussian<Floats> gaussian = read_gaussians(rows, means, quats, scales);
            Footprint<Floats> v{};
            rows.read(v_means2d, 2, 2, v.mean);
            rows.read(v_conics, 3, 3, v.conic);
            v.depth = rows.read(v_depths);
            v.compensation = rows.read(v_compensations);
            const auto seen = rows.read(radii) > 0.f;
            Floats v_rows[3][4];
            const Gaussian<Floats> out =
                Projection<Floats>(camera, gaussian).backward(camera, gaussian, v, v_view ? v_rows : nullptr);
            write_seen<3>(rows, seen, v_means, out.mean);
            write_seen<4>(rows, seen, v_quats, out.quat);
            write_seen<3>(rows, seen, v_scales, out.scale);
            if (v_view) write_seen<12>(rows, seen, v_view, reinterpret_cast<Floats *>(v_rows));
        });
}

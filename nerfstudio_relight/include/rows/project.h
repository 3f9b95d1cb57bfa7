// Projection of Gaussians for one camera, with one Gaussian in each lane or thread.
#pragma once

#include "../projection.h"

using namespace nr;

namespace {

// The camera with the world-to-camera matrix `view` [4, 4] and the intrinsics `K` [3, 3].
NR_FN Camera make_camera(const float *view, const float *K, int width, int height, float blur, int orthographic) {
    Camera camera{{}, K[0], K[4], K[2], K[5], float(width), float(height), blur, orthographic != 0};
    for (int k = 0; k < 12; ++k) camera.view[k / 4][k % 4] = view[k];
    return camera;
}

// These rows of `means` [count, 3], `quats` [count, 4] and `scales` [count, 3].
NR_FN Gaussian<Floats> read_gaussians(Rows rows, const float *means, const float *quats, const float *scales) {
    Gaussian<Floats> gaussian{};
    rows.read(means, 3, 3, gaussian.mean);
    rows.read(quats, 4, 4, gaussian.quat);
    rows.read(scales, 3, 3, gaussian.scale);
    return gaussian;
}

// Writes these rows of `matrix` [count, N], with zeros for a Gaussian that is not visible.
template <int N, class Mask> NR_FN void write_visible(Rows rows, Mask visible, float *matrix, const Floats *columns) {
    Floats kept[N];
    for (int k = 0; k < N; ++k) kept[k] = masked(visible, columns[k]);
    rows.write(matrix, N, N, kept);
}

} // namespace

// Projects Gaussians. A culled one has radius 0, and zeros in every other output.
//   In:  means [count, 3], quats [count, 4] (wxyz), scales [count, 3]; view [4, 4], from the world to OpenCV camera
//        axes; K [3, 3]. `blur` is in px^2, `radius_clip` in pixels, and the planes in world units.
//   Out: radii [count] and means2d [count, 2], in pixels; depths [count], conics [count, 3], compensations [count],
//        depth_deviations [count].
NR_API void nr_project(int64_t count, const float *means, const float *quats, const float *scales, const float *view,
                       const float *K, int width, int height, float blur, int orthographic, float near_plane,
                       float far_plane, float radius_clip, int32_t *radii, float *means2d, float *depths, float *conics,
                       float *compensations, float *depth_deviations) {
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            const Camera camera = make_camera(view, K, width, height, blur, orthographic);
            const Projection<Floats> projection(camera, read_gaussians(rows, means, quats, scales));
            const ProjectedGaussian<Floats> &out = projection.projected;
            const Floats exact_radius = at_most(projection.radius(camera), 1e9f);
            const Floats rounded_down = truncated(exact_radius);
            const Floats radius = rounded_down < exact_radius ? rounded_down + 1.f : rounded_down;
            const Floats x = out.mean[0];
            const Floats y = out.mean[1];
            // Each test fails for NaN.
            const auto in_depth_range = (out.depth >= near_plane) & (out.depth <= far_plane);
            const auto drawable =
                in_depth_range & (projection.det > 0.f) & (projection.det < 1e38f) & (radius > radius_clip);
            const auto visible = drawable & (x + radius > 0.f) & (x - radius < camera.width) & (y + radius > 0.f) &
                                 (y - radius < camera.height);
            rows.write(radii, masked(visible, radius));
            write_visible<2>(rows, visible, means2d, out.mean);
            write_visible<3>(rows, visible, conics, out.conic);
            rows.write(depths, masked(visible, out.depth));
            rows.write(compensations, masked(visible, out.compensation));
            rows.write(depth_deviations, masked(visible, projection.depth_deviation()));
        });
}

// The gradient of nr_project. Each v_x has the shape of x.
//   In:  the arguments of nr_project and its radii; v_means2d, v_depths, v_conics, v_compensations.
//   Out: v_means, v_quats, v_scales; v_view [count, 3, 4] for the caller to sum, or null.
NR_API void nr_project_backward(int64_t count, const float *means, const float *quats, const float *scales,
                                const float *view, const float *K, int width, int height, float blur, int orthographic,
                                const int32_t *radii, const float *v_means2d, const float *v_depths,
                                const float *v_conics, const float *v_compensations, float *v_means, float *v_quats,
                                float *v_scales, float *v_view) {
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            const Camera camera = make_camera(view, K, width, height, blur, orthographic);
            const Gaussian<Floats> gaussian = read_gaussians(rows, means, quats, scales);
            ProjectedGaussian<Floats> v{};
            rows.read(v_means2d, 2, 2, v.mean);
            rows.read(v_conics, 3, 3, v.conic);
            v.depth = rows.read(v_depths);
            v.compensation = rows.read(v_compensations);
            const auto visible = rows.read(radii) > 0.f;
            Floats v_rows[3][4];
            const Gaussian<Floats> out =
                Projection<Floats>(camera, gaussian).backward(camera, gaussian, v, v_view ? v_rows : nullptr);
            write_visible<3>(rows, visible, v_means, out.mean);
            write_visible<4>(rows, visible, v_quats, out.quat);
            write_visible<3>(rows, visible, v_scales, out.scale);
            if (v_view) write_visible<12>(rows, visible, v_view, reinterpret_cast<Floats *>(v_rows));
        });
}

// Writes `slopes` [count, 2]: how the depth at which each Gaussian is densest changes for each pixel to the right and
// down. That is the regression of depth on the image position. The inputs are those of nr_project.
NR_API void nr_depth_slopes(int64_t count, const float *means, const float *quats, const float *scales,
                            const float *view, const float *K, int width, int height, float blur, const int32_t *radii,
                            float *slopes) {
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            const Camera camera = make_camera(view, K, width, height, blur, false);
            const Projection<Floats> projection(camera, read_gaussians(rows, means, quats, scales));
            const Floats *conic = projection.projected.conic;
            const Floats with_x = dot(projection.image_factor[0], projection.factor[2]);
            const Floats with_y = dot(projection.image_factor[1], projection.factor[2]);
            const Floats slope[2] = {conic[0] * with_x + conic[1] * with_y, conic[1] * with_x + conic[2] * with_y};
            write_visible<2>(rows, rows.read(radii) > 0.f, slopes, slope);
        });
}

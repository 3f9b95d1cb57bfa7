// A 3D Gaussian seen by a pinhole or orthographic camera, by gsplat's rules: EWA splatting.
// The twin is in ops/reference/projection.py.
#pragma once

#include "real.h"

namespace nr {

// A camera's pose and intrinsics.
struct Camera {
    float view[3][4];                    // world to camera, OpenCV axes
    float fx, fy, cx, cy, width, height; // in pixels
    float blur;                          // px^2 added to the 2D covariance
    bool orthographic;
};

// A Gaussian in the world frame, or its gradient.
template <class T> struct Gaussian {
    T mean[3];
    T quat[4];  // wxyz, of any length
    T scale[3]; // standard deviations along its own axes
};

// A Gaussian in the image, or its gradient.
template <class T> struct ProjectedGaussian {
    T mean[2];      // in pixels
    T depth;        // z in the camera's frame
    T conic[3];     // xx, xy and yy of the inverse of the blurred 2D covariance
    T compensation; // the factor of opacity that keeps its integral the same under the blur
};

// The projection of one Gaussian. The constructor is the forward pass, and its result is `projected`. The other members
// are the steps that the backward pass needs.
template <class T> struct Projection {
    T quat[4]; // normalized
    T inverse_quat_length;
    T rotation[3][3];        // its columns are the Gaussian's axes in the world frame
    T camera_axes[3][3];     // the same in the camera's frame
    Vec3<T> factor[3];       // the rows of M = camera_axes * scale; the 3D covariance is M M^T
    T position[3];           // the mean in the camera's frame
    T inverse_z;             // 1 for an orthographic camera
    T slope[2];              // x / z and y / z
    T clamped_slope[2];      // where the Jacobian J is taken
    T magnification[2];      // pixels for each world unit, at this depth
    Vec3<T> image_factor[2]; // the rows of J M
    T xx, xy, yy;            // the 2D covariance J M (J M)^T, before the blur
    T unblurred_det, det;    // its determinant before and after the blur
    ProjectedGaussian<T> projected;

    NR_FN Projection(const Camera &camera, const Gaussian<T> &gaussian) {
        const T *q = gaussian.quat;
        const T *scale = gaussian.scale;
        inverse_quat_length = 1.f / root(at_least(q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3], 1e-24f));
        for (int i = 0; i < 4; ++i) quat[i] = q[i] * inverse_quat_length;
        const T w = quat[0];
        const T x = quat[1];
        const T y = quat[2];
        const T z = quat[3];
        rotation[0][0] = 1.f - 2.f * (y * y + z * z);
        rotation[0][1] = 2.f * (x * y - w * z);
        rotation[0][2] = 2.f * (x * z + w * y);
        rotation[1][0] = 2.f * (x * y + w * z);
        rotation[1][1] = 1.f - 2.f * (x * x + z * z);
        rotation[1][2] = 2.f * (y * z - w * x);
        rotation[2][0] = 2.f * (x * z - w * y);
        rotation[2][1] = 2.f * (y * z + w * x);
        rotation[2][2] = 1.f - 2.f * (x * x + y * y);
        for (int i = 0; i < 3; ++i) {
            const float *view = camera.view[i];
            position[i] =
                view[0] * gaussian.mean[0] + view[1] * gaussian.mean[1] + view[2] * gaussian.mean[2] + view[3];
            for (int j = 0; j < 3; ++j)
                camera_axes[i][j] = view[0] * rotation[0][j] + view[1] * rotation[1][j] + view[2] * rotation[2][j];
            factor[i] = {camera_axes[i][0] * scale[0], camera_axes[i][1] * scale[1], camera_axes[i][2] * scale[2]};
        }

        const float focal[2] = {camera.fx, camera.fy};
        const float centre[2] = {camera.cx, camera.cy};
        const float size[2] = {camera.width, camera.height};
        inverse_z = camera.orthographic ? filled<T>(1.f) : 1.f / position[2];
        for (int i = 0; i < 2; ++i) {
            slope[i] = position[i] * inverse_z;
            // The Jacobian is taken no further than 15% of the image outside it.
            const float low = -(centre[i] + 0.15f * size[i]) / focal[i];
            const float high = (1.15f * size[i] - centre[i]) / focal[i];
            clamped_slope[i] = camera.orthographic ? T{} : clamped(slope[i], low, high);
            magnification[i] = focal[i] * inverse_z;
            image_factor[i] = (factor[i] - factor[2] * clamped_slope[i]) * magnification[i];
            projected.mean[i] = focal[i] * slope[i] + centre[i];
        }
        xx = dot(image_factor[0], image_factor[0]);
        xy = dot(image_factor[0], image_factor[1]);
        yy = dot(image_factor[1], image_factor[1]);
        // xx * yy - xy^2 would cancel for a thin splat.
        const Vec3<T> area = cross(image_factor[0], image_factor[1]);
        unblurred_det = dot(area, area);
        det = unblurred_det + camera.blur * (xx + yy + camera.blur);
        const T inverse_det = 1.f / det;
        projected.depth = position[2];
        projected.conic[0] = (yy + camera.blur) * inverse_det;
        projected.conic[1] = -xy * inverse_det;
        projected.conic[2] = (xx + camera.blur) * inverse_det;
        projected.compensation = root(unblurred_det * inverse_det);
    }

    // Three standard deviations along the long axis, in pixels, before rounding up.
    NR_FN T radius(const Camera &camera) const {
        const T mean_eigenvalue = 0.5f * (xx + yy) + camera.blur;
        return 3.f * root(mean_eigenvalue + root(at_least(mean_eigenvalue * mean_eigenvalue - det, 0.01f)));
    }

    // The standard deviation along the camera's axis, in world units.
    NR_FN T depth_deviation() const { return root(dot(factor[2], factor[2])); }

    // The Gaussian's gradient, given `v`, that of `projected`. It writes the gradient of Camera::view to `v_view`
    // [3][4] unless that is null.
    NR_FN Gaussian<T> backward(const Camera &camera, const Gaussian<T> &gaussian, const ProjectedGaussian<T> &v,
                               T (*v_view)[4]) const {
        // Back to the 2D covariance. `v_ratio` is the gradient of unblurred_det / det.
        const T inverse_det = 1.f / det;
        const T *conic = projected.conic;
        const T v_ratio = 0.5f * v.compensation / (projected.compensation + 1e-6f);
        const T v_det = -inverse_det * (v.conic[0] * conic[0] + v.conic[1] * conic[1] + v.conic[2] * conic[2] +
                                        v_ratio * unblurred_det * inverse_det);
        const T v_unblurred_det = v_det + v_ratio * inverse_det;
        const T v_xx = v.conic[2] * inverse_det + v_det * camera.blur;
        const T v_yy = v.conic[0] * inverse_det + v_det * camera.blur;
        const T v_xy = -v.conic[1] * inverse_det;
        const Vec3<T> v_area = cross(image_factor[0], image_factor[1]) * (2.f * v_unblurred_det);
        const Vec3<T> v_image_factor[2] = {
            image_factor[0] * (2.f * v_xx) + image_factor[1] * v_xy + cross(image_factor[1], v_area),
            image_factor[1] * (2.f * v_yy) + image_factor[0] * v_xy + cross(v_area, image_factor[0])};

        // Back through the Jacobian, to the camera's frame.
        const float focal[2] = {camera.fx, camera.fy};
        Vec3<T> v_factor[3] = {};
        T v_position[3] = {T{}, T{}, v.depth};
        for (int i = 0; i < 2; ++i) {
            v_factor[i] = v_image_factor[i] * magnification[i];
            T v_slope = v.mean[i] * focal[i];
            if (!camera.orthographic) {
                v_factor[2] = v_factor[2] - v_factor[i] * clamped_slope[i];
                v_slope -= clamped_slope[i] == slope[i] ? dot(v_factor[i], factor[2]) : T{};
                v_position[2] -= (v_slope * slope[i] + dot(v_image_factor[i], image_factor[i])) * inverse_z;
            }
            v_position[i] = v_slope * inverse_z;
        }

        // Back to the world frame.
        Gaussian<T> out{};
        T v_rotation[3][3] = {};
        for (int i = 0; i < 3; ++i) {
            const T v_scaled[3] = {v_factor[i].x, v_factor[i].y, v_factor[i].z};
            T v_camera_axes[3];
            for (int j = 0; j < 3; ++j) {
                v_camera_axes[j] = v_scaled[j] * gaussian.scale[j];
                out.scale[j] += v_scaled[j] * camera_axes[i][j];
                out.mean[j] += camera.view[i][j] * v_position[i];
                for (int k = 0; k < 3; ++k) v_rotation[k][j] += camera.view[i][k] * v_camera_axes[j];
            }
            if (!v_view) continue;
            for (int k = 0; k < 3; ++k)
                v_view[i][k] = v_position[i] * gaussian.mean[k] + v_camera_axes[0] * rotation[k][0] +
                               v_camera_axes[1] * rotation[k][1] + v_camera_axes[2] * rotation[k][2];
            v_view[i][3] = v_position[i];
        }

        // Back to the quaternion. `v_half_unit` is half the gradient of the normalized one.
        const T w = quat[0];
        const T x = quat[1];
        const T y = quat[2];
        const T z = quat[3];
        const T skew_x = v_rotation[2][1] - v_rotation[1][2];
        const T skew_y = v_rotation[0][2] - v_rotation[2][0];
        const T skew_z = v_rotation[1][0] - v_rotation[0][1];
        const T sum_xy = v_rotation[0][1] + v_rotation[1][0];
        const T sum_xz = v_rotation[0][2] + v_rotation[2][0];
        const T sum_yz = v_rotation[1][2] + v_rotation[2][1];
        const T v_half_unit[4] = {
            x * skew_x + y * skew_y + z * skew_z,
            w * skew_x + y * sum_xy + z * sum_xz - 2.f * x * (v_rotation[1][1] + v_rotation[2][2]),
            w * skew_y + x * sum_xy + z * sum_yz - 2.f * y * (v_rotation[0][0] + v_rotation[2][2]),
            w * skew_z + x * sum_xz + y * sum_yz - 2.f * z * (v_rotation[0][0] + v_rotation[1][1])};
        const T radial = v_half_unit[0] * w + v_half_unit[1] * x + v_half_unit[2] * y + v_half_unit[3] * z;
        for (int i = 0; i < 4; ++i) out.quat[i] = 2.f * (v_half_unit[i] - radial * quat[i]) * inverse_quat_length;
        return out;
    }
};

} // namespace nr

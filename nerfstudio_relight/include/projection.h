// A 3D Gaussian seen by a pinhole or orthographic camera, by gsplat's rules.
#pragma once

#include "real.h"

namespace nr {

struct Camera {
    float view[3][4]; // world to camera, OpenCV axes
    float fx, fy, cx, cy, width, height;
    float blur; // px^2 added to the 2D covariance
    bool orthographic;
};

template <class T> struct Gaussian {
    T mean[3], quat[4], scale[3];
};

template <class T> struct Footprint {
    T mean[2], depth, conic[3], compensation;
};

// Construction is the forward pass; the members are what the backward pass needs of it.
template <class T> struct Projection {
    T quat[4], inverse_quat_length;
    T rotation[3][3], turned[3][3]; // the Gaussian's axes (columns), in the world and in the camera
    Vec3<T> row[3];                 // rows of turned * scale: the covariance is their Gram matrix
    T position[3], inverse_z, slope[2], held_slope[2], zoom[2];
    Vec3<T> image_row[2];
    T xx, xy, yy, sharp_det, det; // the 2D covariance before the blur, and its determinant before and after
    Footprint<T> footprint;

    NR_FN Projection(const Camera &camera, const Gaussian<T> &gaussian) {
        const T *q = gaussian.quat, *s = gaussian.scale;
        inverse_quat_length = 1.f / root(at_least(q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3], 1e-24f));
        for (int i = 0; i < 4; ++i) quat[i] = q[i] * inverse_quat_length;
        const T w = quat[0], x = quat[1], y = quat[2], z = quat[3];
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
            const float *v = camera.view[i];
            position[i] = v[0] * gaussian.mean[0] + v[1] * gaussian.mean[1] + v[2] * gaussian.mean[2] + v[3];
            for (int j = 0; j < 3; ++j)
                turned[i][j] = v[0] * rotation[0][j] + v[1] * rotation[1][j] + v[2] * rotation[2][j];
            row[i] = {turned[i][0] * s[0], turned[i][1] * s[1], turned[i][2] * s[2]};
        }

        const float focal[2] = {camera.fx, camera.fy}, centre[2] = {camera.cx, camera.cy};
        const float size[2] = {camera.width, camera.height};
        inverse_z = camera.orthographic ? filled<T>(1.f) : 1.f / position[2];
        for (int i = 0; i < 2; ++i) {
            slope[i] = position[i] * inverse_z;
            // The Jacobian is taken no further than 15% of the image outside it.
            const float low = -(centre[i] + 0.15f * size[i]) / focal[i];
            const float high = (1.15f * size[i] - centre[i]) / focal[i];
            held_slope[i] = camera.orthographic ? T{} : clamped(slope[i], low, high);
            zoom[i] = focal[i] * inverse_z;
            image_row[i] = (row[i] - row[2] * held_slope[i]) * zoom[i];
            footprint.mean[i] = focal[i] * slope[i] + centre[i];
        }
        xx = dot(image_row[0], image_row[0]);
        xy = dot(image_row[0], image_row[1]);
        yy = dot(image_row[1], image_row[1]);
        // xx * yy - xy^2 would cancel for a thin splat.
        const Vec3<T> normal = cross(image_row[0], image_row[1]);
        sharp_det = dot(normal, normal);
        det = sharp_det + camera.blur * (xx + yy + camera.blur);
        const T inverse_det = 1.f / det;
        footprint.depth = position[2];
        footprint.conic[0] = (yy + camera.blur) * inverse_det;
        footprint.conic[1] = -xy * inverse_det;
        footprint.conic[2] = (xx + camera.blur) * inverse_det;
        footprint.compensation = root(sharp_det * inverse_det);
    }

    // Three standard deviations along the long axis, in pixels, before rounding up.
    NR_FN T radius(const Camera &camera) const {
        const T middle = 0.5f * (xx + yy) + camera.blur;
        return 3.f * root(middle + root(at_least(middle * middle - det, 0.01f)));
    }

    NR_FN T depth_deviation() const { return root(dot(row[2], row[2])); }

    // `v_view` is written only if it is not null.
    NR_FN Gaussian<T> backward(const Camera &camera, const Gaussian<T> &gaussian, const Footprint<T> &v,
                               T (*v_view)[4]) const {
        const T inverse_det = 1.f / det, *conic = footprint.conic;
        const T v_ratio = 0.5f * v.compensation / (footprint.compensation + 1e-6f);
        const T v_det = -inverse_det * (v.conic[0] * conic[0] + v.conic[1] * conic[1] + v.conic[2] * conic[2] +
                                        v_ratio * sharp_det * inverse_det);
        const T v_sharp_det = v_det + v_ratio * inverse_det;
        const T v_xx = v.conic[2] * inverse_det + v_det * camera.blur;
        const T v_yy = v.conic[0] * inverse_det + v_det * camera.blur;
        const T v_xy = -v.conic[1] * inverse_det;
        const Vec3<T> v_normal = cross(image_row[0], image_row[1]) * (2.f * v_sharp_det);
        const Vec3<T> v_image_row[2] = {
            image_row[0] * (2.f * v_xx) + image_row[1] * v_xy + cross(image_row[1], v_normal),
            image_row[1] * (2.f * v_yy) + image_row[0] * v_xy + cross(v_normal, image_row[0])};

        const float focal[2] = {camera.fx, camera.fy};
        Vec3<T> v_row[3] = {};
        T v_position[3] = {T{}, T{}, v.depth};
        for (int i = 0; i < 2; ++i) {
            v_row[i] = v_image_row[i] * zoom[i];
            T v_slope = v.mean[i] * focal[i];
            if (!camera.orthographic) {
                v_row[2] = v_row[2] - v_row[i] * held_slope[i];
                v_slope -= held_slope[i] == slope[i] ? dot(v_row[i], row[2]) : T{};
                v_position[2] -= (v_slope * slope[i] + dot(v_image_row[i], image_row[i])) * inverse_z;
            }
            v_position[i] = v_slope * inverse_z;
        }

        Gaussian<T> out{};
        T r[3][3] = {}; // gradient of `rotation`
        for (int i = 0; i < 3; ++i) {
            const T v_scaled[3] = {v_row[i].x, v_row[i].y, v_row[i].z};
            T v_turned[3];
            for (int j = 0; j < 3; ++j) {
                v_turned[j] = v_scaled[j] * gaussian.scale[j];
                out.scale[j] += v_scaled[j] * turned[i][j];
                out.mean[j] += camera.view[i][j] * v_position[i];
                for (int k = 0; k < 3; ++k) r[k][j] += camera.view[i][k] * v_turned[j];
            }
            if (!v_view) continue;
            for (int k = 0; k < 3; ++k)
                v_view[i][k] = v_position[i] * gaussian.mean[k] + v_turned[0] * rotation[k][0] +
                               v_turned[1] * rotation[k][1] + v_turned[2] * rotation[k][2];
            v_view[i][3] = v_position[i];
        }
        const T w = quat[0], x = quat[1], y = quat[2], z = quat[3];
        const T spin_x = r[2][1] - r[1][2], spin_y = r[0][2] - r[2][0], spin_z = r[1][0] - r[0][1];
        const T sum_xy = r[0][1] + r[1][0], sum_xz = r[0][2] + r[2][0], sum_yz = r[1][2] + r[2][1];
        const T half[4] = {x * spin_x + y * spin_y + z * spin_z,
                           w * spin_x + y * sum_xy + z * sum_xz - 2.f * x * (r[1][1] + r[2][2]),
                           w * spin_y + x * sum_xy + z * sum_yz - 2.f * y * (r[0][0] + r[2][2]),
                           w * spin_z + x * sum_xz + y * sum_yz - 2.f * z * (r[0][0] + r[1][1])};
        const T along = half[0] * w + half[1] * x + half[2] * y + half[3] * z;
        for (int i = 0; i < 4; ++i) out.quat[i] = 2.f * (half[i] - along * quat[i]) * inverse_quat_length;
        return out;
    }
};

} // namespace nr

// An anisotropic GGX highlight with Schlick's Fresnel term. ops/reference/deferred.py states the formula.
#pragma once

#include "real.h"

namespace nr {

// What a highlight depends on, for a splat or for a pixel.
template <class T> struct Microfacets {
    Vec3<T> normal;  // in the world frame, of any length
    T specular[3];   // reflectance at normal incidence, times `share`
    T share;         // how much of the splat or pixel is surface
    T roughness;     // GGX alpha is kMinAlphaGgx + roughness^2
    T anisotropy[2]; // (cos, sin) of twice the angle of the rough axis, times a strength
};

constexpr float kMinAlphaGgx = 0.004f;

// The rows of a rotation from the world to a frame whose z is up. Tangents are measured in that frame.
struct UpFrame {
    const float *rows;

    template <class T> NR_FN Vec3<T> from_world(Vec3<T> v) const {
        return {v.x * rows[0] + v.y * rows[1] + v.z * rows[2], v.x * rows[3] + v.y * rows[4] + v.z * rows[5],
                v.x * rows[6] + v.y * rows[7] + v.z * rows[8]};
    }

    template <class T> NR_FN Vec3<T> to_world(Vec3<T> v) const {
        return {v.x * rows[0] + v.y * rows[3] + v.z * rows[6], v.x * rows[1] + v.y * rows[4] + v.z * rows[7],
                v.x * rows[2] + v.y * rows[5] + v.z * rows[8]};
    }
};

// Construction is the forward pass. `value` is the BRDF times the cosine of the light, for each colour channel.
template <class T> struct AnisotropicGgx {
    static constexpr float kCosineFloor = 0.05f; // keeps the highlight finite at a silhouette
    static constexpr float kPoleFloor = 1e-4f;   // the tangent frame is undefined where the normal points down
    static constexpr float kMinQuadric = 0.1f;   // bounds the lobe there
    static constexpr float kGrazingKnee = 0.01f; // a reflectance well under this has no sheen at grazing angles

    Direction<T> normal;
    Vec3<T> to_light, to_eye, half;
    T cos_in, cos_out, cos_half, pole, swing, half_x, half_y;
    T alpha, alpha2, stretch, xx, yy, xy, inverse_det, tangential, quadric;
    T in, out, masking, unlit_lobe, lobe, schlick, mean_specular, inverse_knee, fresnel[3], value[3];

    // Both directions are unit vectors in the world frame. `spread` is added to alpha^2.
    NR_FN AnisotropicGgx(const Microfacets<T> &surface, UpFrame frame, Vec3<T> world_to_light, Vec3<T> world_to_eye,
                         float spread)
        : normal(direction_of(frame.from_world(surface.normal))), to_light(frame.from_world(world_to_light)),
          to_eye(frame.from_world(world_to_eye)), half(direction_of(to_light + to_eye).unit) {
        const Vec3<T> n = normal.unit;
        cos_in = dot(n, to_light);
        cos_out = dot(n, to_eye);
        cos_half = dot(n, half);

        // The half vector after the shortest rotation that takes the normal to +z.
        pole = at_least(1.f + n.z, kPoleFloor);
        swing = (cos_half + half.z) / pole;
        half_x = half.x - n.x * swing;
        half_y = half.y - n.y * swing;

        // The covariance of the microfacets' slopes. Anisotropy leaves its determinant as it is.
        const T *anisotropy = surface.anisotropy;
        alpha = kMinAlphaGgx + surface.roughness * surface.roughness;
        alpha2 = alpha * alpha;
        stretch = root(1.f + anisotropy[0] * anisotropy[0] + anisotropy[1] * anisotropy[1]);
        xx = alpha2 * (stretch + anisotropy[0]) + spread;
        yy = alpha2 * (stretch - anisotropy[0]) + spread;
        xy = alpha2 * anisotropy[1];
        inverse_det = 1.f / (alpha2 * (alpha2 + 2.f * spread * stretch) + spread * spread);
        tangential = (yy * half_x * half_x - 2.f * xy * half_x * half_y + xx * half_y * half_y) * inverse_det;
        quadric = at_least(tangential + cos_half * cos_half, kMinQuadric);

        // Hammon's fit to Smith's masking and shadowing.
        in = magnitude(cos_in) + kCosineFloor;
        out = magnitude(cos_out) + kCosineFloor;
        masking = 2.f * in * out * (1.f - alpha) + alpha * (in + out);
        unlit_lobe = (0.5f / kPi) * root(inverse_det) / (quadric * quadric * masking);
        lobe = unlit_lobe * at_least(cos_in, 0.f);

        const T edge = 1.f - dot(half, to_eye);
        schlick = edge * edge * (edge * edge) * edge;
        mean_specular = (surface.specular[0] + surface.specular[1] + surface.specular[2]) * (1.f / 3);
        inverse_knee = 1.f / at_least(mean_specular + kGrazingKnee * surface.share, 1e-12f);
        const T grazing = surface.share * mean_specular * inverse_knee;
        for (int c = 0; c < 3; ++c) {
            fresnel[c] = surface.specular[c] + schlick * (grazing - surface.specular[c]);
            value[c] = lobe * fresnel[c];
        }
    }

    // The gradient of the surface. The two directions get none.
    NR_FN Microfacets<T> backward(const Microfacets<T> &surface, UpFrame frame, float spread, const T *v_value) const {
        Microfacets<T> v{};
        T v_lobe{};
        const T v_grazing = (v_value[0] + v_value[1] + v_value[2]) * lobe * schlick;
        const T share_ratio = surface.share * inverse_knee;
        const T specular_ratio = mean_specular * inverse_knee;
        const T v_mean_specular = v_grazing * kGrazingKnee * share_ratio * share_ratio;
        v.share = v_grazing * specular_ratio * specular_ratio;
        for (int c = 0; c < 3; ++c) {
            v_lobe += v_value[c] * fresnel[c];
            v.specular[c] = v_value[c] * lobe * (1.f - schlick) + v_mean_specular * (1.f / 3);
        }

        const T v_log_lobe = v_lobe * lobe;
        const T v_masking = -v_log_lobe / masking;
        const T v_quadric = quadric > kMinQuadric ? -2.f * v_log_lobe / quadric : T{};
        const T v_form = v_quadric * inverse_det;
        const T v_det = -(0.5f * v_log_lobe + v_quadric * tangential) * inverse_det;
        const T v_xx = v_form * half_y * half_y;
        const T v_yy = v_form * half_x * half_x;
        const T v_xy = -2.f * v_form * half_x * half_y;

        const T *anisotropy = surface.anisotropy;
        const T v_alpha2 = v_xx * (stretch + anisotropy[0]) + v_yy * (stretch - anisotropy[0]) + v_xy * anisotropy[1] +
                           2.f * v_det * (alpha2 + spread * stretch);
        const T v_alpha = 2.f * alpha * v_alpha2 + v_masking * (in + out - 2.f * in * out);
        v.roughness = 2.f * surface.roughness * v_alpha;
        const T v_stretch_over_stretch = alpha2 * (v_xx + v_yy + 2.f * spread * v_det) / stretch;
        v.anisotropy[0] = alpha2 * (v_xx - v_yy) + v_stretch_over_stretch * anisotropy[0];
        v.anisotropy[1] = alpha2 * v_xy + v_stretch_over_stretch * anisotropy[1];

        const Vec3<T> n = normal.unit;
        const T v_half_x = 2.f * v_form * (yy * half_x - xy * half_y);
        const T v_half_y = 2.f * v_form * (xx * half_y - xy * half_x);
        const T v_swing_over_pole = -(n.x * v_half_x + n.y * v_half_y) / pole;
        const T v_cos_half = 2.f * cos_half * v_quadric + v_swing_over_pole;
        const T v_pole = pole > kPoleFloor ? -v_swing_over_pole * swing : T{};
        const T v_in = v_masking * (2.f * out * (1.f - alpha) + alpha);
        const T v_out = v_masking * (2.f * in * (1.f - alpha) + alpha);
        const T v_cos_in = cos_in > 0.f ? v_in + v_lobe * unlit_lobe : T{};
        const T v_cos_out = cos_out < 0.f ? -v_out : v_out;
        const Vec3<T> v_through_frame{-swing * v_half_x, -swing * v_half_y, v_pole};
        const Vec3<T> v_unit = v_through_frame + half * v_cos_half + to_light * v_cos_in + to_eye * v_cos_out;
        v.normal = frame.to_world(normal.backward(v_unit));
        return v;
    }
};

} // namespace nr

// The compact reflectance of `bigs`: a diffuse term, low-rank scattering and a GGX highlight.
//
//     f = albedo / pi * max(1 + s, 0) + D V F
//     s = sum_l phase_l P_l(in . out) + tint u(in) u(out)
//
// P_l is a Legendre polynomial, and u is a function in SH bands 1 and 2. `in` and `out` are unit directions in the
// world frame, and both point away from the splat. The twin is reflect_lobes in ops/reference/shading.py.
#pragma once

#include "light.h"
#include "sh.h"

namespace nr {

constexpr int kPhaseTerms = 4;  // P_1 to P_4
constexpr int kFactorTerms = 8; // the SH functions of bands 1 and 2

// A splat's GGX highlight. `Highlight` in ops/records.py has the same layout.
template <class T> struct Highlight {
    T colour[3]; // F at normal incidence, linear RGB
    T grazing;   // what F gains at grazing incidence
    T roughness; // GGX alpha is 0.01 + roughness^2
};

// The coefficients of a splat's scattering term s. `Scattering` in ops/records.py has the same layout.
template <class T> struct Scattering {
    T phase[kPhaseTerms];
    T factor[kFactorTerms]; // the SH coefficients of u
    T tint[3];
};

constexpr int kHighlightWidth = sizeof(Highlight<float>) / sizeof(float);
constexpr int kScatteringWidth = sizeof(Scattering<float>) / sizeof(float);

// The parameters of one splat's reflectance, or their gradients.
template <class T> struct Material {
    T albedo[3];
    T normal[3]; // in the world frame, of any length
    Highlight<T> highlight;
    Scattering<T> scattering;
};

// The terms of the reflectance that depend on the splat and the viewer alone, and so serve every light.
template <class T> struct ViewTerms {
    Vec3<T> to_eye;
    Direction<T> normal;
    T basis[1 + kFactorTerms]; // SH at `to_eye`
    T factor;                  // u(out)
    T cosine;                  // normal . out
    T alpha;                   // GGX's width

    // `eye_offset` runs from the splat to the camera.
    NR_FN ViewTerms(const Material<T> &material, Vec3<T> eye_offset)
        : to_eye(direction_of(eye_offset).unit),
          normal(direction_of(Vec3<T>{material.normal[0], material.normal[1], material.normal[2]})), factor{} {
        sh_basis(to_eye, 1 + kFactorTerms, basis);
        for (int k = 0; k < kFactorTerms; ++k) factor += material.scattering.factor[k] * basis[1 + k];
        cosine = dot(normal.unit, to_eye);
        alpha = 0.01f + material.highlight.roughness * material.highlight.roughness;
    }
};

// The reflectance for one light. The constructor is the forward pass, and its result is `reflectance`. The other
// members are the steps that the backward pass needs.
template <class T> struct Lobes {
    static constexpr float kCosineFloor = 0.05f;    // keeps the highlight finite where a splat is seen edge on
    static constexpr float kMinHalfSquared = 1e-4f; // keeps the half vector finite where `in` is opposite to `out`

    Vec3<T> to_light;
    T basis[1 + kFactorTerms]; // SH at `to_light`
    T factor;                  // u(in)
    T cos_between;             // in . out
    T legendre[kPhaseTerms];   // P_l(in . out)
    T gain[3];                 // 1 + s, before its clamp
    T cosine;                  // normal . in
    T inverse_half_length;     // 1 / |in + out|
    T cos_half;                // normal . half vector, clamped to [0, 1]
    T alpha2;                  // GGX alpha^2, widened by the light's spread
    T ggx_denominator;         // D = alpha2 / (pi ggx_denominator^2)
    T cos_in, cos_out;         // the magnitudes of the two cosines, plus kCosineFloor
    T smith_denominator;       // V = 0.5 / smith_denominator, which is Hammon's fit to Smith's term
    T schlick_base;            // 1 - in . half vector
    T specular;                // D V
    T reflectance[3];          // f, linear RGB

    // `unit` is the direction towards the light, and `spread` is Light::spread.
    NR_FN Lobes(const Material<T> &material, const ViewTerms<T> &view, Vec3<T> unit, float spread)
        : to_light(unit), factor{} {
        sh_basis(to_light, 1 + kFactorTerms, basis);
        for (int k = 0; k < kFactorTerms; ++k) factor += material.scattering.factor[k] * basis[1 + k];
        cos_between = dot(to_light, view.to_eye);
        const T cos_between2 = cos_between * cos_between;
        legendre[0] = cos_between;
        legendre[1] = 1.5f * cos_between2 - 0.5f;
        legendre[2] = cos_between * (2.5f * cos_between2 - 1.5f);
        legendre[3] = cos_between2 * (4.375f * cos_between2 - 3.75f) + 0.375f;
        T phase = filled<T>(1.f);
        for (int l = 0; l < kPhaseTerms; ++l) phase += material.scattering.phase[l] * legendre[l];

        cosine = dot(view.normal.unit, to_light);
        const T half_squared = at_least(2.f + 2.f * cos_between, kMinHalfSquared);
        inverse_half_length = 1.f / root(half_squared);
        cos_half = clamped((cosine + view.cosine) * inverse_half_length, 0.f, 1.f);
        alpha2 = view.alpha * view.alpha + spread;
        ggx_denominator = cos_half * cos_half * (alpha2 - 1.f) + 1.f;
        cos_in = magnitude(cosine) + kCosineFloor;
        cos_out = magnitude(view.cosine) + kCosineFloor;
        smith_denominator = 2.f * cos_in * cos_out * (1.f - view.alpha) + view.alpha * (cos_in + cos_out);
        specular = (0.5f / kPi) * alpha2 / (ggx_denominator * ggx_denominator * smith_denominator);
        schlick_base = 1.f - 0.5f * half_squared * inverse_half_length;
        const T fresnel = material.highlight.grazing * schlick_base4() * schlick_base;
        for (int c = 0; c < 3; ++c) {
            gain[c] = phase + material.scattering.tint[c] * factor * view.factor;
            reflectance[c] = material.albedo[c] * (1.f / kPi) * at_least(gain[c], 0.f) +
                             specular * (material.highlight.colour[c] + fresnel);
        }
    }

    // The fourth power, which Schlick's weight and its derivative share.
    NR_FN T schlick_base4() const { return schlick_base * schlick_base * (schlick_base * schlick_base); }

    // The sum over channels of min(1 + s, 0)^2. It gives a gradient where the clamp gives none.
    NR_FN T penalty() const {
        T sum{};
        for (int c = 0; c < 3; ++c) sum += at_most(gain[c], 0.f) * at_most(gain[c], 0.f);
        return sum;
    }

    // Given the gradients of `reflectance` [3] and of penalty(), adds the material's gradient to `v`. It writes the
    // gradient of the light's direction unless `v_to_light` is null.
    NR_FN void backward(const Material<T> &material, const ViewTerms<T> &view, const T *v_reflectance, T v_penalty,
                        Material<T> &v, Vec3<T> *v_to_light) const {
        // The colours and the scattering term. `v_product` is the gradient of u(in) u(out).
        const T schlick = schlick_base4() * schlick_base;
        const T fresnel = material.highlight.grazing * schlick;
        T v_phase{}, v_product{}, v_specular{}, v_fresnel{};
        for (int c = 0; c < 3; ++c) {
            v.albedo[c] += v_reflectance[c] * (1.f / kPi) * at_least(gain[c], 0.f);
            const T v_gain =
                gain[c] >= 0.f ? v_reflectance[c] * material.albedo[c] * (1.f / kPi) : 2.f * v_penalty * gain[c];
            v_phase += v_gain;
            v_product += v_gain * material.scattering.tint[c];
            v.scattering.tint[c] += v_gain * factor * view.factor;
            v.highlight.colour[c] += v_reflectance[c] * specular;
            v_fresnel += v_reflectance[c] * specular;
            v_specular += v_reflectance[c] * (material.highlight.colour[c] + fresnel);
        }
        for (int l = 0; l < kPhaseTerms; ++l) v.scattering.phase[l] += v_phase * legendre[l];
        for (int k = 0; k < kFactorTerms; ++k)
            v.scattering.factor[k] += v_product * (basis[1 + k] * view.factor + view.basis[1 + k] * factor);
        v.highlight.grazing += v_fresnel * schlick;

        // The roughness and the normal, through D V.
        const T v_log_specular = v_specular * specular;
        const T v_ggx_denominator = -2.f * v_log_specular / ggx_denominator;
        const T v_smith_denominator = -v_log_specular / smith_denominator;
        const T v_alpha2 = v_log_specular / alpha2 + v_ggx_denominator * cos_half * cos_half;
        const T v_alpha =
            2.f * view.alpha * v_alpha2 + v_smith_denominator * (cos_in + cos_out - 2.f * cos_in * cos_out);
        v.highlight.roughness += 2.f * material.highlight.roughness * v_alpha;
        const T v_cos_half = cos_half < 1.f ? 2.f * v_ggx_denominator * cos_half * (alpha2 - 1.f) : T{};
        const T v_cos_in = v_smith_denominator * (2.f * cos_out * (1.f - view.alpha) + view.alpha);
        const T v_cos_out = v_smith_denominator * (2.f * cos_in * (1.f - view.alpha) + view.alpha);
        const T v_cosine = v_cos_half * inverse_half_length + (cosine < 0.f ? -v_cos_in : v_cos_in);
        const T v_view_cosine = v_cos_half * inverse_half_length + (view.cosine < 0.f ? -v_cos_out : v_cos_out);
        const Vec3<T> v_normal = view.normal.backward(to_light * v_cosine + view.to_eye * v_view_cosine);
        v.normal[0] += v_normal.x;
        v.normal[1] += v_normal.y;
        v.normal[2] += v_normal.z;
        if (!v_to_light) return;

        // The light's direction, through in . out, normal . in and u(in).
        const T *phase = material.scattering.phase;
        const T cos_between2 = cos_between * cos_between;
        const T v_half_length = -v_cos_half * cos_half * inverse_half_length -
                                2.5f * v_fresnel * material.highlight.grazing * schlick_base4();
        const T v_through_half = 2.f + 2.f * cos_between > kMinHalfSquared ? v_half_length * inverse_half_length : T{};
        const T phase_slope = phase[0] + 3.f * phase[1] * cos_between + phase[2] * (7.5f * cos_between2 - 1.5f) +
                              phase[3] * cos_between * (17.5f * cos_between2 - 7.5f);
        const T v_cos_between = v_through_half + v_phase * phase_slope;
        T v_basis[kMaxSh] = {};
        for (int k = 0; k < kFactorTerms; ++k) v_basis[1 + k] = v_product * view.factor * material.scattering.factor[k];
        *v_to_light = view.to_eye * v_cos_between + view.normal.unit * v_cosine +
                      sh_basis_backward(to_light, 1 + kFactorTerms, v_basis);
    }
};

} // namespace nr

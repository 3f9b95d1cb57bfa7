// The compact reflectance of `bigs`: a diffuse term, low-rank scattering and a GGX highlight.
// ops/reference/shading.py states the formula.
#pragma once

#include "light.h"
#include "sh.h"

namespace nr {

constexpr int kPhaseTerms = 4, kFactorTerms = 8;
constexpr int kHighlightSize = 5, kScatteringSize = kPhaseTerms + kFactorTerms + 3;

template <class T> struct Material {
    T albedo[3], normal[3];
    struct {
        T rgb[3], grazing, roughness;
    } highlight;
    struct {
        T phase[kPhaseTerms], factor[kFactorTerms], rgb[3];
    } scattering;
};

// What all lights share for one primitive and one viewer.
template <class T> struct Outgoing {
    Vec3<T> to_eye;
    Direction<T> normal;
    T basis[1 + kFactorTerms], factor, cosine, alpha;

    NR_FN Outgoing(const Material<T> &material, Vec3<T> eye_offset)
        : to_eye(direction_of(eye_offset).unit),
          normal(direction_of(Vec3<T>{material.normal[0], material.normal[1], material.normal[2]})), factor{} {
        sh_basis(to_eye, 1 + kFactorTerms, basis);
        for (int k = 0; k < kFactorTerms; ++k) factor += material.scattering.factor[k] * basis[1 + k];
        cosine = dot(normal.unit, to_eye);
        alpha = 0.01f + material.highlight.roughness * material.highlight.roughness;
    }
};

template <class T> struct Lobes {
    static constexpr float kCosineFloor = 0.05f; // keeps the highlight finite where a splat is seen edge on

    Vec3<T> to_light;
    T basis[1 + kFactorTerms], factor, turn, legendre[kPhaseTerms];
    T gain[3]; // 1 + s, before its clamp
    T cosine, inverse_half, peak, width, bell, in, out, masking, edge, lobe;
    T value[3];

    NR_FN Lobes(const Material<T> &material, const Outgoing<T> &eye, Vec3<T> unit, float spread)
        : to_light(unit), factor{} {
        sh_basis(to_light, 1 + kFactorTerms, basis);
        for (int k = 0; k < kFactorTerms; ++k) factor += material.scattering.factor[k] * basis[1 + k];
        turn = dot(to_light, eye.to_eye);
        const T turn2 = turn * turn;
        legendre[0] = turn;
        legendre[1] = 1.5f * turn2 - 0.5f;
        legendre[2] = turn * (2.5f * turn2 - 1.5f);
        legendre[3] = turn2 * (4.375f * turn2 - 3.75f) + 0.375f;
        T phase = filled<T>(1.f);
        for (int l = 0; l < kPhaseTerms; ++l) phase += material.scattering.phase[l] * legendre[l];

        cosine = dot(eye.normal.unit, to_light);
        const T half2 = at_least(2.f + 2.f * turn, 1e-4f);
        inverse_half = 1.f / root(half2);
        peak = clamped((cosine + eye.cosine) * inverse_half, 0.f, 1.f);
        width = eye.alpha * eye.alpha + spread;
        bell = peak * peak * (width - 1.f) + 1.f;
        in = magnitude(cosine) + kCosineFloor;
        out = magnitude(eye.cosine) + kCosineFloor;
        masking = 2.f * in * out * (1.f - eye.alpha) + eye.alpha * (in + out);
        lobe = (0.5f / kPi) * width / (bell * bell * masking);
        edge = 1.f - 0.5f * half2 * inverse_half;
        const T fresnel = material.highlight.grazing * edge4() * edge;
        for (int c = 0; c < 3; ++c) {
            gain[c] = phase + material.scattering.rgb[c] * factor * eye.factor;
            value[c] = material.albedo[c] * (1.f / kPi) * at_least(gain[c], 0.f) +
                       lobe * (material.highlight.rgb[c] + fresnel);
        }
    }

    NR_FN T edge4() const { return edge * edge * (edge * edge); }

    NR_FN T penalty() const {
        T sum{};
        for (int c = 0; c < 3; ++c) sum += at_most(gain[c], 0.f) * at_most(gain[c], 0.f);
        return sum;
    }

    // Adds to `v`, and writes the gradient of the light's direction if `v_to_light` is not null.
    NR_FN void backward(const Material<T> &material, const Outgoing<T> &eye, const T *v_value, T v_penalty,
                        Material<T> &v, Vec3<T> *v_to_light) const {
        const T edge5 = edge4() * edge, fresnel = material.highlight.grazing * edge5;
        T v_phase{}, v_product{}, v_lobe{}, v_fresnel{};
        for (int c = 0; c < 3; ++c) {
            v.albedo[c] += v_value[c] * (1.f / kPi) * at_least(gain[c], 0.f);
            const T v_gain = gain[c] >= 0.f ? v_value[c] * material.albedo[c] * (1.f / kPi) : 2.f * v_penalty * gain[c];
            v_phase += v_gain;
            v_product += v_gain * material.scattering.rgb[c];
            v.scattering.rgb[c] += v_gain * factor * eye.factor;
            v.highlight.rgb[c] += v_value[c] * lobe;
            v_fresnel += v_value[c] * lobe;
            v_lobe += v_value[c] * (material.highlight.rgb[c] + fresnel);
        }
        for (int l = 0; l < kPhaseTerms; ++l) v.scattering.phase[l] += v_phase * legendre[l];
        for (int k = 0; k < kFactorTerms; ++k)
            v.scattering.factor[k] += v_product * (basis[1 + k] * eye.factor + eye.basis[1 + k] * factor);
        v.highlight.grazing += v_fresnel * edge5;

        const T v_log_lobe = v_lobe * lobe, v_bell = -2.f * v_log_lobe / bell, v_masking = -v_log_lobe / masking;
        const T v_width = v_log_lobe / width + v_bell * peak * peak;
        const T v_alpha = 2.f * eye.alpha * v_width + v_masking * (in + out - 2.f * in * out);
        v.highlight.roughness += 2.f * material.highlight.roughness * v_alpha;
        const T v_peak = peak < 1.f ? 2.f * v_bell * peak * (width - 1.f) : T{};
        const T v_in = v_masking * (2.f * out * (1.f - eye.alpha) + eye.alpha);
        const T v_out = v_masking * (2.f * in * (1.f - eye.alpha) + eye.alpha);
        const T v_cosine = v_peak * inverse_half + (cosine < 0.f ? -v_in : v_in);
        const T v_eye_cosine = v_peak * inverse_half + (eye.cosine < 0.f ? -v_out : v_out);
        const Vec3<T> v_normal = eye.normal.backward(to_light * v_cosine + eye.to_eye * v_eye_cosine);
        v.normal[0] += v_normal.x, v.normal[1] += v_normal.y, v.normal[2] += v_normal.z;
        if (!v_to_light) return;

        const T *a = material.scattering.phase, turn2 = turn * turn;
        const T v_half = -v_peak * peak * inverse_half - 2.5f * v_fresnel * material.highlight.grazing * edge4();
        const T v_turn =
            (2.f + 2.f * turn > 1e-4f ? v_half * inverse_half : T{}) +
            v_phase * (a[0] + 3.f * a[1] * turn + a[2] * (7.5f * turn2 - 1.5f) + a[3] * turn * (17.5f * turn2 - 7.5f));
        T v_basis[kMaxSh] = {};
        for (int k = 0; k < kFactorTerms; ++k) v_basis[1 + k] = v_product * eye.factor * material.scattering.factor[k];
        *v_to_light =
            eye.to_eye * v_turn + eye.normal.unit * v_cosine + sh_basis_backward(to_light, 1 + kFactorTerms, v_basis);
    }
};

} // namespace nr

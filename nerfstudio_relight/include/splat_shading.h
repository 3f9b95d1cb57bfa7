// The part of BiGS's deferred shading that is worked out for each splat. ops/reference/deferred.py states the formulas.
#pragma once

#include "highlight.h"
#include "light.h"
#include "sh.h"

namespace nr {

constexpr int kDegree2Functions = 9, kLegendreTerms = 4;

// A splat's stored parameters, or their gradients. `SplatMaterials` in ops/records.py describes each.
template <class T> struct StoredMaterial {
    T albedo[3], normal[3];
    struct {
        T constant, band2[5];
    } direct;
    struct {
        T specular[3], roughness, anisotropy[2];
    } highlight;
    struct {
        T phase[kLegendreTerms], translucency[3];
    } scattering;
    struct {
        T leak, share;
    } shadowing;
    T indirect[kDegree2Functions];
};

// What a splat adds to the G-buffer for one light. All but `radiance` is multiplied by its surface share.
template <class T> struct ShadingChannels {
    T radiance[3]; // finished: the pixel's shadow does not apply
    T diffuse[3];  // radiance before the pixel's shadow
    T visibility;  // the light's transmittance to the splat's centre
    T normal[3], specular[3], roughness, anisotropy[2];
};

// The depth at the image point (x, y) is (depth + slope[0] x + slope[1] y) / share.
template <class T> struct DepthChannels {
    T share, depth, slope[2];
};

constexpr int kShadingChannels = 16, kDepthChannels = 4, kGbufferChannels = kShadingChannels + kDepthChannels;

template <class T> NR_FN T sigmoid(T logit) { return 1.f / (1.f + exponential(at_most(-logit, 80.f))); }

// One splat as one viewer sees it: its activated parameters, and its indirect light.
template <class T> struct SeenSplat {
    static constexpr float kMinIndirectAlbedo = 0.02f;

    T albedo[3], translucency[3], specular[3], roughness, leak, share;
    Direction<T> normal;
    Vec3<T> to_eye;
    T basis[kDegree2Functions], cos_out, indirect_gain;

    NR_FN SeenSplat(const StoredMaterial<T> &stored, Vec3<T> eye_offset)
        : roughness(sigmoid(stored.highlight.roughness)), leak(sigmoid(stored.shadowing.leak)),
          share(sigmoid(stored.shadowing.share)),
          normal(direction_of(Vec3<T>{stored.normal[0], stored.normal[1], stored.normal[2]})),
          to_eye(direction_of(eye_offset).unit), cos_out(dot(normal.unit, to_eye)) {
        for (int c = 0; c < 3; ++c) {
            albedo[c] = sigmoid(stored.albedo[c]);
            translucency[c] = sigmoid(stored.scattering.translucency[c]);
            specular[c] = sigmoid(stored.highlight.specular[c]);
        }
        sh_basis(to_eye, kDegree2Functions, basis);
        indirect_gain = filled<T>(1.f);
        for (int k = 0; k < kDegree2Functions; ++k) indirect_gain += stored.indirect[k] * basis[k];
    }

    NR_FN T indirect_albedo(int channel) const { return albedo[channel] + specular[channel] + kMinIndirectAlbedo; }

    // The radiance sent to the eye for each unit of the probes' light.
    NR_FN T indirect_reflectance(int channel) const { return indirect_albedo(channel) * at_least(indirect_gain, 0.f); }

    NR_FN Microfacets<T> microfacets(const StoredMaterial<T> &stored) const {
        const T *anisotropy = stored.highlight.anisotropy;
        return {normal.unit,
                {share * specular[0], share * specular[1], share * specular[2]},
                share,
                roughness,
                {anisotropy[0], anisotropy[1]}};
    }
};

// Diffuse reflection and transmission. `value` is the radiance for unit irradiance, before any shadow.
template <class T> struct DiffuseLobes {
    static constexpr float kCrossingRate = 8.f; // how quickly transmission sets in as the eye crosses the surface

    T basis[kDegree2Functions], legendre[kLegendreTerms];
    T transfer, phase, reflected, transmitted, value[3];

    NR_FN DiffuseLobes(const StoredMaterial<T> &stored, const SeenSplat<T> &splat, Vec3<T> to_light) {
        sh_basis(to_light, kDegree2Functions, basis);
        transfer =
            stored.direct.constant + dot(Vec3<T>{stored.normal[0], stored.normal[1], stored.normal[2]}, to_light);
        for (int k = 0; k < 5; ++k) transfer += stored.direct.band2[k] * basis[4 + k];

        const T cosine = dot(to_light, splat.to_eye);
        const T squared = cosine * cosine;
        legendre[0] = cosine;
        legendre[1] = 1.5f * squared - 0.5f;
        legendre[2] = cosine * (2.5f * squared - 1.5f);
        legendre[3] = squared * (4.375f * squared - 3.75f) + 0.375f;
        phase = filled<T>(1.f);
        for (int l = 0; l < kLegendreTerms; ++l) phase += stored.scattering.phase[l] * legendre[l];

        const T cos_in = dot(splat.normal.unit, to_light);
        reflected = (1.f / kPi) * at_least(transfer, 0.f) * at_least(phase, 0.f);
        transmitted = (1.f / kPi) * magnitude(cos_in) * clamped(-kCrossingRate * cos_in * splat.cos_out, 0.f, 1.f);
        for (int c = 0; c < 3; ++c) value[c] = reflected * splat.albedo[c] + transmitted * splat.translucency[c];
    }
};

// One splat under one light. Construction is the forward pass.
template <class T> struct LitSplat {
    SeenSplat<T> splat;
    IncidentLight<T> incident;
    DiffuseLobes<T> lobes;
    T visibility, diffuse[3];
    T pixel_part, splat_part; // the parts of `diffuse` that are left for the pixel to shadow, and that are final

    NR_FN LitSplat(const StoredMaterial<T> &stored, Vec3<T> point, Vec3<T> eye, const Light &light, T visibility)
        : splat(stored, eye - point), incident(light, point), lobes(stored, splat, incident.to_light.unit),
          visibility(visibility) {
        for (int c = 0; c < 3; ++c) diffuse[c] = incident.irradiance(light, c) * lobes.value[c];
        pixel_part = (1.f - splat.leak) * splat.share;
        splat_part = splat.leak + (1.f - splat.leak) * (1.f - splat.share) * visibility;
    }

    // `bounce` is the probes' light at the splat.
    NR_FN ShadingChannels<T> channels(const StoredMaterial<T> &stored, const T *bounce) const {
        ShadingChannels<T> out;
        const T share = splat.share;
        const T normal[3] = {splat.normal.unit.x, splat.normal.unit.y, splat.normal.unit.z};
        for (int c = 0; c < 3; ++c) {
            out.radiance[c] = splat_part * diffuse[c] + bounce[c] * splat.indirect_reflectance(c);
            out.diffuse[c] = pixel_part * diffuse[c];
            out.normal[c] = share * normal[c];
            out.specular[c] = share * splat.specular[c];
        }
        out.visibility = share * visibility;
        out.roughness = share * splat.roughness;
        for (int k = 0; k < 2; ++k) out.anisotropy[k] = share * stored.highlight.anisotropy[k];
        return out;
    }

    struct Gradients {
        StoredMaterial<T> stored;
        T bounce[3], visibility;
        Vec3<T> to_light;
        T irradiance[3];
    };

    // `v_share` is what the depth channels add to the gradient of the surface share.
    NR_FN Gradients backward(const StoredMaterial<T> &stored, const Light &light, const T *bounce,
                             const ShadingChannels<T> &v_out, T v_share) const {
        const auto through_sigmoid = [](T v, T value) { return v * value * (1.f - value); };
        const T share = splat.share, leak = splat.leak;
        Gradients v;
        T v_splat_part{}, v_pixel_part{}, v_reflected{}, v_indirect_gain{};
        for (int c = 0; c < 3; ++c) {
            const T v_diffuse = splat_part * v_out.radiance[c] + pixel_part * v_out.diffuse[c];
            const T v_value = v_diffuse * incident.irradiance(light, c);
            const T v_indirect = v_out.radiance[c] * bounce[c];
            const T v_indirect_albedo = v_indirect * at_least(splat.indirect_gain, 0.f);
            v_splat_part += v_out.radiance[c] * diffuse[c];
            v_pixel_part += v_out.diffuse[c] * diffuse[c];
            v_reflected += v_value * splat.albedo[c];
            v_indirect_gain += v_indirect * splat.indirect_albedo(c);
            v_share += v_out.specular[c] * splat.specular[c];
            v.irradiance[c] = v_diffuse * lobes.value[c];
            v.bounce[c] = v_out.radiance[c] * splat.indirect_reflectance(c);
            v.stored.albedo[c] = through_sigmoid(v_value * lobes.reflected + v_indirect_albedo, splat.albedo[c]);
            v.stored.scattering.translucency[c] = through_sigmoid(v_value * lobes.transmitted, splat.translucency[c]);
            v.stored.highlight.specular[c] =
                through_sigmoid(share * v_out.specular[c] + v_indirect_albedo, splat.specular[c]);
        }
        v_indirect_gain = splat.indirect_gain >= 0.f ? v_indirect_gain : T{};
        for (int k = 0; k < kDegree2Functions; ++k) v.stored.indirect[k] = v_indirect_gain * splat.basis[k];

        const T v_product = (lobes.transfer >= 0.f) & (lobes.phase >= 0.f) ? (1.f / kPi) * v_reflected : T{};
        const T v_transfer = v_product * lobes.phase;
        v.stored.direct.constant = v_transfer;
        for (int k = 0; k < 5; ++k) v.stored.direct.band2[k] = v_transfer * lobes.basis[4 + k];
        for (int l = 0; l < kLegendreTerms; ++l)
            v.stored.scattering.phase[l] = v_product * lobes.transfer * lobes.legendre[l];
        v.to_light = Vec3<T>{stored.normal[0], stored.normal[1], stored.normal[2]} * v_transfer;

        const Vec3<T> v_normal_channels{v_out.normal[0], v_out.normal[1], v_out.normal[2]};
        const Vec3<T> v_normal = splat.normal.backward(v_normal_channels * share) + incident.to_light.unit * v_transfer;
        v.stored.normal[0] = v_normal.x;
        v.stored.normal[1] = v_normal.y;
        v.stored.normal[2] = v_normal.z;
        v.stored.highlight.roughness = through_sigmoid(share * v_out.roughness, splat.roughness);
        for (int k = 0; k < 2; ++k) {
            v.stored.highlight.anisotropy[k] = share * v_out.anisotropy[k];
            v_share += v_out.anisotropy[k] * stored.highlight.anisotropy[k];
        }

        v_share += dot(v_normal_channels, splat.normal.unit) + v_out.roughness * splat.roughness;
        v_share += v_out.visibility * visibility + (1.f - leak) * (v_pixel_part - v_splat_part * visibility);
        const T v_leak = v_splat_part * (1.f - (1.f - share) * visibility) - v_pixel_part * share;
        v.stored.shadowing.share = through_sigmoid(v_share, share);
        v.stored.shadowing.leak = through_sigmoid(v_leak, leak);
        v.visibility = share * v_out.visibility + v_splat_part * (1.f - leak) * (1.f - share);
        return v;
    }
};

} // namespace nr

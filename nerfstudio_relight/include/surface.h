// PRTGS's shading of a splat that has a normal and a Disney material. The twins are in ops/reference/surface.py.
#pragma once

#include "light.h"
#include "sh.h"

namespace nr {

constexpr float kMinGgxAlpha = 0.004f;
constexpr float kDielectricF0 = 0.04f; // a non-metal's reflectance at normal incidence
constexpr int kOcclusionBands = 4;     // the SH bands of a splat's occlusion
constexpr int kOcclusionFunctions = kOcclusionBands * kOcclusionBands;

// The tables of the split-sum approximation for one environment map.
struct SkyTables {
    const float *prefiltered; // [levels, side, side, 3]: an octahedral map, blurred for each roughness from 0 to 1
    const float *to_map;      // [3, 3]: a world direction, as a row, times this is in the map's frame
    const float *responses;   // [response_side, response_side, 2]: a scale and a bias of F0, by roughness and cosine
    int levels, side, response_side;
};

// Where a coordinate in [-1, 1] falls on an axis of `size` entries, whose first and last are at -1 and 1.
template <class T> struct TableCoordinate {
    T index;    // the entry before it, a whole number
    T fraction; // how far it is towards the next entry

    NR_FN TableCoordinate(T coordinate, int size) {
        const T x = clamped((coordinate + 1.f) * (0.5f * (size - 1)), 0.f, size - 1.f);
        index = at_most(truncated(x), size - 2.f);
        fraction = x - index;
    }
};

// Adds `weight` times a bilinear lookup to `out` [Channels]. The image is [side, side, Channels], and starts at row
// `first_row` of `table`.
template <int Channels, class T>
NR_FN void add_bilinear(const float *table, int side, T first_row, TableCoordinate<T> x, TableCoordinate<T> y, T weight,
                        T *out) {
    const T corner = ((first_row + y.index) * float(side) + x.index) * float(Channels);
    for (int row = 0; row < 2; ++row) {
        T pair[2 * Channels];
        gather<2 * Channels>(table + row * side * Channels, corner, pair);
        const T row_weight = weight * (row ? y.fraction : 1.f - y.fraction);
        for (int c = 0; c < Channels; ++c)
            out[c] += row_weight * (pair[c] + x.fraction * (pair[Channels + c] - pair[c]));
    }
}

// One splat as one viewer sees it, in the world frame. Colours are linear RGB.
template <class T> struct Surface {
    Vec3<T> mean;
    Vec3<T> normal, to_eye; // of unit length
    T albedo[3];
    T roughness; // GGX alpha is its square
    T metallic;

    // Channel c of F0, the specular reflectance at normal incidence.
    NR_FN T specular_colour(int c) const { return kDielectricF0 + (albedo[c] - kDielectricF0) * metallic; }

    // How far Fresnel's reflectance has risen towards 1.
    static NR_FN T schlick_weight(T cosine) {
        const T base = 1.f - clamped(cosine, 0.f, 1.f);
        return base * base * base * base * base;
    }

    // Burley's diffuse term over Lambert's.
    NR_FN T burley_factor(T cos_in, T cos_out, T cos_between) const {
        const T grazing_in = schlick_weight(cos_in);
        const T grazing_out = schlick_weight(cos_out);
        const T retro = roughness * (1.f + cos_between);
        const T smooth = (1.f - 0.5f * grazing_in) * (1.f - 0.5f * grazing_out);
        return smooth + retro * (grazing_in + grazing_out + grazing_in * grazing_out * (retro - 1.f));
    }

    // Adds irradiance * visibility * cosine * BRDF to `radiance` [3]. The BRDF is Lambert's or Burley's plus GGX, with
    // Smith's masking and Schlick's Fresnel term.
    NR_FN void add_lamp(const Light &light, T visibility, bool burley, T *radiance) const {
        const IncidentLight<T> incident(light, mean);
        const Vec3<T> to_light = incident.to_light.unit;
        const T cos_in = dot(normal, to_light);
        const T cos_out = dot(normal, to_eye);
        const T alpha = at_least(roughness * roughness, kMinGgxAlpha);
        const T alpha2 = alpha * alpha + light.spread;
        const T half_length = root(at_least(2.f + 2.f * dot(to_light, to_eye), 1e-6f));
        const T cos_half = clamped((cos_in + cos_out) / half_length, 0.f, 1.f);
        const T ggx_denominator = cos_half * cos_half * (alpha2 - 1.f) + 1.f;
        const auto smith_denominator = [&](T cosine) {
            return cosine + root(alpha2 + (1.f - alpha2) * cosine * cosine);
        };
        // D G / (4 cos_in cos_out)
        const T specular =
            alpha2 / (kPi * ggx_denominator * ggx_denominator * smith_denominator(at_least(cos_in, 0.f)) *
                      smith_denominator(at_least(cos_out, 0.f)));
        const T schlick = schlick_weight(0.5f * half_length);
        const T diffuse_factor = burley ? burley_factor(cos_in, cos_out, dot(to_light, to_eye)) : filled<T>(1.f);
        for (int c = 0; c < 3; ++c) {
            const T diffuse = albedo[c] * (1.f - metallic) * diffuse_factor * (1.f / kPi);
            const T fresnel = specular_colour(c) * (1.f - schlick) + schlick;
            const T brdf = diffuse + specular * fresnel;
            radiance[c] += incident.irradiance(light, c) * visibility * at_least(cos_in, 0.f) * brdf;
        }
    }

    // The glossy lobe's dominant direction, which turns from the mirror direction to the normal as roughness grows.
    NR_FN Vec3<T> lobe_axis() const {
        const T cos_out = magnitude(dot(normal, to_eye));
        const T alpha = roughness * roughness;
        const T mirror_weight = (1.f - alpha) * (root(at_least(1.f - alpha, 1e-6f)) + alpha);
        return direction_of(normal + (normal * (2.f * cos_out - 1.f) - to_eye) * mirror_weight).unit;
    }

    // Adds the map's mean radiance within the lobe around `dominant` to `light` [3]: the first sum of the split sum.
    NR_FN void add_lobe_light(const SkyTables &tables, Vec3<T> dominant, T *light) const {
        // The octahedral map has +z in the middle and the lower hemisphere in the corners.
        const float *to_map = tables.to_map;
        const auto in_map_frame = [&](int k) {
            return dominant.x * to_map[k] + dominant.y * to_map[3 + k] + dominant.z * to_map[6 + k];
        };
        const T x = in_map_frame(0);
        const T y = in_map_frame(1);
        const T z = in_map_frame(2);
        const T inverse_l1_norm = 1.f / at_least(magnitude(x) + magnitude(y) + magnitude(z), 1e-12f);
        const auto octahedral = [&](T along, T across) {
            const T folded = 1.f - magnitude(across) * inverse_l1_norm;
            const T upper = along * inverse_l1_norm;
            const T lower = along >= 0.f ? folded : -folded;
            return TableCoordinate<T>(z >= 0.f ? upper : lower, tables.side);
        };
        const TableCoordinate<T> column = octahedral(x, y);
        const TableCoordinate<T> row = octahedral(y, x);
        const TableCoordinate<T> level(2.f * roughness - 1.f, tables.levels);
        add_bilinear<3>(tables.prefiltered, tables.side, level.index * float(tables.side), column, row,
                        1.f - level.fraction, light);
        add_bilinear<3>(tables.prefiltered, tables.side, (level.index + 1.f) * float(tables.side), column, row,
                        level.fraction, light);
    }

    // Adds the scale on F0 and the bias that give the lobe's energy to `response` [2]: the second sum.
    NR_FN void add_lobe_response(const float *responses, int side, T *response) const {
        const T cos_out = magnitude(dot(normal, to_eye));
        add_bilinear<2>(responses, side, T{}, TableCoordinate<T>(2.f * cos_out - 1.f, side),
                        TableCoordinate<T>(2.f * roughness - 1.f, side), filled<T>(1.f), response);
    }

    // The share of the lobe that is blocked, over the share that is above the horizon. Both are blurred alike.
    // `occlusion` [kOcclusionFunctions] is SH of the share of light that other splats block.
    NR_FN T blocked_share(Vec3<T> dominant, const T *occlusion) const {
        const T alpha = roughness * roughness;
        T basis[kMaxSh];
        T blocked{};
        T attenuation[kOcclusionBands];
        sh_basis(dominant, kOcclusionFunctions, basis);
        for (int band = 0; band < kOcclusionBands; ++band) {
            attenuation[band] = exponential(alpha * alpha * float(-band * band));
            for (int k = band * band; k < (band + 1) * (band + 1); ++k)
                blocked += occlusion[k] * basis[k] * attenuation[band];
        }
        const T cosine = dot(dominant, normal);
        const T above_horizon =
            0.5f + 0.75f * attenuation[1] * cosine - 7.f / 32 * attenuation[3] * cosine * (5.f * cosine * cosine - 3.f);
        return clamped(blocked / at_least(above_horizon, 0.1f), 0.f, 1.f);
    }

    // Multiplies `light` [3], the mean radiance within the lobe, by the lobe's energy.
    NR_FN void reflect_lobe_light(const SkyTables &tables, T *light) const {
        T response[2] = {};
        add_lobe_response(tables.responses, tables.response_side, response);
        for (int c = 0; c < 3; ++c) light[c] *= specular_colour(c) * response[0] + response[1];
    }
};

} // namespace nr

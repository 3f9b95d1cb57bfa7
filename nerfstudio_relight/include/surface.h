// Shading of a splat that has a normal and a Disney material. ops/reference/surface.py states the formulas.
#pragma once

#include "light.h"
#include "sh.h"

namespace nr {

constexpr float kMinGgxAlpha = 0.004f;

struct SkyTables {
    const float *prefiltered, *to_map, *responses;
    int levels, side, response_side;
};

// A place in [-1, 1] on one axis of a table: the entry before it, and how far it is towards the next.
template <class T> struct Between {
    T first, share;
    NR_FN Between(T place, int size) {
        const T x = clamped((place + 1.f) * (0.5f * (size - 1)), 0.f, size - 1.f);
        first = at_most(truncated(x), size - 2.f), share = x - first;
    }
};

template <int Channels, class T>
NR_FN void add_bilinear(const float *table, int side, T start, Between<T> x, Between<T> y, T weight, T *out) {
    const T corner = ((start + y.first) * float(side) + x.first) * float(Channels);
    for (int row = 0; row < 2; ++row) {
        T pair[2 * Channels];
        gather<2 * Channels>(table + row * side * Channels, corner, pair);
        const T share = weight * (row ? y.share : 1.f - y.share);
        for (int c = 0; c < Channels; ++c) out[c] += share * (pair[c] + x.share * (pair[Channels + c] - pair[c]));
    }
}

template <class T> struct Surface {
    Vec3<T> mean, normal, to_eye;
    T albedo[3], roughness, metallic;

    NR_FN T specular_colour(int c) const { return 0.04f + (albedo[c] - 0.04f) * metallic; }

    NR_FN void add_lamp(const Light &light, T shadow, T *radiance) const {
        const Arrival<T> arrival(light, mean);
        const Vec3<T> to_light = arrival.to_light.unit;
        const T cos_in = dot(normal, to_light), cos_out = dot(normal, to_eye);
        const T alpha = at_least(roughness * roughness, kMinGgxAlpha), width = alpha * alpha + light.spread;
        const T half_length = root(at_least(2.f + 2.f * dot(to_light, to_eye), 1e-6f));
        const T peak = clamped((cos_in + cos_out) / half_length, 0.f, 1.f), falloff = peak * peak * (width - 1.f) + 1.f;
        const auto masking = [&](T c) { return c + root(width + (1.f - width) * c * c); };
        const T lobe =
            width / (kPi * falloff * falloff * masking(at_least(cos_in, 0.f)) * masking(at_least(cos_out, 0.f)));
        const T edge = 1.f - 0.5f * half_length, grazing = edge * edge * edge * edge * edge;
        for (int c = 0; c < 3; ++c) {
            const T brdf =
                albedo[c] * (1.f - metallic) * (1.f / kPi) + lobe * (specular_colour(c) * (1.f - grazing) + grazing);
            radiance[c] += arrival.irradiance(light, c) * shadow * at_least(cos_in, 0.f) * brdf;
        }
    }

    NR_FN void sky(const SkyTables &tables, const T *blocked, const T *bounced, T *radiance) const {
        const T cos_out = magnitude(dot(normal, to_eye)), alpha = roughness * roughness;
        const T lean = (1.f - alpha) * (root(at_least(1.f - alpha, 1e-6f)) + alpha), level = 2.f * roughness - 1.f;
        const Vec3<T> axis = direction_of(normal + (normal * (2.f * cos_out - 1.f) - to_eye) * lean).unit;

        const float *m = tables.to_map;
        const auto turned = [&](int k) { return axis.x * m[k] + axis.y * m[3 + k] + axis.z * m[6 + k]; };
        const T x = turned(0), y = turned(1), z = turned(2);
        const T shrink = 1.f / at_least(magnitude(x) + magnitude(y) + magnitude(z), 1e-12f);
        const auto unfolded = [&](T own, T other) {
            const T outer = 1.f - magnitude(other) * shrink;
            return Between<T>(z >= 0.f ? own * shrink : own >= 0.f ? outer : -outer, tables.side);
        };
        const Between<T> across = unfolded(x, y), down = unfolded(y, x), blur(level, tables.levels);
        T light[3] = {}, response[2] = {};
        add_bilinear<3>(tables.prefiltered, tables.side, blur.first * float(tables.side), across, down,
                        1.f - blur.share, light);
        add_bilinear<3>(tables.prefiltered, tables.side, (blur.first + 1.f) * float(tables.side), across, down,
                        blur.share, light);
        const int side = tables.response_side;
        add_bilinear<2>(tables.responses, side, T{}, Between<T>(2.f * cos_out - 1.f, side), Between<T>(level, side),
                        filled<T>(1.f), response);

        T basis[kMaxSh], stopped{}, fades[4];
        sh_basis(axis, 16, basis);
        for (int band = 0; band < 4; ++band) {
            fades[band] = exponential(alpha * alpha * float(-band * band));
            for (int k = band * band; k < (band + 1) * (band + 1); ++k) stopped += blocked[k] * basis[k] * fades[band];
        }
        const T rise = dot(axis, normal);
        const T above = 0.5f + 0.75f * fades[1] * rise - 7.f / 32 * fades[3] * rise * (5.f * rise * rise - 3.f);
        const T share = clamped(stopped / at_least(above, 0.1f), 0.f, 1.f);
        for (int c = 0; c < 3; ++c)
            radiance[c] =
                (specular_colour(c) * response[0] + response[1]) * (light[c] + share * (bounced[c] - light[c]));
    }
};

} // namespace nr

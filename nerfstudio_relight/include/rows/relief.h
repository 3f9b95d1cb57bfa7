// The shading of a relief, with one pixel in each lane or thread. ops/reference/relief.py states the formulas.
#pragma once

#include "../bilinear.h"
#include "../light.h"

using namespace nr;

namespace {
namespace relief {

constexpr int kMaterials = 8;
constexpr int kWideCodes = 8;
constexpr int kNarrowCodes = 20;
constexpr int kResiduals = 4;
constexpr int kResponseFields = 6;
constexpr int kResponseColumns = kResponseFields + (kWideCodes + kNarrowCodes) * kResiduals;
constexpr int kFeatures = 16;
constexpr int kFirstWidth = 24;
constexpr int kSecondWidth = 16;
constexpr float kBlack = 0.003f;

#ifdef NR_LANES
#define NR_KEEP_LOOP _Pragma("GCC unroll 2") // keeps the layers small in the instruction cache
NR_FN Floats read_bytes(Rows rows, const uint8_t *vector) {
    const uint8_t *from = vector + rows.first;
    Ints whole{};
    if (rows.count < kLanes) {
        for (int i = 0; i < rows.count; ++i) whole[i] = from[i];
    } else {
#if NR_LANES == 16
        whole = (Ints)_mm512_maskz_cvtepu8_epi32(0xffff, _mm_loadu_si128(reinterpret_cast<const __m128i *>(from)));
#elif NR_LANES == 8
        whole = (Ints)_mm256_cvtepu8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i *>(from)));
#else
        for (int i = 0; i < kLanes; ++i) whole[i] = from[i];
#endif
    }
    return __builtin_convertvector(whole, Floats);
}
NR_FN Floats logarithm(Floats a) { return 0.69314718f * nr::log2(a); }
#else
#define NR_KEEP_LOOP
NR_FN float read_bytes(Rows rows, const uint8_t *vector) { return rows.read(vector); }
NR_FN float logarithm(float a) { return logf(a); }
#endif

// The records of the same names in ops/reference/relief.py.
struct Materials {
    Floats tilt_x, tilt_y, shadow_bias, sharpness, first_lobe, second_lobe, diffuse, ambient;
};
struct Lobes {
    float softness, first_sharpness, second_sharpness, first_peak, second_peak;
};
struct LightResponse {
    Vec3<Floats> turn;
    Floats gain, shadow_bias, elevation;
};
struct Base {
    Floats shade, cosine, half_cosine, visibility, gloss, occlusion;
};

// The one row of responses that all pixels share under a distant light.
struct SharedRow {
    const float *row;
    NR_FN void read_four(int column, Floats *out) const {
        for (int k = 0; k < 4; ++k) out[k] = filled<Floats>(row[column + k]);
    }
};

// Each pixel's own row, under a light that is near.
struct OwnRow {
    const float *table;
    Floats start;
    NR_FN void read_four(int column, Floats *out) const { gather_four(table + column, start, out); }
};

// Reads the light's response, and sums these pixels' codes into `residuals` [4].
template <class Row>
NR_FN LightResponse respond(const Row &row, Rows rows, const uint8_t *codes, int64_t count, Floats *residuals) {
    const auto add = [&](int code, Floats level) {
        Floats basis[kResiduals];
        row.read_four(kResponseFields + code * kResiduals, basis);
        const Floats value = level * magnitude(level);
        for (int k = 0; k < kResiduals; ++k) residuals[k] += value * basis[k];
    };
    for (int code = 0; code < kWideCodes; ++code) add(code, read_bytes(rows, codes + code * count) - 128.f);
    for (int pair = 0; pair < kNarrowCodes / 2; ++pair) {
        const Floats both = read_bytes(rows, codes + (kWideCodes + pair) * count);
        const Floats high = truncated(both * (1.f / 16));
        add(kWideCodes + 2 * pair, high - 8.f);
        add(kWideCodes + 2 * pair + 1, both - 16.f * high - 8.f);
    }
    Floats fields[8];
    row.read_four(0, fields);
    row.read_four(4, fields + 4);
    return {{fields[0], fields[1], fields[2]}, fields[3], fields[4], fields[5]};
}

NR_FN Materials read_materials(Rows rows, const uint8_t *bytes, int64_t count) {
    Floats m[kMaterials];
    for (int k = 0; k < kMaterials; ++k) m[k] = (read_bytes(rows, bytes + k * count) - 128.f) * (1.f / 127);
    return {m[0], m[1], m[2], m[3], m[4], m[5], m[6], m[7]};
}

// Three planes of `count` floats.
NR_FN Vec3<Floats> read_planes(Rows rows, const float *planes, int64_t count) {
    return {rows.read(planes), rows.read(planes + count), rows.read(planes + 2 * count)};
}

NR_FN Base base_shading(Vec3<Floats> normal, Floats grey_albedo, const Materials &material, Vec3<Floats> direction,
                        Floats horizon_slope, const LightResponse &response, const Lobes &lobes) {
    const Vec3<Floats> to_light = direction_of(direction + response.turn).unit;
    const Vec3<Floats> half_vector = direction_of(Vec3<Floats>{to_light.x, to_light.y, to_light.z + 1.f}).unit;
    const Vec3<Floats> tilted{0.5f * normal.x + 0.8f * material.tilt_x, 0.5f * normal.y + 0.8f * material.tilt_y,
                              filled<Floats>(1.f)};
    Base base;
    base.cosine = dot(normal, to_light);
    base.half_cosine = dot(direction_of(tilted).unit, half_vector);

    const Floats run = root(direction.x * direction.x + direction.y * direction.y);
    base.occlusion = (horizon_slope * run - direction.z) / root(1.f + horizon_slope * horizon_slope);
    const Floats clearance = response.shadow_bias + 0.2f * material.shadow_bias - base.occlusion;
    base.visibility = 1.f / (1.f + exponential(at_most(clearance * (-1.f / lobes.softness), 60.f)));

    const Floats off_peak = (1.f - base.half_cosine * base.half_cosine) * exponential(3.f * material.sharpness);
    const Floats first = 1.f + off_peak * lobes.first_sharpness;
    const Floats second = 1.f + off_peak * lobes.second_sharpness;
    base.gloss = lobes.first_peak * exponential(6.f * material.first_lobe - 1.5f) / (first * first) +
                 lobes.second_peak * exponential(4.f * material.second_lobe - 2.f) / (second * second);
    const Floats saturated_gloss = base.gloss / (1.f + 0.3f * grey_albedo * base.gloss);

    const Floats direct = saturated_gloss + exponential(2.f * material.diffuse) * at_least(base.cosine, 0.f);
    const Floats ambient = exponential(4.f * material.ambient - 3.f) * at_least(0.3f + to_light.z, 0.f);
    base.shade = response.gain * (ambient + base.visibility * direct);
    return base;
}

// One layer, whose weights [Inputs, Outputs] are followed by its biases. A few sums at a time stay in registers.
template <int Inputs, int Outputs, bool Rectified>
NR_FN void layer(const float *weights, const Floats *in, Floats *out) {
    constexpr int kAtOnce = Outputs % 12 == 0 ? 12 : Outputs < 8 ? Outputs : 8;
    for (int first = 0; first < Outputs; first += kAtOnce) {
        Floats sums[kAtOnce];
        for (int k = 0; k < kAtOnce; ++k) sums[k] = filled<Floats>(weights[Inputs * Outputs + first + k]);
        NR_KEEP_LOOP
        for (int i = 0; i < Inputs; ++i)
            for (int k = 0; k < kAtOnce; ++k) sums[k] += in[i] * weights[i * Outputs + first + k];
        for (int k = 0; k < kAtOnce; ++k) out[first + k] = Rectified ? at_least(sums[k], 0.f) : sums[k];
    }
}

// The weights of the base and of the residual.
struct Blend {
    Floats base, residual;
};

NR_FN Blend decode(const Base &base, Floats grey_albedo, const Materials &material, const Floats *residuals,
                   Floats elevation, const float *decoder) {
    const Floats grey = root(grey_albedo * base.shade + kBlack);
    const Floats inverse_grey = 1.f / grey;
    const Floats grey_residual = (residuals[0] + residuals[1] + residuals[2]) * (1.f / 3);
    const Floats features[kFeatures] = {logarithm(grey) + 1.f,
                                        4.f * grey_residual * inverse_grey,
                                        10.f * grey_residual,
                                        4.f * residuals[3] * inverse_grey,
                                        base.cosine,
                                        3.f * root(1.001f - base.half_cosine),
                                        base.visibility,
                                        0.5f * logarithm(base.gloss + 0.02f),
                                        clamped(4.f * base.occlusion, -2.f, 2.f),
                                        elevation,
                                        3.f * material.sharpness,
                                        3.f * material.first_lobe,
                                        3.f * material.second_lobe,
                                        3.f * material.diffuse,
                                        3.f * material.ambient,
                                        0.5f * logarithm(grey_albedo + kBlack) + 1.f};
    const float *second_weights = decoder + (kFeatures + 1) * kFirstWidth;
    const float *last_weights = second_weights + (kFirstWidth + 1) * kSecondWidth;
    Floats first[kFirstWidth];
    Floats second[kSecondWidth];
    Floats out[3];
    layer<kFeatures, kFirstWidth, true>(decoder, features, first);
    layer<kFirstWidth, kSecondWidth, true>(second_weights, first, second);
    layer<kSecondWidth, 3, false>(last_weights, second, out);
    return {1.f + out[0] + 0.1f * out[2] * inverse_grey, 1.f + out[1]};
}

} // namespace relief
} // namespace

// Shades pixels under one light. `shade_relief` in ops/relief.py describes the arguments.
//   In:  positions, normals and albedo [3, count]; pixel_bytes [26, count]; light_row, one Light; horizon_slopes
//        [height, width] and two spare floats; responses [side, side, 118]; lobe_fields, one Lobes; decoder.
//   Out: radiance [count, 3]; visibility [count].
NR_API void nr_shade_relief(int64_t count, const float *positions, const float *normals, const float *albedo,
                            const uint8_t *pixel_bytes, const float *light_row, const float *horizon_slopes,
                            const float *responses, const float *lobe_fields, const float *decoder, int height,
                            int width, int side, float *radiance, float *visibility) {
    const Light *light = reinterpret_cast<const Light *>(light_row);
    const relief::Lobes *lobes = reinterpret_cast<const relief::Lobes *>(lobe_fields);
    const uint8_t *codes = pixel_bytes + relief::kMaterials * count;
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            const Vec3<Floats> position = relief::read_planes(rows, positions, count);
            const IncidentLight<Floats> incident(*light, position);
            const Floats horizon_slope = sample_grid(horizon_slopes, height, width, position.x, -position.y);

            Floats residuals[relief::kResiduals] = {};
            relief::LightResponse response;
            if (side == 1) {
                response = relief::respond(relief::SharedRow{responses}, rows, codes, count, residuals);
            } else {
                const Floats column = truncated(clamped((0.5f + position.x) * (float(side) / width), 0.f, side - 1.f));
                const Floats row = truncated(clamped((0.5f - position.y) * (float(side) / height), 0.f, side - 1.f));
                const Floats start = (row * float(side) + column) * float(relief::kResponseColumns);
                response = relief::respond(relief::OwnRow{responses, start}, rows, codes, count, residuals);
            }

            const Vec3<Floats> colour = relief::read_planes(rows, albedo, count);
            const Floats channels[3] = {colour.x, colour.y, colour.z};
            const Floats grey_albedo = (colour.x + colour.y + colour.z) * (1.f / 3);
            const relief::Materials material = relief::read_materials(rows, pixel_bytes, count);
            const relief::Base base =
                relief::base_shading(relief::read_planes(rows, normals, count), grey_albedo, material,
                                     incident.to_light.unit, horizon_slope, response, *lobes);
            const relief::Blend blend =
                relief::decode(base, grey_albedo, material, residuals, response.elevation, decoder);

            Floats rgb[3];
            for (int c = 0; c < 3; ++c) {
                const Floats compressed_base = root(channels[c] * base.shade + relief::kBlack);
                const Floats compressed = at_least(compressed_base * blend.base + residuals[c] * blend.residual, 0.f);
                rgb[c] = at_least(compressed * compressed - relief::kBlack, 0.f) * incident.irradiance(*light, c);
            }
            rows.write(radiance, 3, 3, rgb);
            rows.write(visibility, base.visibility);
        });
}

// The published BiGS reflectance. Vectors run along a splat's triangle, which comes from memory once and then
// serves every light from the cache.
#include "parallel.h"

#include "light.h"
#include "triangle.h"

using namespace nr;

namespace {

// One splat's SH values, padded so that a vector may start at any of them.
struct Basis {
    float values[kMaxSh + kLanes] = {};
};

// The weight of each stored coefficient in s, for one pair of directions.
struct Weights {
    float values[kMaxTriangle + kLanes];
    int count = 0;

    // Computes the weights of the first `functions` rows.
    NR_FN void set(const Basis &in, const Basis &out, int functions) {
        count = triangle_row(functions);
#pragma GCC unroll 25
        for (int j = 0; j < kMaxSh; ++j) {
            if (j == functions) break;
            float *row = values + triangle_row(j);
            // What runs past the end of a row, the next row overwrites.
            for (int k = 0; k < j; k += kLanes)
                store(row + k, triangle_weight(in.values[j], out.values[j], load(in.values + k), load(out.values + k)));
            row[j] = in.values[j] * out.values[j];
        }
    }

    // Writes s to `rgb` [3], for one splat's `triangle` [3, stored].
    NR_FN void apply(const float *triangle, int stored, float *rgb) const {
        Floats sums[3] = {};
        int k = 0;
        for (; k + kLanes <= count; k += kLanes)
            for (int c = 0; c < 3; ++c) {
                __builtin_prefetch(triangle + (6 + c) * stored + k);
                sums[c] += load(values + k) * load(triangle + c * stored + k);
            }
        for (int c = 0; c < 3; ++c) {
            rgb[c] = sum(sums[c]);
            for (int rest = k; rest < count; ++rest) rgb[c] += values[rest] * triangle[c * stored + rest];
        }
    }

    // Adds to `v_triangle` [3, stored], given the gradient of s, `v_rgb` [3].
    NR_FN void backward(const float *v_rgb, int stored, float *v_triangle) const {
        for (int c = 0; c < 3; ++c) {
            if (v_rgb[c] == 0.f) continue;
#pragma omp simd
            for (int k = 0; k < count; ++k) v_triangle[c * stored + k] += v_rgb[c] * values[k];
        }
    }
};

// For each row of a triangle, 1 before the diagonal, a half on it, and 0 beyond.
struct RowMasks {
    float values[kMaxSh][2 * 16] = {};
    constexpr RowMasks() {
        for (int j = 0; j < kMaxSh; ++j)
            for (int k = 0; k <= j; ++k) values[j][k] = k < j ? 1.f : 0.5f;
    }
};
alignas(64) constexpr RowMasks kRowMasks;

// Writes s to `rgb` [3] for a `triangle` [3, kMaxTriangle], with the weights never leaving the registers. It reads up
// to a vector past the end, so it is not for the last splat.
NR_FN void full_scattering(const Basis &in, const Basis &out, const float *triangle, float *rgb) {
    Floats totals[3] = {};
#pragma GCC unroll 25
    for (int j = 0; j < kMaxSh; ++j)
#pragma GCC unroll 7
        for (int k = 0; k <= j; k += kLanes) {
            Floats weights = triangle_weight(in.values[j], out.values[j], load(in.values + k), load(out.values + k));
            if (k + kLanes > j) weights *= load(kRowMasks.values[j] + k);
            for (int c = 0; c < 3; ++c) totals[c] += weights * load(triangle + c * kMaxTriangle + triangle_row(j) + k);
            if (k > 0) continue;
            for (int line = 40 * j; line < 40 * j + 40; line += 16)
                __builtin_prefetch(triangle + 6 * kMaxTriangle + line);
#ifdef __x86_64__
            // Keeps the sums between the prefetches. GCC would issue those in one burst, which stalls.
            asm volatile("" : "+v"(totals[0]), "+v"(totals[1]), "+v"(totals[2]));
#endif
        }
    const Quad quad = sums(totals[0], totals[1], totals[2], Floats{});
    rgb[0] = quad[0];
    rgb[1] = quad[1];
    rgb[2] = quad[2];
}

// Writes the SH basis at each lane's direction to `lanes` [kLanes].
NR_FN void evaluate_bases(Vec3<Floats> unit, int functions, Basis *lanes) {
    Floats values[kMaxSh];
    sh_basis(unit, functions, values);
    Rows{0, kLanes}.write(lanes->values, sizeof(Basis) / sizeof(float), functions, values);
}

// These three hold the arguments of nr_reflect_triangle and of its backward pass, which describe them.
struct Inputs {
    int64_t count;
    const float *means, *albedo, *scattering;
    int stored, functions;
    const float *direct;
    const Light *lights;
    int light_count;
    const float *eye, *probes;
};

struct Outputs {
    float *radiance, *penalties;
};

struct Gradients {
    const float *v_radiance, *v_penalties;
    float *v_albedo, *v_scattering, *v_direct;
};

// The backward pass needs all that the forward pass computes, so one body serves both.
template <bool Backward> void shade(const Inputs &in, Rows rows, const Outputs &out, const Gradients &v) {
    const int64_t size = 3 * in.stored;
    const Vec3<Floats> point = rows.read_vec3(in.means);
    Basis to_eye[kLanes], to_light[kLanes];
    Weights pair[2]; // made one splat ahead, since a load stalls on stores that it straddles
    evaluate_bases(direction_of(broadcast(in.eye) - point).unit, in.functions, to_eye);
    if (Backward) {
        std::fill_n(v.v_albedo + 3 * rows.first, 3 * rows.count, 0.f);
        std::fill_n(v.v_scattering + size * rows.first, size * rows.count, 0.f);
    } else {
        std::fill_n(out.radiance + 3 * rows.first, 3 * rows.count, 0.f);
        std::fill_n(out.penalties + rows.first, rows.count, 0.f);
    }

    // Forward, adds the square of an excess to splat i's penalty. Backward, returns the gradient of the excess.
    const auto penalize = [&](int64_t i, float excess) {
        if (!Backward) out.penalties[i] += excess * excess;
        return Backward ? 2.f * excess * v.v_penalties[i] : 0.f;
    };

    for (int l = 0; l < in.light_count; ++l) {
        const IncidentLight<Floats> incident(in.lights[l], point);
        evaluate_bases(incident.to_light.unit, in.functions, to_light);
        const bool full_degree =
            !Backward && in.functions == kMaxSh && in.stored == kMaxTriangle && rows.first + rows.count < in.count;
        if (!full_degree) pair[0].set(to_light[0], to_eye[0], in.functions);
        for (int lane = 0; lane < rows.count; ++lane) {
            const int64_t i = rows.first + lane;
            const float *triangle = in.scattering + i * size;
            const float direct_share = in.direct[l * in.count + i];
            if (!full_degree && lane + 1 < rows.count)
                pair[(lane + 1) % 2].set(to_light[lane + 1], to_eye[lane + 1], in.functions);
            const Weights &weights = pair[lane % 2];
            float s[3];
            float v_s[3] = {};
            float v_direct_share = 0.f;
            if (full_degree) full_scattering(to_light[lane], to_eye[lane], triangle, s);
            else weights.apply(triangle, in.stored, s);
            for (int c = 0; c < 3; ++c) {
                const float irradiance = incident.irradiance(in.lights[l], c)[lane];
                const float reflectance = in.albedo[3 * i + c] + s[c];
                if (Backward) {
                    const float v_lit = reflectance >= 0.f ? v.v_radiance[3 * i + c] * irradiance : 0.f;
                    v_direct_share += v_lit * reflectance;
                    v_s[c] = v_lit * direct_share;
                    v.v_albedo[3 * i + c] += v_s[c];
                } else {
                    out.radiance[3 * i + c] += irradiance * direct_share * at_least(reflectance, 0.f);
                }
                if (!in.probes) continue;
                v_s[c] += penalize(i, negative_excess(s[c]));
                float energy = 0.f; // only the first column of c survives integration over the outgoing direction
                for (int j = 0; j < in.functions; ++j)
                    energy += triangle[c * in.stored + triangle_row(j)] * to_light[lane].values[j];
                const float v_energy = kRootFourPi * penalize(i, energy_excess(kRootFourPi * energy));
                for (int j = 0; v_energy != 0.f && j < in.functions; ++j)
                    v.v_scattering[i * size + c * in.stored + triangle_row(j)] += v_energy * to_light[lane].values[j];
            }
            if (!Backward) continue;
            v.v_direct[l * in.count + i] = v_direct_share;
            weights.backward(v_s, in.stored, v.v_scattering + i * size);
        }
    }

    // The penalty on negative s at each splat's pair of probe directions.
    if (!in.probes) return;
    evaluate_bases(direction_of(rows.read_vec3(in.probes)).unit, in.functions, to_light);
    evaluate_bases(direction_of(rows.read_vec3(in.probes + 3 * in.count)).unit, in.functions, to_eye);
    for (int lane = 0; lane < rows.count; ++lane) {
        const int64_t i = rows.first + lane;
        Weights &weights = pair[0];
        weights.set(to_light[lane], to_eye[lane], in.functions);
        float s[3];
        weights.apply(in.scattering + i * size, in.stored, s);
        for (float &value : s) value = penalize(i, negative_excess(value)); // now the gradient of s
        if (Backward) weights.backward(s, in.stored, v.v_scattering + i * size);
    }
}

} // namespace

// The sum over lights of irradiance * direct * max(albedo + s, 0), with s over the first `functions` SH functions.
// Positions and directions are in the world frame.
//   In:  means [count, 3], albedo [count, 3], scattering [count, 3, stored]; direct [light_count, count], the share of
//        each light that arrives; lights [light_count] of Light; eye [3]; probes [2, count, 3], a further incoming and
//        outgoing direction for the penalties, or null.
//   Out: radiance [count, 3]; penalties [count], the squares of the excesses in include/triangle.h, or 0 with no
//   probes.
NR_API void nr_reflect_triangle(int64_t count, const float *means, const float *albedo, const float *scattering,
                                int stored, int functions, const float *direct, const float *lights, int light_count,
                                const float *eye, const float *probes, float *radiance, float *penalties) {
    const Inputs in{count,       means,     albedo, scattering,
                    stored,      functions, direct, reinterpret_cast<const Light *>(lights),
                    light_count, eye,       probes};
    parallel_rows(count, [&](Rows rows) { shade<false>(in, rows, {radiance, penalties}, {}); });
}

// The gradient of nr_reflect_triangle. Each v_x has the shape of x.
//   In:  the arguments of nr_reflect_triangle; v_radiance, v_penalties.
//   Out: v_albedo, v_scattering, v_direct.
NR_API void nr_reflect_triangle_backward(int64_t count, const float *means, const float *albedo,
                                         const float *scattering, int stored, int functions, const float *direct,
                                         const float *lights, int light_count, const float *eye, const float *probes,
                                         const float *v_radiance, const float *v_penalties, float *v_albedo,
                                         float *v_scattering, float *v_direct) {
    const Inputs in{count,       means,     albedo, scattering,
                    stored,      functions, direct, reinterpret_cast<const Light *>(lights),
                    light_count, eye,       probes};
    const Gradients v{v_radiance, v_penalties, v_albedo, v_scattering, v_direct};
    parallel_rows(count, [&](Rows rows) { shade<true>(in, rows, {}, v); });
}

// Multiplies each symmetric matrix, stored as its lower triangle, by its vector.
//   In:  triangles [count, functions (functions + 1) / 2], vectors [count, functions].
//   Out: products [count, functions].
NR_API void nr_apply_triangle(int64_t count, const float *triangles, int functions, const float *vectors,
                              float *products) {
    parallel_rows(count, [&](Rows rows) {
        for (int64_t i = rows.first; i < rows.first + rows.count; ++i) {
            const float *in = vectors + i * functions;
            float *out = products + i * functions;
            for (int j = 0; j < functions; ++j) {
                const float *row = triangles + i * triangle_row(functions) + triangle_row(j);
                float total = row[j] * in[j];
#pragma omp simd reduction(+ : total)
                for (int k = 0; k < j; ++k) {
                    total += row[k] * in[k];
                    out[k] += row[k] * in[j];
                }
                out[j] = total;
            }
        }
    });
}

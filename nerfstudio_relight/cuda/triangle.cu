// The published BiGS reflectance, with a warp for each splat. Its lanes read the triangle side by side, once,
// and keep it in registers for every light.
#include "launch.cuh"

#include "light.h"
#include "triangle.h"

using namespace nr;

namespace {

constexpr int kWarps = kBlock / kWarp;                    // in a block
constexpr int kHeld = (kMaxTriangle + kWarp - 1) / kWarp; // the coefficients of a channel that one lane holds

// The inputs of nr_reflect_triangle.
struct Inputs {
    int64_t count;
    const float *means, *albedo, *scattering;
    int stored, functions;
    const float *direct;
    const Light *lights;
    int light_count;
    const float *eye, *probes;
};

// The results of the forward pass, or the gradients of the backward pass. The others are null.
struct Outputs {
    float *radiance, *penalties;
    const float *v_radiance, *v_penalties;
    float *v_albedo, *v_scattering, *v_direct;
};

// One row of a matrix of three columns.
NR_FN Vec3<float> vec3_at(const float *values, int64_t row) {
    return {values[3 * row], values[3 * row + 1], values[3 * row + 2]};
}

// Writes the SH basis at `unit` to `shared` [functions], for the whole warp to read.
NR_FN void share_basis(Vec3<float> unit, int functions, float *shared) {
    __syncwarp();
    if (threadIdx.x % kWarp == 0) sh_basis(unit, functions, shared);
    __syncwarp();
}

// The backward pass needs all that the forward pass computes, so one body serves both.
template <bool Backward> __global__ void __launch_bounds__(kBlock) shade(Inputs in, Outputs out) {
    __shared__ float bases[kWarps][2][kMaxSh];
    const int lane = threadIdx.x % kWarp;
    const int used = triangle_row(in.functions);
    const int64_t i = thread_index() / kWarp;
    if (i >= in.count) return;
    float *const to_light = bases[threadIdx.x / kWarp][0];
    float *const to_eye = bases[threadIdx.x / kWarp][1];
    float held[kHeld][3];
    float v_held[kHeld][3] = {};
    int rows[kHeld]; // the row of the triangle that each held coefficient is in
#pragma unroll
    for (int h = 0; h < kHeld; ++h) {
        const int index = lane + h * kWarp;
        rows[h] = int(0.5f * sqrtf(8.f * index + 2.f) - 0.5f);
        for (int c = 0; c < 3; ++c) held[h][c] = index < used ? in.scattering[(3 * i + c) * in.stored + index] : 0.f;
    }
    // Calls visit(h, its weight in s, its weight in the integral of s) for the coefficients that this lane holds.
    const auto for_each_held = [&](const auto &visit) {
#pragma unroll
        for (int h = 0; h < kHeld; ++h) {
            if (lane + h * kWarp >= used) continue;
            const int j = rows[h];
            const int k = lane + h * kWarp - triangle_row(j);
            const float weight = triangle_weight(to_light[j], to_eye[j], to_light[k], to_eye[k]);
            visit(h, k == j ? 0.5f * weight : weight, k ? 0.f : kRootFourPi * to_light[j]);
        }
    };

    const Vec3<float> point = vec3_at(in.means, i);
    const float v_excess = Backward ? 2.f * out.v_penalties[i] : 0.f;
    float colour[3] = {}; // the radiance, or going backward the albedo's gradient
    float penalty = 0.f;
    share_basis(direction_of(vec3_at(in.eye, 0) - point).unit, in.functions, to_eye);

    // The pair of probe directions takes one further turn, as a light that is black.
    for (int l = 0; l < in.light_count + (in.probes != nullptr); ++l) {
        const bool probing = l == in.light_count;
        const Light light = probing ? Light{} : in.lights[l];
        const IncidentLight<float> incident(light, point);
        if (probing) share_basis(direction_of(vec3_at(in.probes, in.count + i)).unit, in.functions, to_eye);
        share_basis(probing ? direction_of(vec3_at(in.probes, i)).unit : incident.to_light.unit, in.functions,
                    to_light);
        float s[3] = {};
        float energy[3] = {};
        float v_s[3];
        float v_energy[3];
        float v_direct_share = 0.f;
        for_each_held([&](int h, float weight, float integral) {
            for (int c = 0; c < 3; ++c) {
                s[c] += held[h][c] * weight;
                energy[c] += held[h][c] * integral;
            }
        });
        const float direct_share = probing ? 0.f : in.direct[l * in.count + i];
        for (int c = 0; c < 3; ++c) {
            s[c] = warp_sum(s[c]);
            const float negative = in.probes ? negative_excess(s[c]) : 0.f;
            const float excess = in.probes && !probing ? energy_excess(warp_sum(energy[c])) : 0.f;
            const float reflectance = in.albedo[3 * i + c] + s[c];
            float lit = 0.f;
            if (reflectance >= 0.f)
                lit = incident.irradiance(light, c) * (Backward ? out.v_radiance[3 * i + c] : reflectance);
            colour[c] += lit * direct_share;
            v_direct_share += lit * reflectance;
            penalty += negative * negative + excess * excess;
            v_s[c] = lit * direct_share + v_excess * negative;
            v_energy[c] = v_excess * excess;
        }
        if constexpr (Backward) {
            if (lane == 0 && !probing) out.v_direct[l * in.count + i] = v_direct_share;
            for_each_held([&](int h, float weight, float integral) {
                for (int c = 0; c < 3; ++c) v_held[h][c] += v_s[c] * weight + v_energy[c] * integral;
            });
        }
    }
    for (int c = 0; c < 3; ++c)
        if (lane == c) (Backward ? out.v_albedo : out.radiance)[3 * i + c] = colour[c];
    if constexpr (Backward) {
        for (int c = 0; c < 3; ++c) {
            float *const row = out.v_scattering + (3 * i + c) * in.stored;
#pragma unroll
            for (int h = 0; h < kHeld; ++h)
                if (lane + h * kWarp < in.stored) row[lane + h * kWarp] = v_held[h][c];
            for (int index = lane + kHeld * kWarp; index < in.stored; index += kWarp) row[index] = 0.f;
        }
    } else if (lane == 0) {
        out.penalties[i] = penalty;
    }
}

// A warp for each matrix, and a lane for each row of the product.
__global__ void __launch_bounds__(kBlock)
    apply(int64_t count, const float *triangles, int functions, const float *vectors, float *products) {
    __shared__ float tiles[kWarps][kMaxTriangle];
    const int lane = threadIdx.x % kWarp;
    const int size = triangle_row(functions);
    const int row = lesser(lane, functions - 1);
    const int64_t i = thread_index() / kWarp;
    if (i >= count || !functions) return;
    float *const tile = tiles[threadIdx.x / kWarp];
    for (int index = lane; index < size; index += kWarp) tile[index] = triangles[i * size + index];
    __syncwarp();
    const float own = vectors[i * functions + row];
    float total = 0.f;
    for (int k = 0; k < functions; ++k)
        total += tile[triangle_row(greater(row, k)) + lesser(row, k)] * __shfl_sync(kWholeWarp, own, k);
    if (lane < functions) products[i * functions + lane] = total;
}

} // namespace

// Writes radiance [count, 3] and penalties [count]. cpu/triangle.cpp describes the arguments.
NR_API void nr_reflect_triangle(int64_t count, const float *means, const float *albedo, const float *scattering,
                                int stored, int functions, const float *direct, const float *lights, int light_count,
                                const float *eye, const float *probes, float *radiance, float *penalties) {
    launch(shade<false>, blocks_for(count, kWarps),
           Inputs{count, means, albedo, scattering, stored, functions, direct, (const Light *)lights, light_count, eye,
                  probes},
           Outputs{radiance, penalties, nullptr, nullptr, nullptr, nullptr, nullptr});
}

// Writes v_albedo [count, 3], v_scattering [count, 3, stored] and v_direct [light_count, count], as in
// cpu/triangle.cpp.
NR_API void nr_reflect_triangle_backward(int64_t count, const float *means, const float *albedo,
                                         const float *scattering, int stored, int functions, const float *direct,
                                         const float *lights, int light_count, const float *eye, const float *probes,
                                         const float *v_radiance, const float *v_penalties, float *v_albedo,
                                         float *v_scattering, float *v_direct) {
    launch(shade<true>, blocks_for(count, kWarps),
           Inputs{count, means, albedo, scattering, stored, functions, direct, (const Light *)lights, light_count, eye,
                  probes},
           Outputs{nullptr, nullptr, v_radiance, v_penalties, v_albedo, v_scattering, v_direct});
}

// Writes products [count, functions]: each symmetric matrix times its vector, as in cpu/triangle.cpp.
NR_API void nr_apply_triangle(int64_t count, const float *triangles, int functions, const float *vectors,
                              float *products) {
    launch(apply, blocks_for(count, kWarps), count, triangles, functions, vectors, products);
}

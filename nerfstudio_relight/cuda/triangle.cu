// The published BiGS reflectance, with a warp for each primitive. Its lanes read the triangle side by side, once,
// and keep it in registers for every light.
#include "launch.cuh"

#include "light.h"
#include "triangle.h"

using namespace nr;

namespace {

constexpr int kWarps = kBlock / kWarp, kHeld = (kMaxTriangle + kWarp - 1) / kWarp;

struct Shading {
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
    const float *v_radiance, *v_penalties;
    float *v_albedo, *v_scattering, *v_direct;
};

NR_FN Vec3<float> vec3_at(const float *values, int64_t row) {
    return {values[3 * row], values[3 * row + 1], values[3 * row + 2]};
}

NR_FN void share_basis(Vec3<float> unit, int functions, float *shared) {
    __syncwarp();
    if (threadIdx.x % kWarp == 0) sh_basis(unit, functions, shared);
    __syncwarp();
}

// The backward pass needs all that the forward pass computes, so one body serves both.
template <bool Backward> __global__ void __launch_bounds__(kBlock) shade(Shading in, Outputs out) {
    __shared__ float bases[kWarps][2][kMaxSh];
    const int lane = threadIdx.x % kWarp, used = triangle_row(in.functions);
    const int64_t i = thread_index() / kWarp;
    if (i >= in.count) return;
    float *const to_light = bases[threadIdx.x / kWarp][0], *const to_eye = bases[threadIdx.x / kWarp][1];
    float held[kHeld][3], v_held[kHeld][3] = {};
    int rows[kHeld];
#pragma unroll
    for (int h = 0; h < kHeld; ++h) {
        const int place = lane + h * kWarp;
        rows[h] = int(0.5f * sqrtf(8.f * place + 2.f) - 0.5f);
        for (int c = 0; c < 3; ++c) held[h][c] = place < used ? in.scattering[(3 * i + c) * in.stored + place] : 0.f;
    }
    // Calls visit(h, its weight in s, its weight in the integral of s) for the coefficients that this lane holds.
    const auto for_each_held = [&](const auto &visit) {
#pragma unroll
        for (int h = 0; h < kHeld; ++h) {
            if (lane + h * kWarp >= used) continue;
            const int j = rows[h], k = lane + h * kWarp - triangle_row(j);
            const float weight = triangle_weight(to_light[j], to_eye[j], to_light[k], to_eye[k]);
            visit(h, k == j ? 0.5f * weight : weight, k ? 0.f : kRootFourPi * to_light[j]);
        }
    };

    const Vec3<float> point = vec3_at(in.means, i);
    const float v_excess = Backward ? 2.f * out.v_penalties[i] : 0.f;
    float colour[3] = {}, penalty = 0.f; // the radiance, or going backward the albedo's gradient
    share_basis(direction_of(vec3_at(in.eye, 0) - point).unit, in.functions, to_eye);
    for (int l = 0; l < in.light_count + (in.probes != nullptr); ++l) {
        const bool probing = l == in.light_count;
        const Light light = probing ? Light{} : in.lights[l];
        const Arrival<float> arrival(light, point);
        if (probing) share_basis(direction_of(vec3_at(in.probes, in.count + i)).unit, in.functions, to_eye);
        share_basis(probing ? direction_of(vec3_at(in.probes, i)).unit : arrival.to_light.unit, in.functions, to_light);
        float s[3] = {}, energy[3] = {}, v_s[3], v_energy[3], v_share = 0.f;
        for_each_held([&](int h, float weight, float integral) {
            for (int c = 0; c < 3; ++c) s[c] += held[h][c] * weight, energy[c] += held[h][c] * integral;
        });
        const float share = probing ? 0.f : in.direct[l * in.count + i];
        for (int c = 0; c < 3; ++c) {
            s[c] = warp_sum(s[c]);
            const float negative = in.probes ? negative_excess(s[c]) : 0.f;
            const float excess = in.probes && !probing ? energy_excess(warp_sum(energy[c])) : 0.f;
            const float value = in.albedo[3 * i + c] + s[c];
            const float lit =
                value >= 0.f ? arrival.irradiance(light, c) * (Backward ? out.v_radiance[3 * i + c] : value) : 0.f;
            colour[c] += lit * share, v_share += lit * value, penalty += negative * negative + excess * excess;
            v_s[c] = lit * share + v_excess * negative, v_energy[c] = v_excess * excess;
        }
        if constexpr (Backward) {
            if (lane == 0 && !probing) out.v_direct[l * in.count + i] = v_share;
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
            for (int place = lane + kHeld * kWarp; place < in.stored; place += kWarp) row[place] = 0.f;
        }
    } else if (lane == 0) {
        out.penalties[i] = penalty;
    }
}

// A warp for each matrix, and a lane for each row of the product.
__global__ void __launch_bounds__(kBlock)
    apply(int64_t count, const float *triangles, int functions, const float *vectors, float *products) {
    __shared__ float tiles[kWarps][kMaxTriangle];
    const int lane = threadIdx.x % kWarp, size = triangle_row(functions), row = lesser(lane, functions - 1);
    const int64_t i = thread_index() / kWarp;
    if (i >= count || !functions) return;
    float *const tile = tiles[threadIdx.x / kWarp];
    for (int place = lane; place < size; place += kWarp) tile[place] = triangles[i * size + place];
    __syncwarp();
    const float own = vectors[i * functions + row];
    float total = 0.f;
    for (int k = 0; k < functions; ++k)
        total += tile[triangle_row(greater(row, k)) + lesser(row, k)] * __shfl_sync(kWholeWarp, own, k);
    if (lane < functions) products[i * functions + lane] = total;
}

} // namespace

NR_API void nr_reflect_triangle(int64_t count, const float *means, const float *albedo, const float *scattering,
                                int stored, int functions, const float *direct, const float *lights, int light_count,
                                const float *eye, const float *probes, float *radiance, float *penalties) {
    launch(shade<false>, blocks_for(count, kWarps),
           Shading{count, means, albedo, scattering, stored, functions, direct, (const Light *)lights, light_count, eye,
                   probes},
           Outputs{radiance, penalties, nullptr, nullptr, nullptr, nullptr, nullptr});
}

NR_API void nr_reflect_triangle_backward(int64_t count, const float *means, const float *albedo,
                                         const float *scattering, int stored, int functions, const float *direct,
                                         const float *lights, int light_count, const float *eye, const float *probes,
                                         const float *v_radiance, const float *v_penalties, float *v_albedo,
                                         float *v_scattering, float *v_direct) {
    launch(shade<true>, blocks_for(count, kWarps),
           Shading{count, means, albedo, scattering, stored, functions, direct, (const Light *)lights, light_count, eye,
                   probes},
           Outputs{nullptr, nullptr, v_radiance, v_penalties, v_albedo, v_scattering, v_direct});
}

NR_API void nr_apply_triangle(int64_t count, const float *triangles, int functions, const float *vectors,
                              float *products) {
    launch(apply, blocks_for(count, kWarps), count, triangles, functions, vectors, products);
}

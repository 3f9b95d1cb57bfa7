// Transmittance from a light to any points, through splats, and its gradient. The twin is in ops/reference/shadows.py.
//
// ops/shadows.py lists, for each cell of the light's view, the points that lie there (receivers) and the splats that
// reach into it (casters). A block takes a cell: a thread for each receiver, and the casters in shared memory.
#include "launch.cuh"

#include "splat.h"

using namespace nr;

namespace {

// The inputs of nr_shadow_cells, which describes them.
struct Cells {
    const int64_t *receiver_starts, *receivers, *caster_starts, *casters;
    const float *means2d, *conics, *opacities, *cast_depths, *fade_lengths, *points, *depths;
    float inverse_reach;
};

// A splat that casts a shadow, as it is staged in shared memory.
struct Caster {
    Splat<float> splat;
    float depth;     // where its shadow starts
    float fade_rate; // 1 / the distance over which the shadow becomes whole
    int64_t index;
};

// The further arrays of the backward pass.
struct Gradients {
    const float *v_transmittance;
    float *moments, *v_points;
};

// Forward, writes the transmittance of one cell's receivers. Backward, writes their gradients as receivers, and adds to
// the casters' moments.
template <bool Backward> __global__ void __launch_bounds__(kBlock) shadow(Cells in, float *transmittance, Gradients v) {
    __shared__ Caster staged[kBlock];
    const int64_t receivers_end = in.receiver_starts[blockIdx.x + 1];
    const int64_t casters_end = in.caster_starts[blockIdx.x + 1];
    for (int64_t receivers = in.receiver_starts[blockIdx.x]; receivers < receivers_end; receivers += kBlock) {
        const bool active = receivers + threadIdx.x < receivers_end;
        const bool warp_active = receivers + threadIdx.x / kWarp * kWarp < receivers_end;
        const int64_t i = in.receivers[active ? receivers + threadIdx.x : receivers];
        const float x = in.points[2 * i];
        const float y = in.points[2 * i + 1];
        const float depth = in.depths[i];
        const float weight = Backward && active ? -v.v_transmittance[i] * transmittance[i] : 0.f;
        float product = 1.f;
        float v_x = 0.f;
        float v_y = 0.f;
        for (int64_t first = in.caster_starts[blockIdx.x]; first < casters_end; first += kBlock) {
            __syncthreads();
            if (first + threadIdx.x < casters_end) {
                const int64_t j = in.casters[first + threadIdx.x];
                const Splat<float> splat = make_splat(in.means2d + 2 * j, in.conics + 3 * j, log2f(in.opacities[j]));
                staged[threadIdx.x] = {splat, in.cast_depths[j], 1.f / in.fade_lengths[j], j};
            }
            __syncthreads();
            for (int k = 0; warp_active && k < lesser<int64_t>(kBlock, casters_end - first); ++k) {
                const Splat<float> s = staged[k].splat;
                const float dx = x - s.x;
                const float dy = y - s.y;
                const float unclamped = exp2f(s.log2_alpha(dx, dy));
                const float behind = depth - staged[k].depth;
                const float fade = clamped(behind * staged[k].fade_rate, 0.f, 1.f) * fade_out(behind, in.inverse_reach);
                const float alpha = unclamped >= kMinAlpha ? at_most(unclamped, kMaxAlpha) * fade : 0.f;
                product -= product * alpha;
                if constexpr (Backward) {
                    const float v_log_alpha = unclamped <= kMaxAlpha ? weight * alpha / (1.f - alpha) : 0.f;
                    if (!__any_sync(kWholeWarp, v_log_alpha != 0.f)) continue;
                    v_x += v_log_alpha * (2.f * s.a * dx + s.b * dy);
                    v_y += v_log_alpha * (2.f * s.c * dy + s.b * dx);
                    // The warp adds up first, so six lanes make one atomic addition each.
                    const float moments[kMomentCount] = {v_log_alpha,           v_log_alpha * dx,
                                                         v_log_alpha * dy,      v_log_alpha * dx * dx,
                                                         v_log_alpha * dx * dy, v_log_alpha * dy * dy};
                    float lane_total = 0.f;
                    for (int m = 0; m < kMomentCount; ++m) {
                        const float total = warp_sum(moments[m]);
                        lane_total = int(threadIdx.x % kWarp) == m ? total : lane_total;
                    }
                    if (threadIdx.x % kWarp < kMomentCount)
                        atomicAdd(v.moments + kMomentCount * staged[k].index + threadIdx.x % kWarp, lane_total);
                }
            }
        }
        if (active && Backward) {
            v.v_points[2 * i] = v_x / kLog2E;
            v.v_points[2 * i + 1] = v_y / kLog2E;
        }
        if (active && !Backward) transmittance[i] = product;
    }
}

} // namespace

// The number of floats that nr_shadow_cells_backward's `moments` has for each splat.
NR_API int64_t nr_shadow_backward_scratch_width() { return kMomentCount; }

// nr_shadow of cpu/shadow.cpp, given the receivers and casters of each cell.
//   In:  receivers and casters, their indices cell by cell; receiver_starts [cells + 1] and caster_starts [cells + 1],
//        where each cell's begin; means2d [count, 2], conics [count, 3], opacities, cast_depths and fade_lengths
//        [count]; points [R, 2] and depths [R]; inverse_reach.
//   Out: the entries of transmittance [R] that are listed.
NR_API void nr_shadow_cells(int64_t cells, const int64_t *receiver_starts, const int64_t *receivers,
                            const int64_t *caster_starts, const int64_t *casters, const float *means2d,
                            const float *conics, const float *opacities, const float *cast_depths,
                            const float *fade_lengths, const float *points, const float *depths, float inverse_reach,
                            float *transmittance) {
    const Cells in{receiver_starts, receivers,   caster_starts, casters, means2d, conics,
                   opacities,       cast_depths, fade_lengths,  points,  depths,  inverse_reach};
    launch(shadow<false>, cells, in, transmittance, Gradients{});
}

// The gradient of nr_shadow_cells. Each v_x has the shape of x.
//   In:      the arguments and the result of nr_shadow_cells; v_transmittance.
//   Scratch: moments [count, nr_shadow_backward_scratch_width()], which comes zeroed.
//   Out:     v_means2d, v_conics, v_opacities; v_points, which comes zeroed.
NR_API void nr_shadow_cells_backward(int64_t cells, const int64_t *receiver_starts, const int64_t *receivers,
                                     const int64_t *caster_starts, const int64_t *casters, const float *means2d,
                                     const float *conics, const float *opacities, const float *cast_depths,
                                     const float *fade_lengths, const float *points, const float *depths,
                                     float *transmittance, const float *v_transmittance, int64_t count, float *moments,
                                     float *v_means2d, float *v_conics, float *v_opacities, float *v_points) {
    const Cells in{receiver_starts, receivers,   caster_starts, casters, means2d, conics,
                   opacities,       cast_depths, fade_lengths,  points,  depths,  0.f};
    launch(shadow<true>, cells, in, transmittance, Gradients{v_transmittance, moments, v_points});
    launch_each(count, [=] __device__(int64_t i) {
        const Moments<float> &total = reinterpret_cast<const Moments<float> *>(moments)[i];
        splat_backward(total, conics + 3 * i, opacities[i], v_means2d + 2 * i, v_conics + 3 * i, v_opacities + i);
    });
}

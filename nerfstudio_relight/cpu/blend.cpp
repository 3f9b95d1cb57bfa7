// Front-to-back blending of binned splats, and its gradient.
#include "blend.h"

using namespace nr;

namespace {

// Blends one bin into `image` and `alphas`. `FixedChannels` is the number of channels. It is 0 where that is not known
// at compile time, and colours then stay in memory instead of registers.
template <int FixedChannels> void blend_bin(const BinnedImage &binned, const Bin bin, float *image, float *alphas) {
    const int channels = FixedChannels ? FixedChannels : binned.channels;
    const Pixels pixels = Pixels::cleared(1 + channels, 1.f);
    for_each_tile(binned, bin, pixels, channels, [&](const Batch &batch, int64_t, int tile) NR_INLINED {
        Floats registers[kBlocks][1 + FixedChannels];
        for (int k = 0; k < kBlocks; ++k)
            for (int plane = 0; plane <= FixedChannels; ++plane)
                registers[k][plane] = pixels.block(tile * kBlocks + k)[plane];
        // Blending runs one splat behind, so that it never waits for an exponential.
        Floats pending_alpha[kBlocks] = {};
        const float *pending_color = nullptr;
        const auto blend_pending = [&]() NR_INLINED {
#pragma GCC unroll 8
            for (int k = 0; k < kBlocks; ++k) {
                const Floats weight = take_weight(pending_alpha[k], registers[k][0]);
                Floats *planes = FixedChannels ? registers[k] : pixels.block(tile * kBlocks + k);
                for (int c = 0; c < channels; ++c) planes[1 + c] += weight * pending_color[c];
            }
        };
        batch.for_each_splat(bin, tile, channels,
                             [&](int64_t, const TileFootprint &splat, const float *color) NR_INLINED {
                                 if (pending_color) blend_pending();
#pragma GCC unroll 8
                                 for (int k = 0; k < kBlocks; ++k) pending_alpha[k] = alpha_of(splat.log2_alpha(k));
                                 pending_color = color;
                             });
        blend_pending();
        for (int k = 0; k < kBlocks; ++k)
            for (int plane = 0; plane <= FixedChannels; ++plane)
                pixels.block(tile * kBlocks + k)[plane] = registers[k][plane];
    });
    bin.for_each_row(binned, [&](int64_t pixel, int block, int lane, int count) NR_INLINED {
#pragma omp simd
        for (int i = 0; i < count; ++i) {
            alphas[pixel + i] = 1.f - std::fabs(pixels.row(block, 0, lane)[i]);
            for (int c = 0; c < channels; ++c) image[(pixel + i) * channels + c] = pixels.row(block, 1 + c, lane)[i];
        }
    });
}

// The results of nr_blend, and their gradients.
struct ImageGradient {
    const float *image, *alphas, *v_image, *v_alphas;
};

// Writes the `sums` of one bin's entries, by replaying the forward pass from front to back. `behind` holds what the
// splats still to come, and the final transmittance, give the loss.
template <int FixedChannels, bool Absolute>
void blend_bin_backward(const BinnedImage &binned, const Bin bin, const ImageGradient &in, float *sums) {
    const int channels = FixedChannels ? FixedChannels : binned.channels;
    const int stride = sums_per_entry(channels);
    if (bin.begin == bin.end) return;
    const Pixels pixels = Pixels::cleared(2 + channels, -1.f); // transmittance, behind, the colour's gradient
    bin.for_each_row(binned, [&](int64_t pixel, int block, int lane, int count) NR_INLINED {
#pragma omp simd
        for (int i = 0; i < count; ++i) {
            float behind = -in.v_alphas[pixel + i] * (1.f - in.alphas[pixel + i]);
            for (int c = 0; c < channels; ++c) {
                const float v_color = in.v_image[(pixel + i) * channels + c];
                pixels.row(block, 2 + c, lane)[i] = v_color;
                behind += v_color * in.image[(pixel + i) * channels + c];
            }
            pixels.row(block, 0, lane)[i] = 1.f;
            pixels.row(block, 1, lane)[i] = behind;
        }
    });
    std::fill(sums + bin.begin * stride, sums + bin.end * stride, 0.f);
    for_each_tile(binned, bin, pixels, channels, [&](const Batch &batch, int64_t first, int tile) NR_INLINED {
        const auto plane = [&](int k, int index) -> Floats & { return pixels.block(tile * kBlocks + k)[index]; };
        Floats transmittance[kBlocks], behind[kBlocks];
        for (int k = 0; k < kBlocks; ++k) {
            transmittance[k] = plane(k, 0);
            behind[k] = plane(k, 1);
        }
        batch.for_each_splat(
            bin, tile, channels, [&](int64_t i, const TileFootprint &footprint, const float *color) NR_INLINED {
                Floats weights[kBlocks];
                ColumnSums<Absolute> geometry;
#pragma GCC unroll 8
                for (int k = 0; k < kBlocks; ++k) {
                    const Floats log2_alpha = footprint.log2_alpha(k);
                    const Floats weight = take_weight(alpha_of(log2_alpha), transmittance[k]);
                    weights[k] = weight;
                    Floats v_weight = color[0] * plane(k, 2);
                    for (int c = 1; c < channels; ++c) v_weight += color[c] * plane(k, 2 + c);
                    behind[k] -= weight * v_weight;
                    const Floats v_log_alpha =
                        masked(log2_alpha <= kLog2MaxAlpha, weight * (v_weight - behind[k] / transmittance[k]));
                    geometry.add(footprint, k, v_log_alpha);
                }
                const auto v_color = [&](int c) NR_INLINED {
                    if (c >= channels) return Floats{};
                    Floats total = weights[0] * plane(0, 2 + c);
                    for (int k = 1; k < kBlocks; ++k) total += weights[k] * plane(k, 2 + c);
                    return total;
                };
                Quad *out = reinterpret_cast<Quad *>(sums + (first + i) * stride);
                for (int c = 0; c < channels; c += 4)
                    out[2 + c / 4] += nr::sums(v_color(c), v_color(c + 1), v_color(c + 2), v_color(c + 3));
                geometry.add_to(out, footprint);
            });
        for (int k = 0; k < kBlocks; ++k) {
            plane(k, 0) = transmittance[k];
            plane(k, 1) = behind[k];
        }
    });
}

// Calls body(bin, FixedChannels as a type) for every bin, in parallel.
template <class Body> void for_each_bin(const BinnedImage &binned, const Body &body) {
    const auto visit = [&](const Bin &bin) {
        switch (binned.channels) {
        case 1: return body(bin, std::integral_constant<int, 1>());
        case 3: return body(bin, std::integral_constant<int, 3>());
        case 4: return body(bin, std::integral_constant<int, 4>());
        case 8: return body(bin, std::integral_constant<int, 8>());
        default: return body(bin, std::integral_constant<int, 0>());
        }
    };
    parallel_bins(binned, visit);
}

} // namespace

// The number of floats in each row of nr_blend_backward's `sums`.
NR_API int64_t nr_blend_backward_scratch_width(int channels) { return sums_per_entry(channels); }

// The number of floats in each row of nr_blend_backward's `totals`.
NR_API int64_t nr_blend_backward_totals_width() { return kGeometrySums; }

// Alpha-blends the splats from front to back, over black.
//   In:  boxed and starts from nr_count_bins, indices from nr_fill_bins; colors [count, channels].
//   Out: image [height, width, channels], alphas [height, width].
NR_API void nr_blend(const float *boxed, const int64_t *starts, const int32_t *indices, const float *colors,
                     int channels, int width, int height, float *image, float *alphas) {
    const BinnedImage binned{
        reinterpret_cast<const BoxedSplat *>(boxed), starts, indices, colors, channels, width, height};
    for_each_bin(binned, [&](const Bin &bin, auto fixed) { blend_bin<fixed()>(binned, bin, image, alphas); });
}

// The gradient of nr_blend. Each v_x has the shape of x. Each entry has its own sums, which are added up in order
// afterwards, so the result does not depend on the threads.
//   In:      the arguments and results of nr_blend; conics [count, 3], opacities [count]; v_image, v_alphas.
//   Scratch: sums [entries, nr_blend_backward_scratch_width(channels)],
//            totals [count, nr_blend_backward_totals_width()].
//   Out:     v_means2d [count, 2], v_conics, v_opacities, v_colors; v_absolute [count, 2], gsplat's absgrad, or null.
NR_API void nr_blend_backward(const float *boxed, const int64_t *starts, const int32_t *indices, const float *colors,
                              int channels, int width, int height, int64_t count, const float *conics,
                              const float *opacities, const float *image, const float *alphas, const float *v_image,
                              const float *v_alphas, float *sums, float *totals, float *v_means2d, float *v_conics,
                              float *v_opacities, float *v_colors, float *v_absolute) {
    const BinnedImage binned{
        reinterpret_cast<const BoxedSplat *>(boxed), starts, indices, colors, channels, width, height};
    const ImageGradient in{image, alphas, v_image, v_alphas};
    for_each_bin(binned, [&](const Bin &bin, auto fixed) {
        if (v_absolute) blend_bin_backward<fixed(), true>(binned, bin, in, sums);
        else blend_bin_backward<fixed(), false>(binned, bin, in, sums);
    });
    const int64_t entries = starts[binned.bins()];
    const int64_t stride = sums_per_entry(channels);

    // Sums `columns` of each entry's values, from column `first` on, into its splat's row of `out` [count, columns].
    const auto add_up = [&](int first, auto columns, float *out) {
        std::fill_n(out, count * columns, 0.f);
        for (int64_t entry = 0; entry < entries; ++entry) {
            __builtin_prefetch(out + int64_t(indices[std::min(entry + 32, entries - 1)]) * columns, 1);
            float *total = out + int64_t(indices[entry]) * columns;
#pragma omp simd
            for (int k = 0; k < columns; ++k) total[k] += sums[entry * stride + first + k];
        }
    };
    parallel_for(2, [&](int64_t task) {
        if (task == 0) add_up(0, std::integral_constant<int, kGeometrySums>(), totals);
        else if (channels == 3) add_up(kGeometrySums, std::integral_constant<int, 3>(), v_colors);
        else add_up(kGeometrySums, channels, v_colors);
    });
    geometry_gradients(count, totals, conics, opacities, v_means2d, v_conics, v_opacities, v_absolute);
}

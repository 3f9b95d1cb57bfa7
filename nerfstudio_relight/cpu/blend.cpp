// Front-to-back blending of binned splats, and its gradient.
#include "blend_backward.h"

using namespace nr;

namespace {

// Blends a batch into a tile in one loop, which is quicker than TileWeights while the colours fit in registers.
template <int Channels>
NR_APART void blend_in_registers(const Batch &batch, const TileOrigin origin, int tile, const Pixels pixels) {
    Floats planes[1 + Channels][kBlocks];
#pragma GCC unroll 8
    for (int plane = 0; plane <= Channels; ++plane) pixels.read_plane(tile, plane, planes[plane]);
    // Blending runs one splat behind, so that it never waits for an exponential.
    static constexpr float kBlack[Channels] = {};
    Floats pending_alphas[kBlocks] = {};
    const float *pending_color = kBlack;
    const auto blend_pending = [&]() NR_INLINED {
#pragma GCC unroll 8
        for (int k = 0; k < kBlocks; ++k) {
            const Floats weight = take_weight(pending_alphas[k], planes[0][k]);
#pragma GCC unroll 8
            for (int c = 0; c < Channels; ++c) planes[1 + c][k] += weight * pending_color[c];
        }
    };
    batch.for_each_splat(tile, [&](int64_t index) NR_INLINED {
        blend_pending();
        batch.find_alphas(index, origin, pending_alphas);
        pending_color = batch.color(index);
    });
    blend_pending();
#pragma GCC unroll 8
    for (int plane = 0; plane <= Channels; ++plane) pixels.write_plane(tile, plane, planes[plane]);
}

// Takes the place of the general blend_pixels for a few channels.
template <int Channels, class = std::enable_if_t<Channels <= 4>>
NR_FN void blend_pixels(const BinnedImage &binned, const Bin &bin, const Pixels &pixels,
                        std::integral_constant<int, Channels>) {
    for_each_tile(binned, bin, pixels, Channels, [&](const Batch &batch, int64_t, int tile) NR_INLINED {
        blend_in_registers<Channels>(batch, TileOrigin(bin, tile), tile, pixels);
    });
}

// Blends one bin into `image` and `alphas`. `Channels` is int, or a constant.
template <class Channels>
void blend_bin(const BinnedImage &binned, const Bin bin, Channels channels, float *image, float *alphas) {
    const Pixels pixels = Pixels::cleared(1 + channels, 1.f);
    blend_pixels(binned, bin, pixels, channels);
    bin.for_each_row(binned, [&](int64_t pixel, int block, int lane, int count) NR_INLINED {
#pragma omp simd
        for (int i = 0; i < count; ++i) {
            alphas[pixel + i] = 1.f - std::fabs(pixels.row(block, 0, lane)[i]);
            for (int c = 0; c < int(channels); ++c)
                image[(pixel + i) * channels + c] = pixels.row(block, 1 + c, lane)[i];
        }
    });
}

// The results of nr_blend, and their gradients.
struct ImageGradient {
    const float *image, *alphas, *v_image, *v_alphas;
};

// Writes the `sums` of one bin's entries.
template <bool Absolute, class Channels>
void blend_bin_backward(const BinnedImage &binned, const Bin bin, Channels channels, const ImageGradient &in,
                        float *sums) {
    if (bin.begin == bin.end) return;
    const Pixels pixels = Pixels::cleared(2 + channels, -1.f); // transmittance, behind, the colour's gradient
    bin.for_each_row(binned, [&](int64_t pixel, int block, int lane, int count) NR_INLINED {
        float behind[kTileWidth];
        for (int i = 0; i < count; ++i) behind[i] = -in.v_alphas[pixel + i] * (1.f - in.alphas[pixel + i]);
        for (int c = 0; c < channels; ++c) {
            float *const v_colors = pixels.row(block, 2 + c, lane);
            for (int i = 0; i < count; ++i) {
                const float v_color = in.v_image[(pixel + i) * channels + c];
                v_colors[i] = v_color;
                behind[i] += v_color * in.image[(pixel + i) * channels + c];
            }
        }
        std::fill_n(pixels.row(block, 0, lane), count, 1.f);
        std::copy_n(behind, count, pixels.row(block, 1, lane));
    });
    blend_pixels_backward<Absolute>(binned, bin, pixels, channels, sums);
}

// Calls body(bin, channels) for every bin, in parallel. The common numbers of channels are constants.
template <class Body> void for_each_bin(const BinnedImage &binned, const Body &body) {
    const auto visit = [&](const Bin &bin) {
        switch (binned.channels) {
        case 1: return body(bin, std::integral_constant<int, 1>());
        case 3: return body(bin, std::integral_constant<int, 3>());
        case 4: return body(bin, std::integral_constant<int, 4>());
        case 8: return body(bin, std::integral_constant<int, 8>());
        default: return body(bin, binned.channels);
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
    for_each_bin(binned, [&](const Bin &bin, auto columns) { blend_bin(binned, bin, columns, image, alphas); });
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
    for_each_bin(binned, [&](const Bin &bin, auto columns) {
        if (v_absolute) blend_bin_backward<true>(binned, bin, columns, in, sums);
        else blend_bin_backward<false>(binned, bin, columns, in, sums);
    });
    if (channels == 3) add_up_entries(binned, std::integral_constant<int, 3>(), count, sums, totals, v_colors);
    else add_up_entries(binned, channels, count, sums, totals, v_colors);
    geometry_gradients(count, totals, conics, opacities, v_means2d, v_conics, v_opacities, v_absolute);
}

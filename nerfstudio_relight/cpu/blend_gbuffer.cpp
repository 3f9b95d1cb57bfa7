// Blending of the G-buffer's 20 channels, and its gradient. The rule is that of blend.cpp.
//
// So many channels do not fit in registers. A tile therefore finds its splats' weights first, drops the splats that
// have none, and then multiplies weights by colours a few channels at a time. The result is written as two images,
// so that whatever needs only depths reads, and returns a gradient for, only those.
#include "blend.h"

#include "splat_shading.h"

using namespace nr;

namespace {

constexpr int kChannelsInRegisters = kLanes == 16 ? 5 : kLanes == 8 ? 3 : 1;

// The two images of a G-buffer, or their gradients.
template <class Number> struct Gbuffer {
    Number *shading, *depth;

    // The address of a channel that is a multiple of four.
    NR_FN Number *quad(int64_t pixel, int channel) const {
        return channel < kShadingChannels ? shading + pixel * kShadingChannels + channel
                                          : depth + pixel * kDepthChannels + (channel - kShadingChannels);
    }
};

// The place in the image of each lane of one block of a bin.
struct BlockPixels {
    int64_t first;
    int image_width, columns, rows; // the last two count what is inside the image

    NR_FN BlockPixels(const BinnedImage &binned, const Bin &bin, int block) : image_width(binned.width) {
        const int tile = block / kBlocks;
        const int left = tile % kTilesAcross * kTileWidth;
        const int top = tile / kTilesAcross * kTileHeight + block % kBlocks * kBlockHeight;
        first = int64_t(bin.y + top) * image_width + bin.x + left;
        columns = bin.width - left;
        rows = bin.height - top;
    }

    NR_FN bool is_empty() const { return columns <= 0 || rows <= 0; }
    NR_FN bool is_whole() const { return columns >= kTileWidth && rows >= kBlockHeight; }
    NR_FN bool has(int lane) const { return lane % kTileWidth < columns && lane / kTileWidth < rows; }
    NR_FN int64_t at(int lane) const { return first + lane / kTileWidth * image_width + lane % kTileWidth; }
};

// Calls visit(block, has(lane), at(lane)) for each block of a bin. For a whole block `has` is a constant.
template <class Visit> NR_FN void for_each_block(const BinnedImage &binned, const Bin &bin, const Visit &visit) {
    for (int block = 0; block < kTiles * kBlocks; ++block) {
        const BlockPixels place(binned, bin, block);
        const auto at = [&](int lane) NR_INLINED { return place.at(lane); };
        if (place.is_whole()) visit(block, [](int) NR_INLINED { return true; }, at);
        else if (!place.is_empty()) visit(block, [&](int lane) NR_INLINED { return place.has(lane); }, at);
    }
}

// The splats of one batch that have a weight in one tile.
struct TileWeights {
    Floats weights[Batch::kSize][kBlocks];
    const float *colors[Batch::kSize];
    int count = 0;

    // Adds weights times colours to the tile's planes, for `Channels` channels from `first` on.
    template <int Channels> NR_FN void accumulate(const Pixels &pixels, int tile, int first) const {
        Floats totals[kBlocks][Channels];
        for (int k = 0; k < kBlocks; ++k)
            for (int c = 0; c < Channels; ++c) totals[k][c] = pixels.block(tile * kBlocks + k)[1 + first + c];
        for (int i = 0; i < count; ++i)
#pragma GCC unroll 8
            for (int k = 0; k < kBlocks; ++k)
#pragma GCC unroll 8
                for (int c = 0; c < Channels; ++c) totals[k][c] += weights[i][k] * colors[i][first + c];
        for (int k = 0; k < kBlocks; ++k)
            for (int c = 0; c < Channels; ++c) pixels.block(tile * kBlocks + k)[1 + first + c] = totals[k][c];
    }
};

void clear_bin(const BinnedImage &binned, const Bin &bin, Gbuffer<float> out, float *alphas) {
    for (int row = 0; row < bin.height; ++row) {
        const int64_t pixel = int64_t(bin.y + row) * binned.width + bin.x;
        std::fill_n(out.shading + pixel * kShadingChannels, bin.width * kShadingChannels, 0.f);
        std::fill_n(out.depth + pixel * kDepthChannels, bin.width * kDepthChannels, 0.f);
        std::fill_n(alphas + pixel, bin.width, 0.f);
    }
}

void blend_bin(const BinnedImage &binned, const Bin bin, Gbuffer<float> out, float *alphas) {
    if (bin.begin == bin.end) return clear_bin(binned, bin, out, alphas);
    const Pixels pixels = Pixels::cleared(1 + kGbufferChannels, 1.f);
    for_each_tile(binned, bin, pixels, kGbufferChannels, [&](const Batch &batch, int64_t, int tile) NR_INLINED {
        TileWeights kept;
        Floats transmittance[kBlocks];
        for (int k = 0; k < kBlocks; ++k) transmittance[k] = *pixels.block(tile * kBlocks + k);
        int count = 0;
        batch.for_each_splat(bin, tile, kGbufferChannels,
                             [&](int64_t, const TileFootprint &footprint, const float *color) NR_INLINED {
                                 Floats total{};
#pragma GCC unroll 8
                                 for (int k = 0; k < kBlocks; ++k) {
                                     const Floats alpha = alpha_of(footprint.log2_alpha(k));
                                     total += kept.weights[count][k] = take_weight(alpha, transmittance[k]);
                                 }
                                 kept.colors[count] = color;
                                 count += any(total > 0.f);
                             });
        kept.count = count;
        for (int k = 0; k < kBlocks; ++k) *pixels.block(tile * kBlocks + k) = transmittance[k];
        constexpr int kLeftOver = kGbufferChannels % kChannelsInRegisters;
        for (int first = 0; first < kGbufferChannels - kLeftOver; first += kChannelsInRegisters)
            kept.accumulate<kChannelsInRegisters>(pixels, tile, first);
        if constexpr (kLeftOver > 0)
            kept.accumulate<kLeftOver + !kLeftOver>(pixels, tile, kGbufferChannels - kLeftOver);
    });
    for_each_block(binned, bin, [&](int block, const auto &has, const auto &at) NR_INLINED {
        const Floats *planes = pixels.block(block);
        const Floats alpha = 1.f - without_sign(planes[0]);
        for (int lane = 0; lane < kLanes; ++lane)
            if (has(lane)) alphas[at(lane)] = alpha[lane];
#pragma GCC unroll 8
        for (int c = 0; c < kGbufferChannels; c += 4)
            for_each_quad(planes + 1 + c, [&](int lane, Quad quad) NR_INLINED {
                if (has(lane)) *reinterpret_cast<Quad *>(out.quad(at(lane), c)) = quad;
            });
    });
}

// The results of nr_blend_gbuffer, and their gradients.
struct GbufferGradient {
    Gbuffer<const float> image, v_image;
    const float *alphas, *v_alphas;
};

// A bin's planes for the backward pass: the transmittance, what the whole pixel gives the loss, and each channel's
// gradient. Lanes outside the image are finished from the start.
NR_FN Pixels backward_pixels(const BinnedImage &binned, const Bin &bin, const GbufferGradient &in) {
    const Pixels pixels = Pixels::cleared(2 + kGbufferChannels, -1.f);
    for_each_block(binned, bin, [&](int block, const auto &has, const auto &at) NR_INLINED {
        Floats *planes = pixels.block(block);
        const auto pixel = [&](int lane) NR_INLINED { return at(has(lane) ? lane : 0); };
        Floats behind{}, transmittance{};
        for (int lane = 0; lane < kLanes; ++lane) {
            behind[lane] = -in.v_alphas[pixel(lane)] * (1.f - in.alphas[pixel(lane)]);
            transmittance[lane] = has(lane) ? 1.f : -1.f;
        }
#pragma GCC unroll 8
        for (int c = 0; c < kGbufferChannels; c += 4) {
            Floats values[4];
            read_quads([&](int lane) NR_INLINED { return in.image.quad(pixel(lane), c); }, values);
            read_quads([&](int lane) NR_INLINED { return in.v_image.quad(pixel(lane), c); }, planes + 2 + c);
            for (int k = 0; k < 4; ++k) behind += values[k] * planes[2 + c + k];
        }
        planes[0] = transmittance;
        planes[1] = behind;
    });
    return pixels;
}

constexpr int kSumsPerEntry = sums_per_entry(kGbufferChannels);

// Writes the `sums` of one bin's entries, by replaying the forward pass from front to back.
template <bool Absolute>
void blend_bin_backward(const BinnedImage &binned, const Bin bin, const GbufferGradient &in, float *sums) {
    if (bin.begin == bin.end) return;
    const Pixels pixels = backward_pixels(binned, bin, in);
    std::fill(sums + bin.begin * kSumsPerEntry, sums + bin.end * kSumsPerEntry, 0.f);
    for_each_tile(binned, bin, pixels, kGbufferChannels, [&](const Batch &batch, int64_t first, int tile) NR_INLINED {
        Floats *const tile_planes = pixels.block(tile * kBlocks);
        const auto plane = [&](int k, int index) -> Floats & {
            return tile_planes[k * (2 + kGbufferChannels) + index];
        };
        batch.for_each_splat(
            bin, tile, kGbufferChannels, [&](int64_t i, const TileFootprint &footprint, const float *color) NR_INLINED {
                Floats weights[kBlocks], v_weights[kBlocks] = {}, total{};
#pragma GCC unroll 8
                for (int k = 0; k < kBlocks; ++k)
                    total += weights[k] = take_weight(alpha_of(footprint.log2_alpha(k)), plane(k, 0));
                if (!any(total > 0.f)) return;
                Quad *out = reinterpret_cast<Quad *>(sums + (first + i) * kSumsPerEntry);
#pragma GCC unroll 8
                for (int quad = 0; quad < kGbufferChannels / 4; ++quad) {
                    Floats v_color[4] = {};
#pragma GCC unroll 4
                    for (int c = 0; c < 4; ++c)
#pragma GCC unroll 8
                        for (int k = 0; k < kBlocks; ++k) {
                            const Floats v_pixel = plane(k, 2 + 4 * quad + c);
                            v_weights[k] += color[4 * quad + c] * v_pixel;
                            v_color[c] = k ? v_color[c] + weights[k] * v_pixel : weights[k] * v_pixel;
                        }
                    out[2 + quad] += nr::sums(v_color[0], v_color[1], v_color[2], v_color[3]);
                }
                ColumnSums<Absolute> geometry;
#pragma GCC unroll 8
                for (int k = 0; k < kBlocks; ++k) {
                    const Floats behind = plane(k, 1) -= weights[k] * v_weights[k];
                    const Floats v_log_alpha = weights[k] * (v_weights[k] - behind / plane(k, 0));
                    geometry.add(footprint, k, masked(footprint.log2_alpha(k) <= kLog2MaxAlpha, v_log_alpha));
                }
                geometry.add_to(out, footprint);
            });
    });
}

NR_FN BinnedImage binned_image(const float *boxed, const int64_t *starts, const int32_t *indices, const float *channels,
                               int width, int height) {
    return {reinterpret_cast<const BoxedSplat *>(boxed), starts, indices, channels, kGbufferChannels, width, height};
}

} // namespace

// nr_blend for `channels` [count, 20].
//   Out: shading_image [height, width, 16], depth_image [height, width, 4], alphas [height, width].
NR_API void nr_blend_gbuffer(const float *boxed, const int64_t *starts, const int32_t *indices, const float *channels,
                             int width, int height, float *shading_image, float *depth_image, float *alphas) {
    const BinnedImage binned = binned_image(boxed, starts, indices, channels, width, height);
    parallel_bins(binned, [&](const Bin &bin) { blend_bin(binned, bin, {shading_image, depth_image}, alphas); });
}

// The gradient of nr_blend_gbuffer. The scratch arrays and the results are those of nr_blend_backward.
NR_API void nr_blend_gbuffer_backward(const float *boxed, const int64_t *starts, const int32_t *indices,
                                      const float *channels, int width, int height, int64_t count, const float *conics,
                                      const float *opacities, const float *shading_image, const float *depth_image,
                                      const float *alphas, const float *v_shading_image, const float *v_depth_image,
                                      const float *v_alphas, float *sums, float *totals, float *v_means2d,
                                      float *v_conics, float *v_opacities, float *v_channels, float *v_absolute) {
    const BinnedImage binned = binned_image(boxed, starts, indices, channels, width, height);
    const GbufferGradient in{{shading_image, depth_image}, {v_shading_image, v_depth_image}, alphas, v_alphas};
    parallel_bins(binned, [&](const Bin &bin) {
        if (v_absolute) blend_bin_backward<true>(binned, bin, in, sums);
        else blend_bin_backward<false>(binned, bin, in, sums);
    });
    // Each thread adds up the entries of its own splats, in order, so the result does not depend on the threads.
    const int64_t entries = starts[binned.bins()];
    const int parts = thread_count;
    parallel_for(parts, [&](int64_t part) {
        const int64_t begin = count * part / parts;
        const int64_t end = count * (part + 1) / parts;
        std::fill(totals + begin * kGeometrySums, totals + end * kGeometrySums, 0.f);
        std::fill(v_channels + begin * kGbufferChannels, v_channels + end * kGbufferChannels, 0.f);
        for (int64_t entry = 0; entry < entries; ++entry) {
            const int64_t i = indices[entry];
            if (i < begin || i >= end) continue;
            const float *own = sums + entry * kSumsPerEntry;
#pragma omp simd
            for (int k = 0; k < kGeometrySums; ++k) totals[i * kGeometrySums + k] += own[k];
#pragma omp simd
            for (int c = 0; c < kGbufferChannels; ++c) v_channels[i * kGbufferChannels + c] += own[kGeometrySums + c];
        }
    });
    geometry_gradients(count, totals, conics, opacities, v_means2d, v_conics, v_opacities, v_absolute);
}

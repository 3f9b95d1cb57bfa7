// Blending of the G-buffer's 20 channels, and its gradient. The rule is that of blend.cpp.
//
// The result is written as two images, so that whatever needs only depths reads, and returns a gradient for, only
// those.
#include <cstddef>

#include "blend_backward.h"

#include "splat_shading.h"

using namespace nr;

namespace {

constexpr std::integral_constant<int, kGbufferChannels> kChannels;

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

// Copies the first channels of one block from its `planes` to the images.
template <int Channels, class Has, class At>
NR_FN void write_channels(const Floats *planes, const Has &has, const At &at, Gbuffer<float> out) {
#pragma GCC unroll 8
    for (int c = 0; c < Channels; c += 4)
        for_each_quad(planes + 1 + c, [&](int lane, Quad quad) NR_INLINED {
            if (has(lane)) *reinterpret_cast<Quad *>(out.quad(at(lane), c)) = quad;
        });
}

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
    blend_pixels(binned, bin, pixels, kGbufferChannels);
    for_each_block(binned, bin, [&](int block, const auto &has, const auto &at) NR_INLINED {
        const Floats *planes = pixels.block(block);
        const Floats alpha = 1.f - without_sign(planes[0]);
        for (int lane = 0; lane < kLanes; ++lane)
            if (has(lane)) alphas[at(lane)] = alpha[lane];
        write_channels<kGbufferChannels>(planes, has, at, out);
    });
}

// The channels that depend on the light come first, and fit in two Quads.
constexpr int kLitChannels = 8;
static_assert(offsetof(ShadingChannels<float>, normal) <= kLitChannels * sizeof(float));

void relight_bin(const BinnedImage &binned, const Bin bin, Gbuffer<float> out) {
    if (bin.begin == bin.end) return;
    const Pixels pixels = Pixels::cleared(1 + kLitChannels, 1.f);
    blend_pixels(binned, bin, pixels, kLitChannels);
    for_each_block(binned, bin, [&](int block, const auto &has, const auto &at) NR_INLINED {
        write_channels<kLitChannels>(pixels.block(block), has, at, out);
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

// Writes the `sums` of one bin's entries.
template <bool Absolute>
void blend_bin_backward(const BinnedImage &binned, const Bin bin, const GbufferGradient &in, float *sums) {
    if (bin.begin == bin.end) return;
    blend_pixels_backward<Absolute>(binned, bin, backward_pixels(binned, bin, in), kChannels, sums);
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

// Updates a `shading_image` of nr_blend_gbuffer for `channels` that differ only in their light.
NR_API void nr_relight_gbuffer(const float *boxed, const int64_t *starts, const int32_t *indices, const float *channels,
                               int width, int height, float *shading_image) {
    const BinnedImage binned = binned_image(boxed, starts, indices, channels, width, height);
    parallel_bins(binned, [&](const Bin &bin) { relight_bin(binned, bin, {shading_image, nullptr}); });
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
    add_up_entries(binned, kChannels, count, sums, totals, v_channels);
    geometry_gradients(count, totals, conics, opacities, v_means2d, v_conics, v_opacities, v_absolute);
}

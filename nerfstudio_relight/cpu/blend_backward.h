// The gradient of blending, for colours and for G-buffers: sums for each entry of a bin, and then for each splat.
#pragma once

#include "blend.h"

namespace nr {

// The floats that the backward pass sums for each splat, before those of its colour's gradient.
struct GeometrySums {
    Moments<float> moments;
    float absolute_x, absolute_y; // of |the mean's gradient| at each pixel, times log2(e)
};

constexpr int kGeometrySums = sizeof(GeometrySums) / sizeof(float);

// GeometrySums, then the colour's gradient, padded to whole Quads.
constexpr int sums_per_entry(int channels) { return kGeometrySums + (channels + 3) / 4 * 4; }

// Adds to `out`, two Quads in the order of GeometrySums, what one tile gives a splat. `v_log_alpha` [kBlocks] is the
// gradient of ln(alpha). Columns are summed first, since dx is the same throughout one.
template <bool Absolute>
NR_FN void add_geometry_sums(const TileFootprint &footprint, const Floats *v_log_alpha, Quad *out) {
    const Splat<float> &splat = footprint.splat;
    Floats one = v_log_alpha[0];
    Floats y = v_log_alpha[0] * footprint.dy(0);
    Floats yy = y * footprint.dy(0);
#pragma GCC unroll 8
    for (int k = 1; k < kBlocks; ++k) {
        const Floats v_dy = v_log_alpha[k] * footprint.dy(k);
        one += v_log_alpha[k];
        y += v_dy;
        yy += v_dy * footprint.dy(k);
    }
    Floats absolute_x{}, absolute_y{};
#pragma GCC unroll 8
    for (int k = 0; Absolute && k < kBlocks; ++k) {
        const Floats v_dy = v_log_alpha[k] * footprint.dy(k);
        absolute_x += without_sign(v_log_alpha[k] * (2.f * splat.a * footprint.dx) + splat.b * v_dy);
        absolute_y += without_sign(v_log_alpha[k] * footprint.b_dx + 2.f * splat.c * v_dy);
    }
    out[0] += sums(one, one * footprint.dx, y, one * footprint.dx * footprint.dx);
    out[1] += sums(y * footprint.dx, yy, absolute_x, absolute_y);
}

// The backward pass of one tile and one batch. The planes of `pixels` are the transmittance; what the splats still to
// come, and the final transmittance, give the loss; and each channel's gradient. `Channels` is int, or a constant.
template <class Channels> struct TileBackward {
    const Batch &batch;
    const TileWeights &kept;
    Channels channels;
    Pixels pixels;
    int tile;
    float *sums; // of the batch's first entry

    NR_FN Quad *sums_of(int i) const {
        return reinterpret_cast<Quad *>(sums + kept.indices[i] * sums_per_entry(channels));
    }

    // Adds to the sums of the colours' gradients, and writes the gradient of each weight.
    NR_FN void colors(Floats (*v_weights)[kBlocks]) const {
        const int width = channels;
        const Floats *const v_pixels = pixels.block(tile * kBlocks) + 2;
        for (int i = 0, count = kept.count; i < count; ++i) {
            const float *color = batch.color(kept.indices[i]);
            Quad *const out = sums_of(i) + kGeometrySums / 4;
            Floats weights[kBlocks], v_weight[kBlocks] = {};
#pragma GCC unroll 8
            for (int k = 0; k < kBlocks; ++k) weights[k] = kept.weights[i][k];
#pragma GCC unroll 8
            for (int quad = 0; quad < (width + 3) / 4; ++quad) {
                Floats v_color[4] = {};
#pragma GCC unroll 4
                for (int column = 0; column < 4; ++column) {
                    const int c = 4 * quad + column;
                    if (c >= width) break;
#pragma GCC unroll 8
                    for (int k = 0; k < kBlocks; ++k) {
                        const Floats v_pixel = v_pixels[k * (2 + width) + c];
                        v_weight[k] = c ? v_weight[k] + color[c] * v_pixel : color[c] * v_pixel;
                        v_color[column] = k ? v_color[column] + weights[k] * v_pixel : weights[k] * v_pixel;
                    }
                }
                out[quad] += nr::sums(v_color[0], v_color[1], v_color[2], v_color[3]);
            }
#pragma GCC unroll 8
            for (int k = 0; k < kBlocks; ++k) v_weights[i][k] = v_weight[k];
        }
    }

    // Turns the gradient of each weight into that of ln(alpha), in place. `before` is the transmittance to the batch.
    NR_APART void alphas(const Floats *before, Floats (*__restrict gradients)[kBlocks]) const {
        const TileWeights &splats = kept;
        Floats transmittance[kBlocks], behind[kBlocks];
        pixels.read_plane(tile, 1, behind);
#pragma GCC unroll 8
        for (int k = 0; k < kBlocks; ++k) transmittance[k] = before[k];
        for (int i = 0, count = splats.count; i < count; ++i)
#pragma GCC unroll 8
            for (int k = 0; k < kBlocks; ++k) {
                const Floats weight = splats.weights[i][k];
                const Floats v_weight = gradients[i][k];
                transmittance[k] -= weight;
                behind[k] -= weight * v_weight;
                gradients[i][k] = weight * (v_weight - behind[k] / transmittance[k]);
            }
        pixels.write_plane(tile, 1, behind);
    }

    // Adds to the GeometrySums.
    template <bool Absolute> NR_APART void geometry(const TileOrigin origin, Floats (*v_log_alphas)[kBlocks]) const {
        const TileBackward self = *this; // a copy, which no store can alias
        for (int i = 0, count = kept.count; i < count; ++i) {
            const TileFootprint footprint(self.batch.splat(self.kept.indices[i]), origin);
            if (__builtin_expect(footprint.splat.log2_opacity > kLog2MaxAlpha, false)) // alpha may have been clamped
                for (int k = 0; k < kBlocks; ++k)
                    v_log_alphas[i][k] = masked(footprint.log2_alpha(k) <= kLog2MaxAlpha, v_log_alphas[i][k]);
            add_geometry_sums<Absolute>(footprint, v_log_alphas[i], self.sums_of(i));
        }
    }
};

// Writes the `sums` of one bin's entries, by replaying the forward pass from front to back.
template <bool Absolute, class Channels>
NR_FN void blend_pixels_backward(const BinnedImage &binned, const Bin &bin, const Pixels &pixels, Channels channels,
                                 float *sums) {
    const int stride = sums_per_entry(channels);
    std::fill(sums + bin.begin * stride, sums + bin.end * stride, 0.f);
    for_each_tile(binned, bin, pixels, channels, [&](const Batch &batch, int64_t first, int tile) NR_INLINED {
        Floats transmittance[kBlocks];
        pixels.read_plane(tile, 0, transmittance);
        const TileOrigin origin(bin, tile);
        const TileWeights kept(batch, origin, tile, pixels);
        const TileBackward<Channels> backward{batch, kept, channels, pixels, tile, sums + first * stride};
        Floats gradients[Batch::kSize][kBlocks];
        backward.colors(gradients);
        backward.alphas(transmittance, gradients);
        backward.template geometry<Absolute>(origin, gradients);
    });
}

NR_FN void add_floats(const float *added, int count, float *totals) {
    int k = 0;
    for (; k + 4 <= count; k += 4) *reinterpret_cast<Quad *>(totals + k) += *reinterpret_cast<const Quad *>(added + k);
    for (; k < count; ++k) totals[k] += added[k];
}

// Adds up the `sums` of each splat's entries into `totals` [count, kGeometrySums] and `v_colors` [count, channels].
// Each thread has its own splats and takes their entries in order, so the result does not depend on the threads.
template <class Channels>
void add_up_entries(const BinnedImage &binned, Channels channels, int64_t count, const float *sums, float *totals,
                    float *v_colors) {
    const int64_t entries = binned.starts[binned.bins()];
    const int parts = thread_count;
    parallel_for(parts, [&](int64_t part) {
        const int64_t begin = count * part / parts;
        const int64_t end = count * (part + 1) / parts;
        std::fill(totals + begin * kGeometrySums, totals + end * kGeometrySums, 0.f);
        std::fill(v_colors + begin * channels, v_colors + end * channels, 0.f);
        constexpr int kRun = 512;
        for (int64_t first = 0; first < entries; first += kRun) {
            int32_t own[kRun]; // listed without a branch, which would be a coin toss
            int own_count = 0;
            for (int k = 0; k < std::min<int64_t>(kRun, entries - first); ++k) {
                own[own_count] = k;
                own_count += uint64_t(binned.indices[first + k] - begin) < uint64_t(end - begin);
            }
            for (int k = 0; k < own_count; ++k) {
                const int64_t i = binned.indices[first + own[k]];
                const float *added = sums + (first + own[k]) * sums_per_entry(channels);
                add_floats(added, kGeometrySums, totals + i * kGeometrySums);
                add_floats(added + kGeometrySums, channels, v_colors + i * channels);
            }
        }
    });
}

// Turns each splat's GeometrySums, in `totals`, into its gradients. `v_absolute` may be null.
inline void geometry_gradients(int64_t count, const float *totals, const float *conics, const float *opacities,
                               float *v_means2d, float *v_conics, float *v_opacities, float *v_absolute) {
    parallel_rows(count, [&](Rows rows) {
        for (int64_t i = rows.first; i < rows.first + rows.count; ++i) {
            const GeometrySums total = reinterpret_cast<const GeometrySums *>(totals)[i];
            splat_backward(total.moments, conics + 3 * i, opacities[i], v_means2d + 2 * i, v_conics + 3 * i,
                           v_opacities + i);
            if (v_absolute) {
                v_absolute[2 * i] = total.absolute_x / kLog2E;
                v_absolute[2 * i + 1] = total.absolute_y / kLog2E;
            }
        }
    });
}

} // namespace nr

// Front-to-back blending of binned splats, and its gradient.
#include "tiles.h"

using namespace nr;

namespace {

// A splat's blending weight, alpha * transmittance, which it also takes from `transmittance`. A pixel that would fall
// to kMinTransmittance is finished instead: its weight is 0, and its transmittance turns negative to mark that.
NR_FN Floats take_weight(Floats alpha, Floats &transmittance) {
    const Floats before = transmittance;
    const Floats after = before - alpha * before;
#if NR_LANES == 16 // left to itself, the compiler compares twice
    const __mmask16 unfinished = _mm512_cmp_ps_mask(after, filled<Floats>(kMinTransmittance), _CMP_GT_OQ);
    transmittance = _mm512_mask_mov_ps((Floats)((Ints)before | INT32_MIN), unfinished, after);
    return _mm512_maskz_mul_ps(unfinished, alpha, before);
#else
    const Ints unfinished = after > kMinTransmittance;
    transmittance = select_lanes(unfinished, after, (Floats)((Ints)before | INT32_MIN));
    return masked(unfinished, alpha * before);
#endif
}

// A bin's pixels: for each block, its transmittance and then `planes` - 1 other vectors.
struct Pixels {
    Floats *values;
    int planes;

    // A block's planes.
    NR_FN Floats *block(int index) const { return values + index * planes; }

    // One plane of a block, from `lane` on.
    NR_FN float *row(int index, int plane, int lane) const { return (float *)(block(index) + plane) + lane; }

    // This thread's pixels, with the given transmittance and zeros in the other planes.
    static NR_FN Pixels cleared(int planes, float transmittance) {
        static thread_local std::vector<Floats> memory;
        const Pixels pixels{ensure_size(memory, kTiles * kBlocks * planes), planes};
        for (int index = 0; index < kTiles * kBlocks; ++index)
            for (int plane = 0; plane < planes; ++plane)
                pixels.block(index)[plane] = filled<Floats>(plane ? 0.f : transmittance);
        return pixels;
    }

    // Whether any pixel of the tile can still change.
    NR_FN bool is_unfinished(int tile) const {
        Floats highest{};
        for (int k = 0; k < kBlocks; ++k) highest = greater(highest, *block(tile * kBlocks + k));
        return any(highest > 0.f);
    }
};

// Calls draw(batch, its first entry, tile) until the bin's splats run out or it is opaque.
template <class Draw>
NR_FN void for_each_tile(const BinnedImage &binned, const Bin &bin, const Pixels &pixels, int channels,
                         const Draw &draw) {
    Batch batch;
    bool unfinished = true;
    for (int64_t first = bin.begin; unfinished && first < bin.end; first += Batch::kSize) {
        batch.load(binned, bin, first, channels);
        unfinished = false;
        for (int tile = 0; tile < kTiles; ++tile) {
            constexpr int kPrefetchPerTile = Batch::kSize / kTiles; // spread out, since a burst would wait for memory
            binned.prefetch(std::min(first + Batch::kSize, bin.end) + tile * kPrefetchPerTile, kPrefetchPerTile,
                            channels);
            if (!pixels.is_unfinished(tile)) continue;
            unfinished = true;
            if (batch.overlaps(tile)) draw(batch, first, tile);
        }
    }
}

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

// The absolute value in one instruction.
NR_FN Floats without_sign(Floats a) { return (Floats)((Ints)a & INT32_MAX); }

// The results of nr_blend, and their gradients.
struct ImageGradient {
    const float *image, *alphas, *v_image, *v_alphas;
};

// The floats that the backward pass sums for each splat, before those of its colour's gradient.
struct GeometrySums {
    Moments<float> moments;
    float absolute_x, absolute_y; // of |the mean's gradient| at each pixel, times log2(e)
};

constexpr int kGeometrySums = sizeof(GeometrySums) / sizeof(float);

// GeometrySums, then the colour's gradient, padded to whole Quads.
NR_FN int sums_per_entry(int channels) { return kGeometrySums + (channels + 3) / 4 * 4; }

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
                // Moments down each column. dx is the same throughout, and is applied at the end.
                Floats one{}, y{}, yy{};
                Floats absolute_x{}, absolute_y{};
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
                    const Floats v_dy = v_log_alpha * footprint.dy(k);
                    one += v_log_alpha;
                    y += v_dy;
                    yy += v_dy * footprint.dy(k);
                    if (Absolute) {
                        const Splat<float> &splat = footprint.splat;
                        absolute_x += without_sign(v_log_alpha * (2.f * splat.a * footprint.dx) + splat.b * v_dy);
                        absolute_y += without_sign(v_log_alpha * footprint.b_dx + 2.f * splat.c * v_dy);
                    }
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
                // In the order of GeometrySums.
                out[0] += nr::sums(one, one * footprint.dx, y, one * footprint.dx * footprint.dx);
                out[1] += nr::sums(y * footprint.dx, yy, absolute_x, absolute_y);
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
    // A thread takes a run of bins, since neighbours share splats and each prefetches for the next.
    const int64_t run = std::max<int64_t>(binned.bins() / (16 * thread_count), 1);
    parallel_for((binned.bins() + run - 1) / run, [&](int64_t task) {
        for (int64_t index = task * run; index < std::min(binned.bins(), (task + 1) * run); ++index)
            visit(Bin(binned, index));
    });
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
    parallel_rows(count, [&](Rows rows) {
        for (int64_t i = rows.first; i < rows.first + rows.count; ++i) {
            const GeometrySums &total = reinterpret_cast<const GeometrySums *>(totals)[i];
            const Moments<float> &m = total.moments;
            splat_backward({m.one, m.x, m.y, m.xx, m.xy, m.yy}, conics + 3 * i, opacities[i], v_means2d + 2 * i,
                           v_conics + 3 * i, v_opacities + i);
            if (v_absolute) {
                v_absolute[2 * i] = total.absolute_x / kLog2E;
                v_absolute[2 * i + 1] = total.absolute_y / kLog2E;
            }
        }
    });
}

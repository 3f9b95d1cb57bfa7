// Front-to-back blending of binned splats, and its gradient.
#include "tiles.h"

using namespace nr;

namespace {

// Takes one splat's share from `transmittance`, whose sign is set once the pixel is finished.
NR_FN Floats take_share(Floats alpha, Floats &transmittance) {
    const Floats before = transmittance, after = before - alpha * before;
#if NR_LANES == 16 // left to itself, the compiler compares twice
    const __mmask16 open = _mm512_cmp_ps_mask(after, filled<Floats>(kMinTransmittance), _CMP_GT_OQ);
    transmittance = _mm512_mask_mov_ps((Floats)((Ints)before | INT32_MIN), open, after);
    return _mm512_maskz_mul_ps(open, alpha, before);
#else
    const Ints open = after > kMinTransmittance;
    transmittance = either(open, after, (Floats)((Ints)before | INT32_MIN));
    return masked(open, alpha * before);
#endif
}

// A bin's pixels: for each block, its transmittance and then `planes` - 1 other vectors.
struct Pixels {
    Floats *values;
    int planes;

    NR_FN Floats *block(int index) const { return values + index * planes; }
    NR_FN float *row(int index, int plane, int lane) const { return (float *)(block(index) + plane) + lane; }

    static NR_FN Pixels cleared(int planes, float transmittance) {
        static thread_local std::vector<Floats> memory;
        const Pixels pixels{grown(memory, kTiles * kBlocks * planes), planes};
        for (int index = 0; index < kTiles * kBlocks; ++index)
            for (int plane = 0; plane < planes; ++plane)
                pixels.block(index)[plane] = filled<Floats>(plane ? 0.f : transmittance);
        return pixels;
    }

    NR_FN bool is_open(int tile) const {
        Floats highest{};
        for (int k = 0; k < kBlocks; ++k) highest = greater(highest, *block(tile * kBlocks + k));
        return any(highest > 0.f);
    }
};

// Calls draw(batch, its first entry, tile) until the bin's splats run out or it is opaque.
template <class Draw>
NR_FN void for_each_tile(const Frame &frame, const Bin &bin, const Pixels &pixels, int channels, const Draw &draw) {
    Batch batch;
    bool open = true;
    for (int64_t first = bin.begin; open && first < bin.end; first += Batch::kSize) {
        batch.load(frame, bin, first, channels);
        open = false;
        for (int tile = 0; tile < kTiles; ++tile) {
            constexpr int kEach = Batch::kSize / kTiles; // spread out, since a burst would wait for memory
            frame.prefetch(std::min(first + Batch::kSize, bin.end) + tile * kEach, kEach, channels);
            if (!pixels.is_open(tile)) continue;
            open = true;
            if (batch.reaches(tile)) draw(batch, first, tile);
        }
    }
}

// `Fixed` is the number of channels, or 0 where that is not known at compile time, and colours stay in memory.
template <int Fixed> void blend_bin(const Frame &frame, const Bin bin, float *image, float *alphas) {
    const int channels = Fixed ? Fixed : frame.channels;
    const Pixels pixels = Pixels::cleared(1 + channels, 1.f);
    for_each_tile(frame, bin, pixels, channels, [&](const Batch &batch, int64_t, int tile) NR_INLINED {
        Floats held[kBlocks][1 + Fixed];
        for (int k = 0; k < kBlocks; ++k)
            for (int plane = 0; plane <= Fixed; ++plane) held[k][plane] = pixels.block(tile * kBlocks + k)[plane];
        // Blending runs one splat behind, so that it never waits for an exponential.
        Floats waiting[kBlocks] = {};
        const float *waiting_color = nullptr;
        const auto blend_waiting = [&]() NR_INLINED {
#pragma GCC unroll 8
            for (int k = 0; k < kBlocks; ++k) {
                const Floats share = take_share(waiting[k], held[k][0]);
                for (int c = 0; c < channels; ++c)
                    (Fixed ? held[k] : pixels.block(tile * kBlocks + k))[1 + c] += share * waiting_color[c];
            }
        };
        batch.for_each_splat(bin, tile, channels, [&](int64_t, const Footprint &splat, const float *color) NR_INLINED {
            if (waiting_color) blend_waiting();
#pragma GCC unroll 8
            for (int k = 0; k < kBlocks; ++k) waiting[k] = alpha_of(splat.log2_alpha(k));
            waiting_color = color;
        });
        blend_waiting();
        for (int k = 0; k < kBlocks; ++k)
            for (int plane = 0; plane <= Fixed; ++plane) pixels.block(tile * kBlocks + k)[plane] = held[k][plane];
    });
    bin.for_each_row(frame, [&](int64_t pixel, int block, int lane, int count) NR_INLINED {
#pragma omp simd
        for (int i = 0; i < count; ++i) {
            alphas[pixel + i] = 1.f - std::fabs(pixels.row(block, 0, lane)[i]);
            for (int c = 0; c < channels; ++c) image[(pixel + i) * channels + c] = pixels.row(block, 1 + c, lane)[i];
        }
    });
}

struct ImageGradient {
    const float *image, *alphas, *v_image, *v_alphas;
};

constexpr int kGeometrySums = 8; // Moments, then the two absolute gradients; the colour's gradient follows

NR_FN int sums_of_an_entry(int channels) { return kGeometrySums + (channels + 3) / 4 * 4; }

// Replays the forward pass. `behind` holds what the splats still to come, and the final transmittance, give the loss.
template <int Fixed, bool Absolute>
void blend_bin_backward(const Frame &frame, const Bin bin, const ImageGradient &in, float *sums) {
    const int channels = Fixed ? Fixed : frame.channels, stride = sums_of_an_entry(channels);
    if (bin.begin == bin.end) return;
    const Pixels pixels = Pixels::cleared(2 + channels, -1.f); // transmittance, behind, the colour's gradient
    bin.for_each_row(frame, [&](int64_t pixel, int block, int lane, int count) NR_INLINED {
#pragma omp simd
        for (int i = 0; i < count; ++i) {
            float behind = -in.v_alphas[pixel + i] * (1.f - in.alphas[pixel + i]);
            for (int c = 0; c < channels; ++c) {
                const float v_color = pixels.row(block, 2 + c, lane)[i] = in.v_image[(pixel + i) * channels + c];
                behind += v_color * in.image[(pixel + i) * channels + c];
            }
            pixels.row(block, 0, lane)[i] = 1.f, pixels.row(block, 1, lane)[i] = behind;
        }
    });
    std::fill(sums + bin.begin * stride, sums + bin.end * stride, 0.f);
    for_each_tile(frame, bin, pixels, channels, [&](const Batch &batch, int64_t first, int tile) NR_INLINED {
        const auto plane = [&](int k, int index) -> Floats & { return pixels.block(tile * kBlocks + k)[index]; };
        Floats transmittance[kBlocks], behind[kBlocks];
        for (int k = 0; k < kBlocks; ++k) transmittance[k] = plane(k, 0), behind[k] = plane(k, 1);
        batch.for_each_splat(bin, tile, channels, [&](int64_t i, const Footprint &at, const float *color) NR_INLINED {
            Floats shares[kBlocks], one{}, y{}, yy{}, absolute_x{}, absolute_y{};
#pragma GCC unroll 8
            for (int k = 0; k < kBlocks; ++k) {
                const Floats log2_alpha = at.log2_alpha(k);
                const Floats share = shares[k] = take_share(alpha_of(log2_alpha), transmittance[k]);
                Floats own = color[0] * plane(k, 2);
                for (int c = 1; c < channels; ++c) own += color[c] * plane(k, 2 + c);
                behind[k] -= share * own;
                const Floats v = masked(log2_alpha <= kLog2MaxAlpha, share * (own - behind[k] / transmittance[k]));
                const Floats v_dy = v * at.dy(k);
                one += v, y += v_dy, yy += v_dy * at.dy(k);
                if (Absolute) {
                    absolute_x += (Floats)((Ints)(v * (2.f * at.splat.a * at.dx) + at.splat.b * v_dy) & INT32_MAX);
                    absolute_y += (Floats)((Ints)(v * at.linear + 2.f * at.splat.c * v_dy) & INT32_MAX);
                }
            }
            const auto v_color = [&](int c) NR_INLINED {
                if (c >= channels) return Floats{};
                Floats total = shares[0] * plane(0, 2 + c);
                for (int k = 1; k < kBlocks; ++k) total += shares[k] * plane(k, 2 + c);
                return total;
            };
            Quad *out = reinterpret_cast<Quad *>(sums + (first + i) * stride);
            for (int c = 0; c < channels; c += 4)
                out[2 + c / 4] += nr::sums(v_color(c), v_color(c + 1), v_color(c + 2), v_color(c + 3));
            out[0] += nr::sums(one, one * at.dx, y, one * at.dx * at.dx);
            out[1] += nr::sums(y * at.dx, yy, absolute_x, absolute_y);
        });
        for (int k = 0; k < kBlocks; ++k) plane(k, 0) = transmittance[k], plane(k, 1) = behind[k];
    });
}

template <class Body> void for_each_bin(const Frame &frame, const Body &body) {
    const auto visit = [&](const Bin &bin) {
        switch (frame.channels) {
        case 1: return body(bin, std::integral_constant<int, 1>());
        case 3: return body(bin, std::integral_constant<int, 3>());
        case 4: return body(bin, std::integral_constant<int, 4>());
        case 8: return body(bin, std::integral_constant<int, 8>());
        default: return body(bin, std::integral_constant<int, 0>());
        }
    };
    // A thread takes a run of bins, since neighbours share splats and each prefetches for the next.
    const int64_t run = std::max<int64_t>(frame.bins() / (16 * thread_count), 1);
    parallel_for((frame.bins() + run - 1) / run, [&](int64_t task) {
        for (int64_t index = task * run; index < std::min(frame.bins(), (task + 1) * run); ++index)
            visit(Bin(frame, index));
    });
}

} // namespace

NR_API void nr_blend(const float *boxed, const int64_t *starts, const int32_t *indices, const float *colors,
                     int channels, int width, int height, float *image, float *alphas) {
    const Frame frame{reinterpret_cast<const BoxedSplat *>(boxed), starts, indices, colors, channels, width, height};
    for_each_bin(frame, [&](const Bin &bin, auto fixed) { blend_bin<fixed()>(frame, bin, image, alphas); });
}

// `sums` [entries, sums_of_an_entry] and `totals` [count, 8] are working memory; `v_absolute` may be null.
// Each entry has its own sums, added up in order afterwards, so the result does not depend on the threads.
NR_API void nr_blend_backward(const float *boxed, const int64_t *starts, const int32_t *indices, const float *colors,
                              int channels, int width, int height, int64_t count, const float *conics,
                              const float *opacities, const float *image, const float *alphas, const float *v_image,
                              const float *v_alphas, float *sums, float *totals, float *v_means2d, float *v_conics,
                              float *v_opacities, float *v_colors, float *v_absolute) {
    const Frame frame{reinterpret_cast<const BoxedSplat *>(boxed), starts, indices, colors, channels, width, height};
    const ImageGradient in{image, alphas, v_image, v_alphas};
    for_each_bin(frame, [&](const Bin &bin, auto fixed) {
        if (v_absolute) blend_bin_backward<fixed(), true>(frame, bin, in, sums);
        else blend_bin_backward<fixed(), false>(frame, bin, in, sums);
    });
    const int64_t entries = starts[frame.bins()], stride = sums_of_an_entry(channels);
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
            const float *t = totals + i * kGeometrySums;
            splat_backward({t[0], t[1], t[2], t[3], t[4], t[5]}, conics + 3 * i, opacities[i], v_means2d + 2 * i,
                           v_conics + 3 * i, v_opacities + i);
            if (v_absolute) v_absolute[2 * i] = t[6] / kLog2E, v_absolute[2 * i + 1] = t[7] / kLog2E;
        }
    });
}

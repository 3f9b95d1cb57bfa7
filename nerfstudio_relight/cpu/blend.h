// What the blending of colours and of G-buffers share: a bin's pixels, the walk over its tiles, and the gradient's
// sums.
#pragma once

#include "tiles.h"

namespace nr {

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

// Calls visit(bin) for every bin, in parallel. A thread takes a run of bins, since neighbours share splats and each
// prefetches for the next.
template <class Visit> void parallel_bins(const BinnedImage &binned, const Visit &visit) {
    const int64_t run = std::max<int64_t>(binned.bins() / (16 * thread_count), 1);
    parallel_for((binned.bins() + run - 1) / run, [&](int64_t task) {
        for (int64_t index = task * run; index < std::min(binned.bins(), (task + 1) * run); ++index)
            visit(Bin(binned, index));
    });
}

// The absolute value in one instruction.
NR_FN Floats without_sign(Floats a) { return (Floats)((Ints)a & INT32_MAX); }

// The floats that the backward pass sums for each splat, before those of its colour's gradient.
struct GeometrySums {
    Moments<float> moments;
    float absolute_x, absolute_y; // of |the mean's gradient| at each pixel, times log2(e)
};

constexpr int kGeometrySums = sizeof(GeometrySums) / sizeof(float);

// GeometrySums, then the colour's gradient, padded to whole Quads.
constexpr int sums_per_entry(int channels) { return kGeometrySums + (channels + 3) / 4 * 4; }

// One splat's GeometrySums down each column of a tile. dx is the same throughout a column, and is applied at the end.
template <bool Absolute> struct ColumnSums {
    Floats one{}, y{}, yy{};
    Floats absolute_x{}, absolute_y{};

    NR_FN void add(const TileFootprint &footprint, int block, Floats v_log_alpha) {
        const Floats v_dy = v_log_alpha * footprint.dy(block);
        one += v_log_alpha;
        y += v_dy;
        yy += v_dy * footprint.dy(block);
        if (Absolute) {
            const Splat<float> &splat = footprint.splat;
            absolute_x += without_sign(v_log_alpha * (2.f * splat.a * footprint.dx) + splat.b * v_dy);
            absolute_y += without_sign(v_log_alpha * footprint.b_dx + 2.f * splat.c * v_dy);
        }
    }

    // Adds the whole tile to `out`, two Quads in the order of GeometrySums.
    NR_FN void add_to(Quad *out, const TileFootprint &footprint) const {
        out[0] += sums(one, one * footprint.dx, y, one * footprint.dx * footprint.dx);
        out[1] += sums(y * footprint.dx, yy, absolute_x, absolute_y);
    }
};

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

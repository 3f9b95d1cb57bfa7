// What the blending of colours and of G-buffers share: a bin's pixels, the walk over its tiles, and their weights.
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

// The absolute value in one instruction.
NR_FN Floats without_sign(Floats a) { return (Floats)((Ints)a & INT32_MAX); }

// A bin's pixels: for each block, its transmittance and then `planes` - 1 other vectors.
struct Pixels {
    Floats *values;
    int planes;

    // A block's planes.
    NR_FN Floats *block(int index) const { return values + index * planes; }

    // One plane of a block, from `lane` on.
    NR_FN float *row(int index, int plane, int lane) const { return (float *)(block(index) + plane) + lane; }

    // Copies one plane of a tile to `out` [kBlocks].
    NR_FN void read_plane(int tile, int plane, Floats *out) const {
#pragma GCC unroll 8
        for (int k = 0; k < kBlocks; ++k) out[k] = block(tile * kBlocks + k)[plane];
    }

    NR_FN void write_plane(int tile, int plane, const Floats *in) const {
#pragma GCC unroll 8
        for (int k = 0; k < kBlocks; ++k) block(tile * kBlocks + k)[plane] = in[k];
    }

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

// The splats of one batch that have a weight in one tile, front to back. Blending runs in several short loops over
// these, since one long loop would need more registers than there are.
struct TileWeights {
    static constexpr int kChannelsInRegisters = kLanes == 16 ? 5 : kLanes == 8 ? 3 : 1;

    Floats weights[Batch::kSize][kBlocks];
    uint8_t indices[Batch::kSize]; // in the batch
    int count;

    // Finds the weights, and takes them from the tile's transmittance in `pixels`.
    NR_FN TileWeights(const Batch &batch, const TileOrigin &origin, int tile, const Pixels &pixels) {
        Floats alphas[Batch::kSize][kBlocks];
        uint8_t overlapping[Batch::kSize];
        const int listed = list_alphas(batch, origin, tile, overlapping, alphas);
        weigh(listed, overlapping, alphas, pixels, tile);
    }

    // Adds weights times colours to the tile's planes from the second on.
    NR_FN void accumulate(const Batch &batch, int channels, const Pixels &pixels, int tile) const {
        int first = 0;
        for (; first + kChannelsInRegisters <= channels; first += kChannelsInRegisters)
            accumulate_some<kChannelsInRegisters>(batch, first, pixels, tile);
        for (; first + 3 <= channels; first += 3) accumulate_some<3>(batch, first, pixels, tile);
        for (; first + 2 <= channels; first += 2) accumulate_some<2>(batch, first, pixels, tile);
        if (first < channels) accumulate_some<1>(batch, first, pixels, tile);
    }

  private:
    static NR_APART int list_alphas(const Batch &batch, const TileOrigin origin, int tile, uint8_t *overlapping,
                                    Floats (*alphas)[kBlocks]) {
        int64_t listed = 0;
        batch.for_each_splat(tile, [&](int64_t index) NR_INLINED {
            overlapping[listed] = uint8_t(index);
            batch.find_alphas(index, origin, alphas[listed++]);
        });
        return int(listed);
    }

    NR_APART void weigh(int listed, const uint8_t *overlapping, const Floats (*alphas)[kBlocks], const Pixels pixels,
                        int tile) {
        Floats transmittance[kBlocks];
        pixels.read_plane(tile, 0, transmittance);
        int64_t kept = 0;
        for (int64_t i = 0; i < listed; ++i) {
            Ints has_weight{};
#pragma GCC unroll 8
            for (int k = 0; k < kBlocks; ++k) {
                const Floats weight = take_weight(alphas[i][k], transmittance[k]);
                weights[kept][k] = weight;
                has_weight |= (Ints)weight;
            }
            indices[kept] = overlapping[i];
            kept += any(has_weight > 0);
        }
        count = int(kept);
        pixels.write_plane(tile, 0, transmittance);
    }

    template <int Some>
    NR_APART void accumulate_some(const Batch &batch, int first, const Pixels pixels, int tile) const {
        Floats totals[Some][kBlocks];
#pragma GCC unroll 8
        for (int c = 0; c < Some; ++c) pixels.read_plane(tile, 1 + first + c, totals[c]);
        for (int i = 0; i < count; ++i) {
            const float *color = batch.color(indices[i]) + first;
#pragma GCC unroll 8
            for (int k = 0; k < kBlocks; ++k)
#pragma GCC unroll 8
                for (int c = 0; c < Some; ++c) totals[c][k] += weights[i][k] * color[c];
        }
#pragma GCC unroll 8
        for (int c = 0; c < Some; ++c) pixels.write_plane(tile, 1 + first + c, totals[c]);
    }
};

// Calls draw(batch, its first entry, tile) until the bin's splats run out or it is opaque.
template <class Draw>
NR_FN void for_each_tile(const BinnedImage &binned, const Bin &bin, const Pixels &pixels, int channels,
                         const Draw &draw) {
    Batch batch;
    bool unfinished = true;
    for (int64_t first = bin.begin; unfinished && first < bin.end; first += Batch::kSize) {
        batch.load(binned, bin, first);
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

// Blends a bin's splats into `pixels`: the transmittance, and then each channel.
NR_FN void blend_pixels(const BinnedImage &binned, const Bin &bin, const Pixels &pixels, int channels) {
    for_each_tile(binned, bin, pixels, channels, [&](const Batch &batch, int64_t, int tile) NR_INLINED {
        TileWeights(batch, TileOrigin(bin, tile), tile, pixels).accumulate(batch, channels, pixels, tile);
    });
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

} // namespace nr

// Splats sorted into square bins, front to back: the input of blending.
#pragma once

#include <utility>

#include "parallel.h"
#include "splat.h"

namespace nr {

// A bin's side in pixels. It is twice gsplat's tile, so fewer splats straddle two, and a bin's pixels still fit in the
// first-level cache.
constexpr int kBinSize = 32;

// A splat with its bounding box in the image.
struct BoxedSplat {
    Splat<float> splat;
    uint16_t x0, x1, y0, y1; // the pixels it may touch, ends excluded; x0 == x1 for none
};
static_assert(sizeof(BoxedSplat) == 8 * sizeof(float), "Batch::load reads it as two groups of four floats");

// How many bins cover this many pixels.
NR_FN int bins_along(int pixels) { return (pixels + kBinSize - 1) / kBinSize; }

// A sort key: the depth in the high 32 bits, in a form that sorts as an integer, and the index in the low 32.
NR_FN uint64_t depth_key(float depth, int64_t index) {
    uint32_t bits;
    std::memcpy(&bits, &depth, sizeof bits);
    const uint32_t flipped = bits >> 31 ? 0xffffffffu : 0x80000000u; // all bits of a negative depth, or else the sign
    return uint64_t(bits ^ flipped) << 32 | uint32_t(index);
}

// Writes the indices in `keys` [count] to `indices` [count], nearest first, and leaves `keys` in any order.
// Keys of equal depth must come in the order of their indices, which they keep.
inline void sort_by_depth(uint64_t *keys, int64_t count, int32_t *indices) {
    static thread_local std::vector<uint64_t> spare_memory;
    if (count < 48) {
        std::sort(keys, keys + count);
    } else {
        // A radix sort of the depths' offsets from the nearest, which in one bin have few bits.
        uint32_t nearest = UINT32_MAX;
        uint32_t farthest = 0;
        for (int64_t i = 0; i < count; ++i) {
            nearest = std::min(nearest, uint32_t(keys[i] >> 32));
            farthest = std::max(farthest, uint32_t(keys[i] >> 32));
        }
        const int bits = 32 - __builtin_clz((farthest - nearest) | 1);
        constexpr int kMostBits = 11;
        const int most_bits = count < 2048 ? 8 : kMostBits;
        const int passes = (bits + most_bits - 1) / most_bits;
        const int digit_bits = (bits + passes - 1) / passes;
        const uint32_t digits = 1u << digit_bits;
        uint64_t *spare = ensure_size(spare_memory, count);
        for (int shift = 0; shift < bits; shift += digit_bits) {
            const auto digit_of = [&](uint64_t key) { return (uint32_t(key >> 32) - nearest) >> shift & (digits - 1); };
            uint32_t starts[1 << kMostBits];
            std::fill_n(starts, digits, 0);
            for (int64_t i = 0; i < count; ++i) ++starts[digit_of(keys[i])];
            uint32_t total = 0;
            for (uint32_t digit = 0; digit < digits; ++digit) total += std::exchange(starts[digit], total);
            for (int64_t i = 0; i < count; ++i) spare[starts[digit_of(keys[i])]++] = keys[i];
            std::swap(keys, spare);
        }
    }
    for (int64_t i = 0; i < count; ++i) indices[i] = int32_t(keys[i]);
}

// These rows of `means2d` [count, 2], `conics` [count, 3] and `opacities` [count].
NR_FN Splat<Floats> read_splats(Rows rows, const float *means2d, const float *conics, const float *opacities) {
    Floats mean[2] = {};
    Floats conic[3] = {};
    rows.read(means2d, 2, 2, mean);
    rows.read(conics, 3, 3, conic);
    return make_splat(mean, conic, log2(at_least(rows.read(opacities), 1e-30f)));
}

constexpr float kLog2MaxAlpha = -0.00144341687f; // log2(kMaxAlpha)

// Alpha with gsplat's thresholds: 0 under kMinAlpha, and at most kMaxAlpha.
NR_FN Floats alpha_of(Floats log2_alpha) {
    return masked(log2_alpha >= kLog2MinAlpha, quick_exp2(at_most(log2_alpha, kLog2MaxAlpha)));
}

// The splat in lane i.
NR_FN Splat<float> lane_of(const Splat<Floats> &s, int i) {
    return {s.x[i], s.y[i], s.a[i], s.b[i], s.c[i], s.log2_opacity[i]};
}

// Rounds down into [0, limit]; NaN gives 0.
NR_FN Ints floor_within(Floats x, int limit) { return __builtin_convertvector(clamped(x, 0.f, float(limit)), Ints); }

} // namespace nr

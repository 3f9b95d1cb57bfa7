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
static_assert(sizeof(BoxedSplat) == 8 * sizeof(float), "Batch::mark_tiles reads it as two groups of four floats");

// How many bins cover this many pixels.
NR_FN int bins_along(int pixels) { return (pixels + kBinSize - 1) / kBinSize; }

// A sort key: the depth in the high 32 bits, in a form that sorts as an integer, and the index in the low 32.
NR_FN uint64_t depth_key(float depth, int64_t index) {
    uint32_t bits;
    std::memcpy(&bits, &depth, sizeof bits);
    const uint32_t flipped = bits >> 31 ? 0xffffffffu : 0x80000000u; // all bits of a negative depth, or else the sign
    return uint64_t(bits ^ flipped) << 32 | uint32_t(index);
}

// Writes the indices in `keys` [count] to `indices` [count], nearest first, and leaves `keys` in any order. It is a
// stable radix sort that skips the bytes in which no two depths differ.
inline void sort_by_depth(uint64_t *keys, int64_t count, int32_t *indices) {
    static thread_local std::vector<uint64_t> spare_memory;
    if (count < 48) {
        std::sort(keys, keys + count);
    } else {
        uint64_t *spare = ensure_size(spare_memory, count);
        uint64_t differing = 0;
        uint32_t starts[4][256] = {};
        for (int64_t i = 0; i < count; ++i) {
            differing |= keys[i] ^ keys[0];
            for (int digit = 0; digit < 4; ++digit) ++starts[digit][uint8_t(keys[i] >> (32 + 8 * digit))];
        }
        for (int digit = 0; digit < 4; ++digit) {
            const int shift = 32 + 8 * digit;
            if (!uint8_t(differing >> shift)) continue;
            uint32_t total = 0;
            for (uint32_t &start : starts[digit]) total += std::exchange(start, total);
            for (int64_t i = 0; i < count; ++i) spare[starts[digit][uint8_t(keys[i] >> shift)]++] = keys[i];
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

// The vector type that every CPU kernel is written in. Its width follows the instruction set of the build.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#include "real.h"

#if defined(__AVX512F__)
#define NR_LANES 16
#elif defined(__AVX2__)
#define NR_LANES 8
#else
#define NR_LANES 4
#endif

#define NR_INLINED __attribute__((always_inline)) // for a lambda, whose captures then stay in registers
// For a function with a hot loop, which then has all the registers to itself.
#define NR_APART inline __attribute__((noinline))
// Marks a function that Python calls. binding.py reads its declaration from the source, so that has no comments inside.
// Arrays are contiguous and row-major.
#define NR_API extern "C" __attribute__((visibility("default")))

namespace nr {

// Vectors of kLanes values. Comparing Floats gives a mask: Ints that are -1 where it holds, and 0 elsewhere.
constexpr int kLanes = NR_LANES;
typedef float Floats __attribute__((vector_size(4 * kLanes)));
typedef int32_t Ints __attribute__((vector_size(4 * kLanes)));

template <> NR_FN Floats root(Floats a) {
#if NR_LANES == 16
    return _mm512_maskz_sqrt_ps(0xffff, a);
#elif NR_LANES == 8
    return _mm256_sqrt_ps(a);
#else
    for (int i = 0; i < kLanes; ++i) a[i] = sqrtf(a[i]);
    return a;
#endif
}

// Bit i is lane i of the mask.
NR_FN unsigned lane_bits(Ints mask) {
#if NR_LANES == 16
    return _mm512_movepi32_mask((__m512i)mask);
#elif NR_LANES == 8
    return _mm256_movemask_ps((Floats)mask);
#elif NR_LANES == 4 && defined(__SSE2__)
    return _mm_movemask_ps((Floats)mask);
#else
    unsigned bits = 0;
    for (int i = 0; i < kLanes; ++i) bits |= mask[i] & 1 << i;
    return bits;
#endif
}

template <> NR_FN bool any(Ints mask) { return lane_bits(mask); }

// `a` where the mask is set and 0 elsewhere: one instruction, which `?:` is not always.
NR_FN Floats masked(Ints mask, Floats a) {
#if NR_LANES == 16
    return mask ? a : Floats{};
#elif NR_LANES == 8
    return _mm256_and_ps((Floats)mask, a);
#else
    return (Floats)(mask & (Ints)a);
#endif
}

// `a` where the mask is set and `b` elsewhere.
NR_FN Floats select_lanes(Ints mask, Floats a, Floats b) {
#if NR_LANES == 8
    return _mm256_blendv_ps(b, a, (Floats)mask);
#else
    return mask ? a : b;
#endif
}

// Compilers turn `a < b ? a : b` with a constant into a comparison and a blend.
#if NR_LANES == 16
template <> NR_FN Floats lesser(Floats a, Floats b) { return _mm512_maskz_min_ps(0xffff, a, b); }
template <> NR_FN Floats greater(Floats a, Floats b) { return _mm512_maskz_max_ps(0xffff, a, b); }
#elif NR_LANES == 8
template <> NR_FN Floats lesser(Floats a, Floats b) { return _mm256_min_ps(a, b); }
template <> NR_FN Floats greater(Floats a, Floats b) { return _mm256_max_ps(a, b); }
#endif

// 1 / a. With AVX-512 it is good to about 1e-7, and much quicker than a division.
NR_FN Floats reciprocal(Floats a) {
#if NR_LANES == 16
    const Floats guess = _mm512_maskz_rcp14_ps(0xffff, a);
    return guess + guess * (1.f - a * guess);
#else
    return 1.f / a;
#endif
}

// Four floats, at any address that a float may have.
typedef float Quad __attribute__((vector_size(16), aligned(4)));

// Transposes each 4 x 4 block of four vectors.
NR_FN void transpose_quads(Floats *v) {
#if NR_LANES == 16
#define NR_SHUFFLE(a, b, pattern) _mm512_maskz_shuffle_ps(0xffff, a, b, pattern)
#elif NR_LANES == 8
#define NR_SHUFFLE _mm256_shuffle_ps
#else
#define NR_SHUFFLE(a, b, pattern)                                                                                      \
    Floats { a[pattern & 3], a[pattern >> 2 & 3], b[pattern >> 4 & 3], b[pattern >> 6] }
#endif
    const Floats a = NR_SHUFFLE(v[0], v[1], 0x44);
    const Floats b = NR_SHUFFLE(v[0], v[1], 0xee);
    const Floats c = NR_SHUFFLE(v[2], v[3], 0x44);
    const Floats d = NR_SHUFFLE(v[2], v[3], 0xee);
    v[0] = NR_SHUFFLE(a, c, 0x88);
    v[1] = NR_SHUFFLE(a, c, 0xdd);
    v[2] = NR_SHUFFLE(b, d, 0x88);
    v[3] = NR_SHUFFLE(b, d, 0xdd);
#undef NR_SHUFFLE
}

// Reads four floats at row(lane) for each lane, and gives them as four vectors.
template <class Row> NR_FN void read_quads(const Row &row, Floats *out) {
    Floats v[4];
    for (int i = 0; i < 4; ++i) {
#if NR_LANES == 16
        v[i] = _mm512_insertf32x4(_mm512_castps128_ps512(_mm_loadu_ps(row(i))), _mm_loadu_ps(row(i + 4)), 1);
        v[i] = _mm512_insertf32x4(_mm512_insertf32x4(v[i], _mm_loadu_ps(row(i + 8)), 2), _mm_loadu_ps(row(i + 12)), 3);
#elif NR_LANES == 8
        v[i] = _mm256_insertf128_ps(_mm256_castps128_ps256(_mm_loadu_ps(row(i))), _mm_loadu_ps(row(i + 4)), 1);
#else
        std::memcpy(v + i, row(i), sizeof(Quad));
#endif
    }
    transpose_quads(v);
    for (int k = 0; k < 4; ++k) out[k] = v[k];
}

// Calls take(lane, that lane of each of four vectors).
template <class Take> NR_FN void for_each_quad(const Floats *in, const Take &take) {
    Floats v[4] = {in[0], in[1], in[2], in[3]};
    transpose_quads(v);
#pragma GCC unroll 16
    for (int i = 0; i < kLanes; ++i) take(i, reinterpret_cast<const Quad *>(v + i % 4)[i / 4]);
}

// Adds up the vector's groups of four lanes.
NR_FN Quad sum_of_quads(Floats a) {
    const Quad *quads = reinterpret_cast<const Quad *>(&a);
    if constexpr (kLanes == 16) return (quads[0] + quads[2]) + (quads[1] + quads[3]);
    return kLanes == 8 ? quads[0] + quads[kLanes / 8] : quads[0];
}

// The sum of all lanes.
NR_FN float sum(Floats a) {
    const Quad quad = sum_of_quads(a);
    return (quad[0] + quad[2]) + (quad[1] + quad[3]);
}

// The sums of four vectors, for little more than the price of one.
NR_FN Quad sums(Floats a, Floats b, Floats c, Floats d) {
#if NR_LANES == 8 // blends run on more ports than shuffles
    const Floats ab = _mm256_blend_ps(a, b, 0xcc) + _mm256_shuffle_ps(a, b, 0x4e);
    const Floats cd = _mm256_blend_ps(c, d, 0xcc) + _mm256_shuffle_ps(c, d, 0x4e);
    return sum_of_quads(_mm256_shuffle_ps(ab, cd, 0x88) + _mm256_shuffle_ps(ab, cd, 0xdd));
#else
    Floats v[4] = {a, b, c, d};
    transpose_quads(v);
    return sum_of_quads((v[0] + v[1]) + (v[2] + v[3]));
#endif
}

// 2^x for x in [-126, 127], given `power`, which is 2^f for f in [0, 1].
template <class Power> NR_FN Floats exp2_by(Floats x, const Power &power) {
#if NR_LANES == 16
    const Floats fraction = _mm512_maskz_reduce_ps(0xffff, x, _MM_FROUND_FLOOR | _MM_FROUND_NO_EXC);
    return _mm512_maskz_scalef_ps(0xffff, power(fraction), x);
#elif NR_LANES == 8
    const Floats whole = _mm256_floor_ps(x);
    return (Floats)((Ints)power(x - whole) + (Ints)_mm256_slli_epi32(_mm256_cvtps_epi32(whole), 23));
#else
    constexpr float kRounder = 12582912.f; // 1.5 * 2^23: adding it leaves the nearest integer in the low bits
    const Floats rounded = x - 0.5f + kRounder;
    typedef uint32_t Bits __attribute__((vector_size(4 * kLanes)));
    return (Floats)((Bits)power(x - (rounded - kRounder)) + ((Bits)rounded << 23));
#endif
}

// 2^x. Values under -126 give 2^-126. The polynomial meets 2^f at both ends, so there is no step at a whole number.
NR_FN Floats exp2(Floats x) {
    return exp2_by(at_least(x, -126.f), [](Floats f) {
        const Floats high = (1.87931862e-3f * f + 8.99099507e-3f) * f + 5.58186761e-2f;
        return ((high * f + 0.240159271f) * f + 0.693151739f) * f + 1.f;
    });
}

// 2^x to 3e-6, and only for x in [-126, 127].
NR_FN Floats quick_exp2(Floats x) {
    return exp2_by(x, [](Floats f) {
        return (((1.3426805e-2f * f + 5.2242280e-2f) * f + .24128030f) * f + .69304483f) * f + 1.f;
    });
}

template <> NR_FN Floats exponential(Floats a) { return exp2(a * 1.44269504f); }
template <> NR_FN Floats truncated(Floats a) {
    return __builtin_convertvector(__builtin_convertvector(a, Ints), Floats);
}
template <> NR_FN void gather_four(const float *table, Floats index, Floats *out) {
    const Ints indices = __builtin_convertvector(index, Ints);
    read_quads([&](int i) { return table + indices[i]; }, out);
}

// The base 2 logarithm of a positive, normal number.
NR_FN Floats log2(Floats x) {
    const Ints exponent = ((Ints)x - 0x3f3504f3) >> 23; // leaves a mantissa in [sqrt(1/2), sqrt(2))
    const Floats mantissa = (Floats)((Ints)x - exponent * (1 << 23));
    const Floats t = (mantissa - 1.f) / (mantissa + 1.f);
    const Floats t2 = t * t;
    const Floats series = ((0.41219858f * t2 + 0.57707802f) * t2 + 0.96179669f) * t2 + 2.88539008f;
    return __builtin_convertvector(exponent, Floats) + t * series;
}

// kLanes consecutive floats, which need not be aligned.
NR_FN Floats load(const float *from) {
    Floats a;
    std::memcpy(&a, from, sizeof a);
    return a;
}

// Writes kLanes consecutive floats, which need not be aligned.
NR_FN void store(float *to, Floats a) { std::memcpy(to, &a, sizeof a); }

// Up to kLanes consecutive rows of a matrix, one in each lane.
struct Rows {
    int64_t first;
    int count;

    // Reads the first `columns` values of these rows, which are `stride` floats apart, into `out` [columns].
    // Spare lanes repeat the last row, so that they compute something finite.
    NR_FN void read(const float *matrix, int64_t stride, int columns, Floats *out) const {
        const float *from = matrix + first * stride;
        if (count == kLanes && columns >= 4) {
            for (int next = 0; next < columns; next += 4) {
                const int k = std::min(next, columns - 4);
                read_quads([&](int i) { return from + i * stride + k; }, out + k);
            }
            return;
        }
        if (count == kLanes) {
            for (int k = 0; k < columns; ++k) {
                Floats column;
                for (int i = 0; i < kLanes; ++i) column[i] = from[i * stride + k];
                out[k] = column;
            }
            return;
        }
        for (int i = 0; i < kLanes; ++i)
            for (int k = 0; k < columns; ++k) out[k][i] = from[std::min(i, count - 1) * stride + k];
    }

    // Writes `in` [columns] to the first `columns` values of these rows, which are `stride` floats apart.
    NR_FN void write(float *matrix, int64_t stride, int columns, const Floats *in) const {
        float *to = matrix + first * stride;
        if (count == kLanes && columns >= 4) {
            for (int next = 0; next < columns; next += 4) {
                const int k = std::min(next, columns - 4);
                for_each_quad(in + k, [&](int i, Quad quad) { *reinterpret_cast<Quad *>(to + i * stride + k) = quad; });
            }
            return;
        }
        for (int i = 0; i < count; ++i)
            for (int k = 0; k < columns; ++k) to[i * stride + k] = in[k][i];
    }

    // These overloads read and write an array that has one value for each row.
    NR_FN Floats read(const float *vector) const {
        if (count == kLanes) return load(vector + first);
        Floats a{};
        read(vector, 1, 1, &a);
        return a;
    }

    NR_FN void write(float *vector, Floats a) const {
        if (count == kLanes) store(vector + first, a);
        else write(vector, 1, 1, &a);
    }

    NR_FN Floats read(const int32_t *vector) const {
        Floats a{};
        for (int i = 0; i < count; ++i) a[i] = float(vector[first + i]);
        return a;
    }

    NR_FN void write(int32_t *vector, Floats a) const {
        for (int i = 0; i < count; ++i) vector[first + i] = int32_t(a[i]);
    }

    // Each row's number, which is exact below 2^24.
    NR_FN Floats indices() const {
        Floats lane;
        for (int i = 0; i < kLanes; ++i) lane[i] = float(i);
        return at_most(lane, float(count - 1)) + float(first);
    }

    // Whether a kernel may take a shorter way, because no row is `needed`.
    NR_FN bool may_skip_unless(Ints needed) const { return !any(needed); }

    // These rows of a matrix of three columns.
    NR_FN Vec3<Floats> read_vec3(const float *matrix) const {
        Floats v[3] = {};
        read(matrix, 3, 3, v);
        return {v[0], v[1], v[2]};
    }
};

// The same 3D vector in every lane.
NR_FN Vec3<Floats> broadcast(const float *xyz) {
    return {filled<Floats>(xyz[0]), filled<Floats>(xyz[1]), filled<Floats>(xyz[2])};
}

} // namespace nr

// The vector type that every CPU kernel is written in. Its width follows the instruction set of the build.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#include "real.h"

#ifndef NR_LANES
#if defined(__AVX512F__)
#define NR_LANES 16
#elif defined(__AVX2__)
#define NR_LANES 8
#else
#define NR_LANES 4
#endif
#endif

#define NR_API extern "C" __attribute__((visibility("default")))

namespace nr {

constexpr int kLanes = NR_LANES;
typedef float Floats __attribute__((vector_size(4 * kLanes)));
typedef int32_t Ints __attribute__((vector_size(4 * kLanes)));

template <> NR_FN Floats root(Floats a) {
#if NR_LANES == 8 && defined(__AVX2__)
    return _mm256_sqrt_ps(a);
#else
    for (int i = 0; i < kLanes; ++i) a[i] = sqrtf(a[i]);
    return a;
#endif
}

NR_FN bool any(Ints mask) {
#if NR_LANES == 8 && defined(__AVX2__)
    return _mm256_movemask_ps((Floats)mask);
#elif NR_LANES == 4 && defined(__SSE2__)
    return _mm_movemask_ps((Floats)mask);
#else
    int32_t joined = 0;
    for (int i = 0; i < kLanes; ++i) joined |= mask[i];
    return joined;
#endif
}

// `a` where the mask is set and 0 elsewhere: one instruction, which `?:` is not always.
NR_FN Floats masked(Ints mask, Floats a) {
#if NR_LANES == 8 && defined(__AVX2__)
    return _mm256_and_ps((Floats)mask, a);
#else
    return (Floats)(mask & (Ints)a);
#endif
}

// `a` where the mask is set and -|a| elsewhere.
NR_FN Floats signed_unless(Ints mask, Floats a) {
#if NR_LANES == 8 && defined(__AVX2__)
    return _mm256_or_ps(_mm256_andnot_ps((Floats)mask, _mm256_set1_ps(-0.f)), a);
#else
    return (Floats)((Ints)a | (~mask & INT32_MIN));
#endif
}

// Compilers turn `a < b ? a : b` with a constant into a comparison and a blend.
#if NR_LANES == 8 && defined(__AVX2__)
template <> NR_FN Floats lesser(Floats a, Floats b) { return _mm256_min_ps(a, b); }
template <> NR_FN Floats greater(Floats a, Floats b) { return _mm256_max_ps(a, b); }
#endif

NR_FN float sum(Floats a) {
    typedef float Quad __attribute__((vector_size(16)));
    Quad quads[kLanes / 4];
    std::memcpy(quads, &a, sizeof a);
    for (int i = 1; i < kLanes / 4; ++i) quads[0] += quads[i];
    return (quads[0][0] + quads[0][2]) + (quads[0][1] + quads[0][3]);
}

// For x in [-126, 127], to about 2e-7; lower values give 2^-126.
NR_FN Floats exp2(Floats x) {
    constexpr float kRounder = 12582912.f; // 1.5 * 2^23: adding it leaves the nearest integer in the low bits
    x = at_least(x, -126.f);
    const Floats rounded = x + kRounder, f = x - (rounded - kRounder), f2 = f * f;
    const Floats high = (1.3264727e-3f * f + 9.6715130e-3f) * f2 + (5.5507336e-2f * f + 2.4022242e-1f);
    const Floats power = high * f2 + (6.9314698e-1f * f + 1.f);
    typedef uint32_t Bits __attribute__((vector_size(4 * kLanes)));
    return (Floats)((Bits)power + ((Bits)rounded << 23));
}

// For positive, normal x.
NR_FN Floats log2(Floats x) {
    const Ints exponent = ((Ints)x - 0x3f3504f3) >> 23; // leaves a mantissa in [sqrt(1/2), sqrt(2))
    const Floats mantissa = (Floats)((Ints)x - exponent * (1 << 23));
    const Floats t = (mantissa - 1.f) / (mantissa + 1.f), t2 = t * t;
    const Floats series = ((0.41219858f * t2 + 0.57707802f) * t2 + 0.96179669f) * t2 + 2.88539008f;
    return __builtin_convertvector(exponent, Floats) + t * series;
}

NR_FN Floats load(const float *from) {
    Floats a;
    std::memcpy(&a, from, sizeof a);
    return a;
}

NR_FN void store(float *to, Floats a) { std::memcpy(to, &a, sizeof a); }

// Up to kLanes consecutive rows of a matrix, one in each lane.
struct Rows {
    int64_t first;
    int count;

    // Spare lanes repeat the last row, so that they compute something finite.
    NR_FN void read(const float *matrix, int64_t stride, int columns, Floats *out) const {
        const float *from = matrix + first * stride;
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

    NR_FN void write(float *matrix, int64_t stride, int columns, const Floats *in) const {
        for (int i = 0; i < count; ++i)
            for (int k = 0; k < columns; ++k) matrix[(first + i) * stride + k] = in[k][i];
    }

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

    NR_FN Vec3<Floats> read_vec3(const float *matrix) const {
        Floats v[3] = {};
        read(matrix, 3, 3, v);
        return {v[0], v[1], v[2]};
    }
};

NR_FN Vec3<Floats> broadcast(const float *xyz) {
    return {filled<Floats>(xyz[0]), filled<Floats>(xyz[1]), filled<Floats>(xyz[2])};
}

} // namespace nr

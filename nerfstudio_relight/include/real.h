// Arithmetic for the maths that the CPU and CUDA kernels share.
//
// `T` is float on a GPU thread and a SIMD vector on the CPU, so the maths never branches on a value: it selects with
// `?:` and joins conditions with `&` and `|`. As in gsplat, `v_x` is the gradient of the loss with respect to x.
#pragma once

#include <cmath>

#ifdef __CUDACC__
#define NR_FN __device__ __forceinline__
#else
#define NR_FN inline __attribute__((always_inline))
#endif

namespace nr {

constexpr float kPi = 3.14159265358979f;

// `value` in every lane.
template <class T> NR_FN T filled(float value) { return value - T{}; }

// Minimum, maximum, clamps and absolute value, lane by lane. A comparison with NaN gives the second argument, so the
// clamps turn NaN into their first bound.
template <class T> NR_FN T lesser(T a, T b) { return a < b ? a : b; }
template <class T> NR_FN T greater(T a, T b) { return a > b ? a : b; }
template <class T> NR_FN T at_least(T a, float bound) { return greater(a, filled<T>(bound)); }
template <class T> NR_FN T at_most(T a, float bound) { return lesser(a, filled<T>(bound)); }
template <class T> NR_FN T clamped(T a, float low, float high) { return at_most(at_least(a, low), high); }
template <class T> NR_FN T magnitude(T a) { return greater(a, -a); }

// sqrt, exp and trunc, lane by lane. cpu/simd.h specializes these, `any` and `gather_four` for its vector type.
template <class T> NR_FN T root(T a) { return sqrtf(a); }
template <class T> NR_FN T exponential(T a) { return expf(a); }
template <class T> NR_FN T truncated(T a) { return truncf(a); }

// Whether a comparison holds in any lane.
template <class Mask> NR_FN bool any(Mask mask) { return mask; }

// Reads table[index] to table[index + 3] into `out` [4]. `index` is a whole number, held as a float.
template <class T> NR_FN void gather_four(const float *table, T index, T *out) {
    for (int k = 0; k < 4; ++k) out[k] = table[int(index) + k];
}

// Reads `Count` values, four or more, from table[index] on into `out`. The last group of four may overlap.
template <int Count, class T> NR_FN void gather(const float *table, T index, T *out) {
    for (int next = 0; next < Count; next += 4)
        gather_four(table + lesser(next, Count - 4), index, out + lesser(next, Count - 4));
}

// The position of the highest set bit of a number that is not 0.
NR_FN int highest_bit(unsigned x) {
#ifdef __CUDACC__
    return 31 - __clz(x);
#else
    return 31 - __builtin_clz(x);
#endif
}

// A point or a vector in 3D, with the usual algebra below.
template <class T> struct Vec3 {
    T x, y, z;
};

template <class T> NR_FN Vec3<T> operator+(Vec3<T> a, Vec3<T> b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
template <class T> NR_FN Vec3<T> operator-(Vec3<T> a, Vec3<T> b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
template <class T, class S> NR_FN Vec3<T> operator*(Vec3<T> a, S s) { return {a.x * s, a.y * s, a.z * s}; }
template <class T> NR_FN T dot(Vec3<T> a, Vec3<T> b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
template <class T> NR_FN Vec3<T> cross(Vec3<T> a, Vec3<T> b) {
    return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

// A normalized vector, with what its backward pass needs.
template <class T> struct Direction {
    Vec3<T> unit;
    T inverse_length;

    // Takes a gradient of `unit` back to the vector that was normalized.
    NR_FN Vec3<T> backward(Vec3<T> v_unit) const { return (v_unit - unit * dot(unit, v_unit)) * inverse_length; }
};

// Normalizes `v`. The zero vector stays zero.
template <class T> NR_FN Direction<T> direction_of(Vec3<T> v) {
    const T inverse_length = 1.f / root(at_least(dot(v, v), 1e-24f));
    return {v * inverse_length, inverse_length};
}

} // namespace nr

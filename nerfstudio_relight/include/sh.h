// Real spherical harmonics up to degree 4, in gsplat's order and signs.
#pragma once

#include "real.h"

namespace nr {

constexpr int kMaxSh = 25; // the number of functions up to degree 4

// A value with its derivatives by x, y and z, so that one formula gives the basis and its gradient.
template <class T> struct Dual {
    T value;
    Vec3<T> gradient;
};

template <class T> NR_FN Dual<T> operator+(Dual<T> a, Dual<T> b) {
    return {a.value + b.value, a.gradient + b.gradient};
}
template <class T> NR_FN Dual<T> operator-(Dual<T> a, Dual<T> b) {
    return {a.value - b.value, a.gradient - b.gradient};
}
template <class T> NR_FN Dual<T> operator+(Dual<T> a, float b) { return {a.value + b, a.gradient}; }
template <class T> NR_FN Dual<T> operator*(Dual<T> a, float b) { return {a.value * b, a.gradient * b}; }
template <class T> NR_FN Dual<T> operator*(Dual<T> a, Dual<T> b) {
    return {a.value * b.value, a.gradient * b.value + b.gradient * a.value};
}

// Writes the first `count` functions at a unit direction to `out` [count]. `count` is (degree + 1)^2.
template <class T> NR_FN void sh_basis(Vec3<T> unit, int count, T *out) {
    const T x = unit.x;
    const T y = unit.y;
    const T z = unit.z;
    out[0] = T{} + 0.28209479177f;
    if (count <= 1) return;
    out[1] = y * -0.48860251190f;
    out[2] = z * 0.48860251190f;
    out[3] = x * -0.48860251190f;
    if (count <= 4) return;
    // cos_m + i sin_m = (x + iy)^m, and `polar` is the Legendre factor that the orders +m and -m share.
    const T zz = z * z;
    const T cos2 = x * x - y * y;
    const T sin2 = x * y * 2.f;
    T polar = z * -1.09254843059f;
    out[4] = sin2 * 0.54627421530f;
    out[5] = polar * y;
    out[6] = zz * 0.94617469576f + -0.31539156525f;
    out[7] = polar * x;
    out[8] = cos2 * 0.54627421530f;
    if (count <= 9) return;
    const T cos3 = x * cos2 - y * sin2;
    const T sin3 = x * sin2 + y * cos2;
    out[9] = sin3 * -0.59004358993f;
    out[15] = cos3 * -0.59004358993f;
    polar = z * 1.44530572132f;
    out[10] = polar * sin2;
    out[14] = polar * cos2;
    polar = zz * -2.28522899732f + 0.45704579946f;
    out[11] = polar * y;
    out[13] = polar * x;
    out[12] = z * (zz * 1.86588166295f + -1.11952899777f);
    if (count <= 16) return;
    out[16] = (x * sin3 + y * cos3) * 0.62583573545f;
    out[24] = (x * cos3 - y * sin3) * 0.62583573545f;
    polar = z * -1.77013076978f;
    out[17] = polar * sin3;
    out[23] = polar * cos3;
    polar = zz * 3.31161143515f + -0.47308734788f;
    out[18] = polar * sin2;
    out[22] = polar * cos2;
    polar = z * (zz * -4.68332580490f + 2.00713963067f);
    out[19] = polar * y;
    out[21] = polar * x;
    out[20] = zz * (zz * 3.70249414203f + -3.17356640746f) + 0.31735664075f;
}

// The gradient of `unit`, given that of the basis, `v_basis` [count]. Only its part tangent to the sphere has meaning.
template <class T> NR_FN Vec3<T> sh_basis_backward(Vec3<T> unit, int count, const T *v_basis) {
    const T zero{};
    const T one = filled<T>(1.f);
    const Vec3<Dual<T>> seed{{unit.x, {one, zero, zero}}, {unit.y, {zero, one, zero}}, {unit.z, {zero, zero, one}}};
    Dual<T> basis[kMaxSh];
    sh_basis(seed, count, basis);
    Vec3<T> v_unit{};
    for (int k = 1; k < count; ++k) v_unit = v_unit + basis[k].gradient * v_basis[k];
    return v_unit;
}

} // namespace nr

// The published BiGS scattering, s = sum c_jk Y_j(in) Y_k(out). c is symmetric, so only its lower triangle is
// stored, row by row: a lower SH degree is then a prefix.
#pragma once

#include "sh.h"

namespace nr {

constexpr int kMaxTriangle = kMaxSh * (kMaxSh + 1) / 2; // the coefficients of one channel at degree 4
constexpr float kRootFourPi = 3.54490770181f;           // the integral of Y_0 over the sphere

// Where row j starts, which is also the size of a triangle of j rows.
NR_FN int triangle_row(int j) { return j * (j + 1) / 2; }

// What multiplies c_jk in s for k < j, given Y_j and Y_k at both directions. On the diagonal it is half of this.
template <class T> NR_FN T triangle_weight(float in_j, float out_j, T in_k, T out_k) {
    return in_j * out_k + out_j * in_k;
}

// How far s is under 0. Its square is a penalty.
template <class T> NR_FN T negative_excess(T scattering) { return at_most(scattering, 0.f); }

// How far the integral of s over outgoing directions is outside [0, 1]. Its square is a penalty.
template <class T> NR_FN T energy_excess(T energy) { return energy - clamped(energy, 0.f, 1.f); }

} // namespace nr

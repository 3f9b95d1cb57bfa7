// A projected Gaussian's opacity at a point, and the gradient of that: shared by blending and shadows.
#pragma once

#include "real.h"

namespace nr {

// gsplat's thresholds.
constexpr float kMinAlpha = 1.f / 255.f;   // a fainter splat is skipped
constexpr float kMaxAlpha = 0.999f;        // alpha is clamped to this
constexpr float kMinTransmittance = 1e-4f; // a pixel is finished before its transmittance falls to this

constexpr float kLog2MinAlpha = -7.99435344f; // log2(kMinAlpha)
constexpr float kLog2E = 1.44269504089f;      // log2(e)

// A 2D Gaussian centred on (x, y), in pixels, in the form that is quickest to evaluate:
// log2(alpha) = a dx^2 + b dx dy + c dy^2 + log2_opacity.
template <class T> struct Splat {
    T x, y, a, b, c, log2_opacity;

    // log2 of alpha, before any threshold, at the offset (dx, dy) from the centre.
    template <class U> NR_FN U log2_alpha(U dx, U dy) const {
        return (a * dx + b * dy) * dx + (c * dy * dy + log2_opacity);
    }
};

// The splat with this `mean` [2] and `conic` [3], which is the xx, xy and yy of the inverse covariance.
template <class T> NR_FN Splat<T> make_splat(const T *mean, const T *conic, T log2_opacity) {
    return {mean[0], mean[1], -0.5f * kLog2E * conic[0], -kLog2E * conic[1], -0.5f * kLog2E * conic[2], log2_opacity};
}

// Writes `half_size` [2]: half the width and height, in pixels, of the box outside which alpha is under kMinAlpha.
// It is 0.1% larger, to allow for rounding.
template <class T> NR_FN void splat_half_size(const Splat<T> &splat, T *half_size) {
    const T det = at_least(splat.a * splat.c - 0.25f * splat.b * splat.b, 1e-30f);
    const T scale = at_most(kLog2MinAlpha - splat.log2_opacity, 0.f) / det;
    half_size[0] = root(scale * splat.c) * 1.001f;
    half_size[1] = root(scale * splat.a) * 1.001f;
}

// Sums, over points, of the gradient of ln(alpha) times 1, dx, dy, dx^2, dx dy and dy^2.
template <class T> struct Moments {
    T one, x, y, xx, xy, yy;
};

constexpr int kMomentCount = sizeof(Moments<float>) / sizeof(float);

// Turns a splat's moments into the gradients of its mean [2], its conic [3] and its opacity [1].
NR_FN void splat_backward(const Moments<float> &moments, const float *conic, float opacity, float *v_mean,
                          float *v_conic, float *v_opacity) {
    // A splat that touched nothing may have no finite conic.
    const bool touched = moments.x != 0.f || moments.y != 0.f;
    v_mean[0] = touched ? conic[0] * moments.x + conic[1] * moments.y : 0.f;
    v_mean[1] = touched ? conic[1] * moments.x + conic[2] * moments.y : 0.f;
    v_conic[0] = -0.5f * moments.xx;
    v_conic[1] = -moments.xy;
    v_conic[2] = -0.5f * moments.yy;
    *v_opacity = opacity > 0.f ? moments.one / opacity : 0.f;
}

// What is left of a shadow at `distance` behind its start. It fades over the last quarter of its reach.
template <class Real> NR_FN Real fade_out(Real distance, float inverse_reach) {
    return clamped(4.f - 4.f * inverse_reach * distance, 0.f, 1.f);
}

} // namespace nr

// A projected Gaussian's opacity at a point, and the gradient of that: shared by blending and shadows.
#pragma once

#include "real.h"

namespace nr {

constexpr float kMinAlpha = 1.f / 255.f, kMaxAlpha = 0.999f, kMinTransmittance = 1e-4f;
constexpr float kLog2MinAlpha = -7.99435344f, kLog2E = 1.44269504089f;

// log2(alpha) = a dx^2 + b dx dy + c dy^2 + log2_opacity, with (dx, dy) = point - (x, y).
template <class T> struct Splat {
    T x, y, a, b, c, log2_opacity;

    template <class U> NR_FN U log2_alpha(U dx, U dy) const {
        return (a * dx + b * dy) * dx + (c * dy * dy + log2_opacity);
    }
};

template <class T> NR_FN Splat<T> make_splat(const T *mean, const T *conic, T log2_opacity) {
    return {mean[0], mean[1], -0.5f * kLog2E * conic[0], -kLog2E * conic[1], -0.5f * kLog2E * conic[2], log2_opacity};
}

// Half the width and height of the box outside which alpha is under kMinAlpha.
template <class T> NR_FN void splat_reach(const Splat<T> &splat, T *reach) {
    const T det = at_least(splat.a * splat.c - 0.25f * splat.b * splat.b, 1e-30f);
    const T scale = at_most(kLog2MinAlpha - splat.log2_opacity, 0.f) / det;
    reach[0] = root(scale * splat.c) * 1.001f;
    reach[1] = root(scale * splat.a) * 1.001f;
}

// Sums, over points, of the gradient of ln(alpha) times 1, dx, dy, dx^2, dx dy and dy^2.
template <class T> struct Moments {
    T one, x, y, xx, xy, yy;
};

NR_FN void splat_backward(const Moments<float> &m, const float *conic, float opacity, float *v_mean, float *v_conic,
                          float *v_opacity) {
    // A splat that touched nothing may have no finite conic.
    const bool touched = m.x != 0.f || m.y != 0.f;
    v_mean[0] = touched ? conic[0] * m.x + conic[1] * m.y : 0.f;
    v_mean[1] = touched ? conic[1] * m.x + conic[2] * m.y : 0.f;
    v_conic[0] = -0.5f * m.xx, v_conic[1] = -m.xy, v_conic[2] = -0.5f * m.yy;
    *v_opacity = opacity > 0.f ? m.one / opacity : 0.f;
}

} // namespace nr

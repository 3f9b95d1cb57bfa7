// One value's RMSProp step, which uses up its gradient. ops/sparse.py has the twin.
#pragma once

#include "real.h"

namespace nr {

NR_FN void rmsprop(float rate, float decay, float &value, float &gradient, float &mean_square) {
    const float v = gradient, square = mean_square > 0.f ? mean_square + (1.f - decay) * (v * v - mean_square) : v * v;
    value -= rate * v / (sqrtf(square) + 1e-10f);
    mean_square = square, gradient = 0.f;
}

} // namespace nr

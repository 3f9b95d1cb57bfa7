// The RMSProp optimizer. The twin is in ops/sparse.py.
#pragma once

#include "real.h"

namespace nr {

// Steps `value`, updates the running `mean_square` of its gradient, and clears `gradient`. A mean square of 0 marks the
// first step, which starts it at gradient^2.
NR_FN void rmsprop(float rate, float decay, float &value, float &gradient, float &mean_square) {
    const float v = gradient;
    const float updated = mean_square > 0.f ? mean_square + (1.f - decay) * (v * v - mean_square) : v * v;
    value -= rate * v / (sqrtf(updated) + 1e-10f);
    mean_square = updated;
    gradient = 0.f;
}

} // namespace nr

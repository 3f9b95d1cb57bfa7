// Adam for parameters of which a step sees only some. ops/reference/adam.py states the rule.
#pragma once

#include "../real.h"

using namespace nr;

// Steps `count` values and their two moments in place. One whose gradient is exactly 0 is left as it is.
// `rate` already holds both bias corrections.
NR_API void nr_sparse_adam(int64_t count, const float *gradients, float rate, float beta1, float beta2, float epsilon,
                           float *values, float *first_moments, float *second_moments) {
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            const Floats gradient = rows.read(gradients);
            const auto seen = gradient != 0.f;
            if (rows.may_skip_unless(seen)) return;
            Floats first = rows.read(first_moments);
            Floats second = rows.read(second_moments);
            first += masked(seen, (1.f - beta1) * (gradient - first));
            second += masked(seen, (1.f - beta2) * (gradient * gradient - second));
            rows.write(first_moments, first);
            rows.write(second_moments, second);
            rows.write(values, rows.read(values) - masked(seen, rate * first / (root(second) + epsilon)));
        });
}

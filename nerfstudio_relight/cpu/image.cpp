// Operations on pictures: the sRGB curve, and the L1 + SSIM loss with its gradient.
#include "parallel.h"

using namespace nr;

namespace {

constexpr int kWindow = 11, kChannels = 3, kMargin = (kWindow - 1) * kChannels;

struct Window {
    float weights[kWindow];

    Window() {
        float total = 0.f;
        for (int i = 0; i < kWindow; ++i) total += weights[i] = std::exp(-(i - 5) * (i - 5) / 4.5f);
        for (float &weight : weights) weight /= total;
    }

    NR_FN Floats over(const float *first, int64_t step) const {
        Floats total = weights[5] * load(first + 5 * step);
        for (int i = 0; i < 5; ++i) total += weights[i] * (load(first + i * step) + load(first + (10 - i) * step));
        return total;
    }
};

// A photograph that is clipped to white says only "at least 1".
NR_FN float as_photographed(float predicted, float target) {
    return target >= 1.f && predicted > 1.f ? 1.f : predicted;
}

} // namespace

// `slopes` may be null. With `clip`, values are first clamped to [0, 1].
NR_API void nr_srgb(int64_t count, const float *linear, int clip, float *encoded, float *slopes) {
    parallel_rows(count, [&](Rows rows) {
        const Floats x = clip ? clamped(rows.read(linear), 0.f, 1.f) : rows.read(linear);
        const Ints dark = x <= 0.0031308f;
        const Floats power = 1.055f * exp2(log2(at_least(x, 0.0031308f)) * (1.f / 2.4f));
        const Floats y = dark ? 12.92f * x : power - 0.055f;
        rows.write(encoded, clip ? at_most(y, 1.f) : y);
        if (slopes) rows.write(slopes, dark ? filled<Floats>(12.92f) : power / (2.4f * x));
    });
}

NR_API void nr_split_depth(int64_t count, const float *image, const float *alphas, float *colours, float *depths) {
    parallel_rows(count, [&](Rows rows) {
        Floats channels[4] = {};
        rows.read(image, 4, 4, channels);
        rows.write(colours, 3, 3, channels);
        rows.write(depths, channels[3] / at_least(rows.read(alphas), 1e-10f));
    });
}

// Writes each row's share of the loss, and the loss's gradient. The images are at least 11 pixels each way.
NR_API void nr_photometric_loss(const float *predicted, const float *target, int height, int width, float ssim_weight,
                                float *row_losses, float *gradient) {
    static const Window window;
    const int length = width * kChannels, inner = length - kMargin, inner_height = height - (kWindow - 1);
    const int64_t pitch = length + kMargin + 2 * kLanes;
    const float l1_scale = (1.f - ssim_weight) / (float(length) * height);
    const float ssim_scale = ssim_weight / (float(inner) * inner_height);
    // Rows of x, y, x^2 + y^2 and xy, blurred across; then rows of the three gradients, with 10 empty rows at each end.
    static thread_local std::vector<float> memory;
    float *const across = grown(memory, pitch * (4 * height + 3 * (height + kWindow - 1)));
    float *const spread = across + pitch * 4 * height;
    std::fill_n(spread, 3 * pitch * (kWindow - 1), 0.f);
    std::fill_n(spread + 3 * pitch * height, 3 * pitch * (kWindow - 1), 0.f);
    const auto for_each_row = [&](int rows, const auto &body) {
        parallel_for((rows + 15) / 16, [&](int64_t task) {
            std::vector<float> line(4 * pitch);
            for (int64_t row = task * 16; row < std::min<int64_t>(rows, task * 16 + 16); ++row) body(row, line.data());
        });
    };

    for_each_row(height, [&](int64_t row, float *line) {
        float l1 = 0.f;
#pragma omp simd reduction(+ : l1)
        for (int i = 0; i < length; ++i) {
            const float y = target[row * length + i], x = as_photographed(predicted[row * length + i], y);
            line[i] = x, line[pitch + i] = y, line[2 * pitch + i] = x * x + y * y, line[3 * pitch + i] = x * y;
            l1 += std::fabs(x - y);
        }
        row_losses[row] = l1 * l1_scale;
        for (int map = 0; map < 4; ++map)
            for (int i = 0; i < inner; i += kLanes)
                store(across + (row * 4 + map) * pitch + i, window.over(line + map * pitch + i, kChannels));
    });

    for_each_row(inner_height, [&](int64_t row, float *line) {
        Floats total{}, lane;
        for (int i = 0; i < kLanes; ++i) lane[i] = float(i);
        for (int i = 0; i < inner; i += kLanes) {
            const float *column = across + row * 4 * pitch + i;
            const Floats x = window.over(column, 4 * pitch), y = window.over(column + pitch, 4 * pitch);
            const Floats squares = window.over(column + 2 * pitch, 4 * pitch);
            const Floats product = window.over(column + 3 * pitch, 4 * pitch);
            const Floats mean_top = 2.f * x * y + 1e-4f, mean_bottom = x * x + y * y + 1e-4f;
            const Floats detail_top = 2.f * (product - x * y) + 9e-4f,
                         detail_bottom = squares - (x * x + y * y) + 9e-4f;
            const Floats inverse = 1.f / (mean_bottom * detail_bottom), ssim = mean_top * detail_top * inverse;
            const Ints inside = lane < float(inner - i);
            const Floats v = -2.f * ssim_scale * inverse;
            total += masked(inside, 1.f - ssim);
            const Floats v_mean = y * (detail_top - mean_top) - x * ssim * (detail_bottom - mean_bottom);
            store(line + kMargin + i, masked(inside, v * v_mean));
            store(line + pitch + kMargin + i, masked(inside, -v * ssim * mean_bottom)); // to be multiplied by x
            store(line + 2 * pitch + kMargin + i, masked(inside, v * mean_top));        // and by y
        }
        row_losses[row] += sum(total) * ssim_scale;
        for (int map = 0; map < 3; ++map)
            for (int i = 0; i < length; i += kLanes)
                store(spread + ((row + kWindow - 1) * 3 + map) * pitch + i,
                      window.over(line + map * pitch + i, kChannels));
    });

    for_each_row(height, [&](int64_t row, float *) {
        for (int i = 0; i < length; i += kLanes) {
            const Rows span{row * length + i, std::min(kLanes, length - i)};
            const Floats x = span.read(predicted), y = span.read(target);
            const float *column = spread + row * 3 * pitch + i;
            const Floats v = window.over(column, 3 * pitch) + x * window.over(column + pitch, 3 * pitch) +
                             y * window.over(column + 2 * pitch, 3 * pitch) + masked(x > y, filled<Floats>(l1_scale)) -
                             masked(x < y, filled<Floats>(l1_scale));
            span.write(gradient, masked(~((y >= 1.f) & (x > 1.f)), v));
        }
    });
}

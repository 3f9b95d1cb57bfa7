// Operations on images: the sRGB curve, and the L1 + SSIM loss with its gradient.
#include "parallel.h"

using namespace nr;

namespace {

constexpr int kWindow = 11; // the side of SSIM's window, in pixels
constexpr int kRadius = kWindow / 2;
constexpr int kChannels = 3;
constexpr int kMargin = (kWindow - 1) * kChannels; // the floats that a row loses to the window
constexpr float kSsimC1 = 1e-4f;                   // 0.01^2
constexpr float kSsimC2 = 9e-4f;                   // 0.03^2
constexpr int kRowsPerTask = 16;

// One axis of SSIM's Gaussian window, whose standard deviation is 1.5 pixels.
struct Window {
    float weights[kWindow];

    Window() {
        float total = 0.f;
        for (int i = 0; i < kWindow; ++i) {
            weights[i] = std::exp(-(i - kRadius) * (i - kRadius) / 4.5f);
            total += weights[i];
        }
        for (float &weight : weights) weight /= total;
    }

    // The weighted sum of kWindow vectors that start at `first` and are `step` floats apart.
    NR_FN Floats blur(const float *first, int64_t step) const {
        Floats total = weights[kRadius] * load(first + kRadius * step);
        for (int i = 0; i < kRadius; ++i)
            total += weights[i] * (load(first + i * step) + load(first + (2 * kRadius - i) * step));
        return total;
    }
};

// A photograph that is clipped says only "at least this bright".
NR_FN Ints is_clipped(Floats predicted, Floats target, float white) { return (target >= white) & (predicted > target); }

} // namespace

// The sRGB curve. With `clip`, values are first clamped to [0, 1]; without, the curve goes on past 1.
//   In:  linear [count].
//   Out: encoded [count]; slopes [count], the curve's derivative, or null.
NR_API void nr_srgb(int64_t count, const float *linear, int clip, float *encoded, float *slopes) {
    parallel_rows(count, [&](Rows rows) {
        const Floats x = clip ? clamped(rows.read(linear), 0.f, 1.f) : rows.read(linear);
        const Ints is_linear = x <= 0.0031308f;
        const Floats power = 1.055f * exp2(log2(at_least(x, 0.0031308f)) * (1.f / 2.4f));
        const Floats y = is_linear ? 12.92f * x : power - 0.055f;
        rows.write(encoded, clip ? at_most(y, 1.f) : y);
        if (slopes) rows.write(slopes, is_linear ? filled<Floats>(12.92f) : power / (2.4f * x));
    });
}

// Splits a blended image into its colour and its expected depth, which is the fourth channel over alpha.
//   In:  image [count, 4], alphas [count].
//   Out: colours [count, 3], depths [count].
NR_API void nr_split_depth(int64_t count, const float *image, const float *alphas, float *colours, float *depths) {
    parallel_rows(count, [&](Rows rows) {
        Floats channels[4] = {};
        rows.read(image, 4, 4, channels);
        rows.write(colours, 3, 3, channels);
        rows.write(depths, channels[3] / at_least(rows.read(alphas), 1e-10f));
    });
}

// (1 - ssim_weight) L1 + ssim_weight (1 - SSIM) + 2 squared_weight Huber, and its gradient.
// The images are at least 11 pixels each way.
//   In:  predicted [height, width, 3] and target [height, width, 3], as display values; `white`, the value from which
//        on the target is only a lower bound.
//   Out: row_losses [height], whose sum is the loss; gradient [height, width, 3], with respect to `predicted`.
NR_API void nr_photometric_loss(const float *predicted, const float *target, int height, int width, float ssim_weight,
                                float white, float squared_weight, float *row_losses, float *gradient) {
    static const Window window;
    const int length = width * kChannels;
    const int inner = length - kMargin;
    const int inner_height = height - (kWindow - 1);
    const int64_t pitch = length + kMargin + 2 * kLanes;
    const float l1_scale = (1.f - ssim_weight) / (float(length) * height);
    const float squared_scale = squared_weight / (float(length) * height);
    const float ssim_scale = ssim_weight / (float(inner) * inner_height);

    // x is the prediction and y the target. `statistics` has rows of x, y, x^2 + y^2 and xy, blurred horizontally.
    // `gradients` has rows of the three gradient maps, blurred likewise, with kWindow - 1 empty rows at each end.
    static thread_local std::vector<float> memory;
    float *const statistics = ensure_size(memory, pitch * (4 * height + 3 * (height + kWindow - 1)));
    float *const gradients = statistics + pitch * 4 * height;
    std::fill_n(gradients, 3 * pitch * (kWindow - 1), 0.f);
    std::fill_n(gradients + 3 * pitch * height, 3 * pitch * (kWindow - 1), 0.f);
    const auto for_each_row = [&](int rows, const auto &body) {
        parallel_for((rows + kRowsPerTask - 1) / kRowsPerTask, [&](int64_t task) {
            std::vector<float> line(4 * pitch);
            for (int64_t row = task * kRowsPerTask; row < std::min<int64_t>(rows, task * kRowsPerTask + kRowsPerTask);
                 ++row)
                body(row, line.data());
        });
    };

    Floats lane;
    for (int i = 0; i < kLanes; ++i) lane[i] = float(i);

    // The L1 and Huber terms, and the horizontal blur.
    for_each_row(height, [&](int64_t row, float *line) {
        Floats total{};
        for (int i = 0; i < length; i += kLanes) {
            const Rows span{row * length + i, std::min(kLanes, length - i)};
            const Floats y = span.read(target);
            const Floats rendered = span.read(predicted);
            const Floats x = is_clipped(rendered, y, white) ? y : rendered;
            store(line + i, x);
            store(line + pitch + i, y);
            store(line + 2 * pitch + i, x * x + y * y);
            store(line + 3 * pitch + i, x * y);
            const Floats error = masked(lane < float(span.count), magnitude(x - y));
            const Floats up_to_one = at_most(error, 1.f);
            total += l1_scale * error + squared_scale * up_to_one * (2.f * error - up_to_one);
        }
        row_losses[row] = sum(total);
        for (int map = 0; map < 4; ++map)
            for (int i = 0; i < inner; i += kLanes)
                store(statistics + (row * 4 + map) * pitch + i, window.blur(line + map * pitch + i, kChannels));
    });

    // The vertical blur, SSIM and its gradient with respect to the statistics, and the horizontal blur of that.
    for_each_row(inner_height, [&](int64_t row, float *line) {
        Floats total{};
        for (int i = 0; i < inner; i += kLanes) {
            const float *column = statistics + row * 4 * pitch + i;
            const Floats x = window.blur(column, 4 * pitch);
            const Floats y = window.blur(column + pitch, 4 * pitch);
            const Floats squares = window.blur(column + 2 * pitch, 4 * pitch);
            const Floats product = window.blur(column + 3 * pitch, 4 * pitch);
            const Floats luminance_top = 2.f * x * y + kSsimC1;
            const Floats luminance_bottom = x * x + y * y + kSsimC1;
            const Floats structure_top = 2.f * (product - x * y) + kSsimC2;
            const Floats structure_bottom = squares - (x * x + y * y) + kSsimC2;
            const Floats inverse = 1.f / (luminance_bottom * structure_bottom);
            const Floats ssim = luminance_top * structure_top * inverse;
            const Ints inside = lane < float(inner - i);
            const Floats v = -2.f * ssim_scale * inverse;
            total += masked(inside, 1.f - ssim);
            const Floats v_mean =
                y * (structure_top - luminance_top) - x * ssim * (structure_bottom - luminance_bottom);
            store(line + kMargin + i, masked(inside, v * v_mean));
            store(line + pitch + kMargin + i, masked(inside, -v * ssim * luminance_bottom)); // to be multiplied by x
            store(line + 2 * pitch + kMargin + i, masked(inside, v * luminance_top));        // and by y
        }
        row_losses[row] += sum(total) * ssim_scale;
        for (int map = 0; map < 3; ++map)
            for (int i = 0; i < length; i += kLanes)
                store(gradients + ((row + kWindow - 1) * 3 + map) * pitch + i,
                      window.blur(line + map * pitch + i, kChannels));
    });

    // The vertical blur of the gradient maps, and the other terms' gradients.
    for_each_row(height, [&](int64_t row, float *) {
        for (int i = 0; i < length; i += kLanes) {
            const Rows span{row * length + i, std::min(kLanes, length - i)};
            const Floats x = span.read(predicted);
            const Floats y = span.read(target);
            const float *column = gradients + row * 3 * pitch + i;
            const Floats v_ssim = window.blur(column, 3 * pitch) + x * window.blur(column + pitch, 3 * pitch) +
                                  y * window.blur(column + 2 * pitch, 3 * pitch);
            const Floats v_l1 = masked(x > y, filled<Floats>(l1_scale)) - masked(x < y, filled<Floats>(l1_scale));
            const Floats v_huber = 2.f * squared_scale * clamped(x - y, -1.f, 1.f);
            span.write(gradient, masked(~is_clipped(x, y, white), v_ssim + v_l1 + v_huber));
        }
    });
}

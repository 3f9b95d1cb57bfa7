// Front-to-back blending of binned splats, and its gradient.
//
// A bin's pixels live in the first-level cache as vertical strips, one vector wide. Each splat walks down the strips
// that it covers. Along a strip a Gaussian is a product of ratios whose own ratio is constant, so a row costs two
// multiplications in place of an exponential.
#include "bins.h"

using namespace nr;

namespace {

constexpr int kBlockWidth = kLanes < 8 ? kLanes : 8, kBlockHeight = kLanes / kBlockWidth;
constexpr int kBlocksDown = kBin / kBlockHeight, kBlocks = kBin * kBin / kLanes;

struct Frame {
    const BoxedSplat *splats;
    const int64_t *starts;
    const int32_t *indices;
    const float *colors;
    int channels, width, height;
};

struct Bin {
    int x, y, width, height;
    int64_t begin, end;

    Bin(const Frame &frame, int64_t index)
        : x(int(index % bins_along(frame.width)) * kBin), y(int(index / bins_along(frame.width)) * kBin),
          width(std::min(kBin, frame.width - x)), height(std::min(kBin, frame.height - y)), begin(frame.starts[index]),
          end(frame.starts[index + 1]) {}

    // Calls visit(pixel of the image, block, lane).
    template <class Visit> NR_FN void for_each_pixel(const Frame &frame, const Visit &visit) const {
        for (int row = 0; row < height; ++row)
            for (int left = 0; left < width; left += kBlockWidth) {
                const int block = left / kBlockWidth * kBlocksDown + row / kBlockHeight;
                const int64_t pixel = int64_t(y + row) * frame.width + x + left;
                for (int i = 0, n = std::min(kBlockWidth, width - left); i < n; ++i)
                    visit(pixel + i, block, row % kBlockHeight * kBlockWidth + i);
            }
    }
};

// The first and last block of each strip that a splat's ellipse reaches: a quarter fewer than its box holds.
struct Spans {
    static constexpr int kStrips = kBin / kBlockWidth, kVectors = (2 * kStrips + kLanes - 1) / kLanes;
    int32_t ends[kVectors * kLanes]; // first and last, strip by strip

    NR_FN Spans(const BoxedSplat &box, const Bin &bin) {
        const Splat<float> s = box.splat;
        const float top = std::max(box.y0 - bin.y, 0), bottom = std::min(box.y1 - bin.y, kBin) - 1;
        const float room = s.log2_opacity - kLog2MinAlpha, lean = -0.5f * s.b, inverse_c = 1.f / s.c;
        const float narrowing = s.a - lean * lean * inverse_c;
        // The ellipse's lowest point is this far right of its centre, and its highest as far left.
        const float shift = lean * sqrtf(room * inverse_c / std::min(-s.a * narrowing, -1e-30f));
        for (int v = 0; v < kVectors; ++v) {
            Floats left, side;
            for (int i = 0; i < kLanes; ++i)
                left[i] = (v * kLanes + i) / 2 * kBlockWidth + 0.5f, side[i] = i % 2 ? 1.f : -1.f;
            left += float(bin.x) - s.x;
            const Floats dx = lesser(greater(-side * shift, left), left + float(kBlockWidth - 1));
            const Floats half = root(at_least((narrowing * dx * dx + room) * -inverse_c, 0.f));
            const Floats row = lean * inverse_c * dx + side * (half - 0.49f) + (s.y - float(bin.y));
            const Ints block = __builtin_convertvector(clamped(row, top, bottom) * (1.f / kBlockHeight), Ints);
            std::memcpy(ends + v * kLanes, &block, sizeof block);
        }
    }
};

// For each strip, calls begin(dx), then row(block, uncapped alpha, dy) for each block, then end(dx).
template <class Begin, class Row, class End>
NR_FN void walk(const BoxedSplat &box, const Spans &spans, const Bin &bin, const Begin &begin, const Row &row,
                const End &end) {
    const Splat<float> s = box.splat;
    Floats lane_x, lane_y;
    for (int i = 0; i < kLanes; ++i) lane_x[i] = i % kBlockWidth + 0.5f, lane_y[i] = i / kBlockWidth + 0.5f;
    lane_x += float(bin.x) - s.x, lane_y += float(bin.y) - s.y;
    const unsigned left = std::max(box.x0 - bin.x, 0), right = std::min(box.x1 - bin.x, kBin);
    constexpr float kStep = kBlockHeight;
    const bool tall = box.y1 - box.y0 > 4 * kBlockHeight;
    const Floats curvature = tall ? exp2(filled<Floats>(2.f * kStep * kStep * s.c)) : Floats{};
    for (unsigned strip = left / kBlockWidth; strip * kBlockWidth < right; ++strip) {
        const Floats dx = lane_x + float(int(strip) * kBlockWidth);
        const Floats constant = s.a * dx * dx + s.log2_opacity, linear = s.b * dx;
        Floats dy = lane_y + float(spans.ends[2 * strip] * kBlockHeight);
        const Floats start = (s.c * dy + linear) * dy + constant;
        const size_t first = strip * kBlocksDown + spans.ends[2 * strip],
                     last = strip * kBlocksDown + spans.ends[2 * strip + 1];
        begin(dx);
        // A product that starts from an underflow never recovers.
        if (tall && !any(start < -120.f)) {
            Floats alpha = exp2(start), ratio = exp2(kStep * (linear + s.c * (2.f * dy + kStep)));
            for (size_t block = first; block <= last; ++block, dy += kStep) {
                row(block, alpha, dy);
                alpha *= ratio;
                ratio *= curvature;
            }
        } else {
            for (size_t block = first; block <= last; ++block, dy += kStep)
                row(block, exp2((s.c * dy + linear) * dy + constant), dy);
        }
        end(dx);
    }
}

// Takes one splat's share from `transmittance`, whose sign is set once the pixel is finished.
NR_FN Floats take_share(Floats alpha, Floats &transmittance) {
    const Floats before = transmittance;
    const Floats share = masked(alpha >= kMinAlpha, at_most(alpha, kMaxAlpha)) * before;
    const Ints open = before - share > kMinTransmittance;
    const Floats taken = masked(open, share);
    transmittance = signed_unless(open, before - taken);
    return taken;
}

NR_FN bool all_finished(const Floats *pixels, int planes) {
    Floats highest = pixels[0];
    for (int block = 1; block < kBlocks; ++block) highest = greater(highest, pixels[block * planes]);
    return !any(highest > 0.f);
}

// Calls visit(entry, index, spans) until the bin is opaque, and returns the first entry that it left out.
// Spans are worked out one entry ahead, so that the loops that depend on them do not wait.
template <class Visit>
NR_FN int64_t for_each_splat(const Frame &frame, const Bin &bin, const Floats *pixels, int planes, const Visit &visit) {
    if (bin.begin == bin.end) return bin.end;
    const auto index_at = [&](int64_t entry) -> int64_t { return frame.indices[std::min(entry, bin.end - 1)]; };
    Spans next(frame.splats[index_at(bin.begin)], bin);
    for (int64_t entry = bin.begin; entry < bin.end; ++entry) {
        if ((entry - bin.begin) % 128 == 127 && all_finished(pixels, planes)) return entry;
        __builtin_prefetch(frame.splats + index_at(entry + 4));
        __builtin_prefetch(frame.colors + index_at(entry + 4) * frame.channels);
        const Spans spans = std::exchange(next, Spans(frame.splats[index_at(entry + 1)], bin));
        visit(entry, index_at(entry), spans);
    }
    return bin.end;
}

// Values for each channel: in registers when their number is known at compile time, which Fixed = 0 says it is not.
template <int Fixed> struct PerChannel {
    Floats values[Fixed];
    explicit PerChannel(int) {}
};
template <> struct PerChannel<0> {
    std::vector<Floats> values;
    explicit PerChannel(int channels) : values(channels) {}
};

template <int Fixed> void blend_bin(const Frame &frame, const Bin bin, float *image, float *alphas) {
    const int channels = Fixed ? Fixed : frame.channels, planes = 1 + channels;
    static thread_local std::vector<Floats> memory;
    Floats *pixels = grown(memory, kBlocks * planes); // for each block: transmittance, then colour
    for (int block = 0; block < kBlocks; ++block) {
        pixels[block * planes] = filled<Floats>(1.f);
        for (int c = 0; c < channels; ++c) pixels[block * planes + 1 + c] = Floats{};
    }
    PerChannel<Fixed> color(channels);
    for_each_splat(frame, bin, pixels, planes, [&](int64_t, int64_t index, const Spans &spans) {
        for (int c = 0; c < channels; ++c) color.values[c] = filled<Floats>(frame.colors[index * channels + c]);
        const auto row = [&](size_t block, Floats alpha, Floats) {
            Floats *pixel = pixels + block * planes;
            const Floats share = take_share(alpha, pixel[0]);
            for (int c = 0; c < channels; ++c) pixel[1 + c] += share * color.values[c];
        };
        walk(frame.splats[index], spans, bin, [](Floats) {}, row, [](Floats) {});
    });
    bin.for_each_pixel(frame, [&](int64_t pixel, int block, int lane) {
        alphas[pixel] = 1.f - std::fabs(pixels[block * planes][lane]);
        for (int c = 0; c < channels; ++c) image[pixel * channels + c] = pixels[block * planes + 1 + c][lane];
    });
}

struct ImageGradient {
    const float *image, *alphas, *v_image, *v_alphas;
};

constexpr int kGeometrySums = 8; // Moments, then the two absolute gradients; the colour's gradient follows

// Replays the forward pass. `behind` holds what the splats still to come, and the final transmittance, give the loss.
template <int Fixed, bool Absolute>
void blend_bin_backward(const Frame &frame, const Bin bin, const ImageGradient &in, float *sums) {
    const int channels = Fixed ? Fixed : frame.channels, planes = 2 + channels, stride = kGeometrySums + channels;
    if (bin.begin == bin.end) return;
    static thread_local std::vector<Floats> memory;
    Floats *pixels = grown(memory, kBlocks * planes); // for each block: transmittance, behind, the colour's gradient
    for (int block = 0; block < kBlocks; ++block) {
        pixels[block * planes] = filled<Floats>(-1.f);
        for (int plane = 1; plane < planes; ++plane) pixels[block * planes + plane] = Floats{};
    }
    bin.for_each_pixel(frame, [&](int64_t pixel, int block, int lane) {
        float behind = -in.v_alphas[pixel] * (1.f - in.alphas[pixel]);
        for (int c = 0; c < channels; ++c) {
            pixels[block * planes + 2 + c][lane] = in.v_image[pixel * channels + c];
            behind += in.v_image[pixel * channels + c] * in.image[pixel * channels + c];
        }
        pixels[block * planes][lane] = 1.f;
        pixels[block * planes + 1][lane] = behind;
    });
    PerChannel<Fixed> color(channels), v_color(channels);
    const int64_t unused =
        for_each_splat(frame, bin, pixels, planes, [&](int64_t entry, int64_t index, const Spans &spans) {
            const Splat<float> s = frame.splats[index].splat;
            for (int c = 0; c < channels; ++c) {
                color.values[c] = filled<Floats>(frame.colors[index * channels + c]);
                v_color.values[c] = Floats{};
            }
            Moments<Floats> m{};
            Floats strip_one{}, strip_y{}, slope_x{}, slope_y{}, absolute_x{}, absolute_y{};
            const auto begin = [&](Floats dx) {
                strip_one = strip_y = Floats{};
                if (Absolute) slope_x = 2.f * s.a * dx, slope_y = s.b * dx;
            };
            const auto row = [&](size_t block, Floats alpha, Floats dy) {
                Floats *pixel = pixels + block * planes;
                const Floats share = take_share(alpha, pixel[0]);
                Floats own{};
                for (int c = 0; c < channels; ++c) {
                    own = c ? own + color.values[c] * pixel[2 + c] : color.values[c] * pixel[2 + c];
                    v_color.values[c] += share * pixel[2 + c];
                }
                own *= share;
                const Floats behind = pixel[1] -= own;
                const Floats v =
                    masked((share > 0.f) & (alpha <= kMaxAlpha), own - behind * alpha * reciprocal(1.f - alpha));
                const Floats v_dy = v * dy;
                strip_one += v, strip_y += v_dy, m.yy += v_dy * dy;
                if (Absolute) {
                    absolute_x += (Floats)((Ints)(v * slope_x + s.b * v_dy) & INT32_MAX);
                    absolute_y += (Floats)((Ints)(v * slope_y + 2.f * s.c * v_dy) & INT32_MAX);
                }
            };
            const auto end = [&](Floats dx) {
                m.one += strip_one, m.y += strip_y;
                m.x += strip_one * dx, m.xx += strip_one * dx * dx, m.xy += strip_y * dx;
            };
            walk(frame.splats[index], spans, bin, begin, row, end);
            float *out = sums + entry * stride;
            Quad *quads = reinterpret_cast<Quad *>(out);
            quads[0] = nr::sums(m.one, m.x, m.y, m.xx);
            quads[1] = nr::sums(m.xy, m.yy, absolute_x * (1.f / kLog2E), absolute_y * (1.f / kLog2E));
            const auto channel = [&](int c) { return c < channels ? v_color.values[c] : Floats{}; };
            for (int c = 0; c < channels; c += 4) {
                const Quad quad = nr::sums(channel(c), channel(c + 1), channel(c + 2), channel(c + 3));
                for (int k = 0; k < 4 && c + k < channels; ++k) out[kGeometrySums + c + k] = quad[k];
            }
        });
    std::fill(sums + unused * stride, sums + bin.end * stride, 0.f);
}

template <class Body> void for_each_bin(const Frame &frame, const Body &body) {
    parallel_for(bins_along(frame.width) * bins_along(frame.height), [&](int64_t index) {
        const Bin bin(frame, index);
        switch (frame.channels) {
        case 1: return body(bin, std::integral_constant<int, 1>());
        case 3: return body(bin, std::integral_constant<int, 3>());
        case 4: return body(bin, std::integral_constant<int, 4>());
        case 8: return body(bin, std::integral_constant<int, 8>());
        default: return body(bin, std::integral_constant<int, 0>());
        }
    });
}

} // namespace

NR_API void nr_blend(const float *boxed, const int64_t *starts, const int32_t *indices, const float *colors,
                     int channels, int width, int height, float *image, float *alphas) {
    const Frame frame{reinterpret_cast<const BoxedSplat *>(boxed), starts, indices, colors, channels, width, height};
    for_each_bin(frame, [&](const Bin &bin, auto fixed) { blend_bin<fixed()>(frame, bin, image, alphas); });
}

// `sums` [entries, 8 + channels] and `totals` [count, 8] are working memory; `v_absolute` may be null.
// Each entry has its own sums, added up in order afterwards, so the result does not depend on the threads.
NR_API void nr_blend_backward(const float *boxed, const int64_t *starts, const int32_t *indices, const float *colors,
                              int channels, int width, int height, int64_t count, const float *conics,
                              const float *opacities, const float *image, const float *alphas, const float *v_image,
                              const float *v_alphas, float *sums, float *totals, float *v_means2d, float *v_conics,
                              float *v_opacities, float *v_colors, float *v_absolute) {
    const Frame frame{reinterpret_cast<const BoxedSplat *>(boxed), starts, indices, colors, channels, width, height};
    const ImageGradient in{image, alphas, v_image, v_alphas};
    for_each_bin(frame, [&](const Bin &bin, auto fixed) {
        if (v_absolute) blend_bin_backward<fixed(), true>(frame, bin, in, sums);
        else blend_bin_backward<fixed(), false>(frame, bin, in, sums);
    });
    const int64_t entries = starts[bins_along(width) * bins_along(height)], stride = kGeometrySums + channels;
    parallel_for(2, [&](int64_t task) {
        if (task == 1) {
            std::fill_n(v_colors, count * channels, 0.f);
            for (int64_t entry = 0; entry < entries; ++entry)
                for (int c = 0; c < channels; ++c)
                    v_colors[int64_t(indices[entry]) * channels + c] += sums[entry * stride + kGeometrySums + c];
            return;
        }
        std::fill_n(totals, count * kGeometrySums, 0.f);
        for (int64_t entry = 0; entry < entries; ++entry) {
            float *total = totals + int64_t(indices[entry]) * kGeometrySums;
#pragma omp simd
            for (int k = 0; k < kGeometrySums; ++k) total[k] += sums[entry * stride + k];
        }
    });
    parallel_rows(count, [&](Rows rows) {
        for (int64_t i = rows.first; i < rows.first + rows.count; ++i) {
            const float *t = totals + i * kGeometrySums;
            splat_backward({t[0], t[1], t[2], t[3], t[4], t[5]}, conics + 3 * i, opacities[i], v_means2d + 2 * i,
                           v_conics + 3 * i, v_opacities + i);
            if (v_absolute) v_absolute[2 * i] = t[6], v_absolute[2 * i + 1] = t[7];
        }
    });
}

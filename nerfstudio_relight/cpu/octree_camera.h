// What the two kernels for whole images of an octree share: packets of neighbouring pixels, and writing them out.
#pragma once

#include "simd.h"

namespace nr {

// A packet has one pixel in each lane.
constexpr int kPacketWidth = kLanes < 8 ? 2 : 4;
constexpr int kPacketHeight = kLanes / kPacketWidth;

// The 16 floats of a kernel's `camera`.
struct PinholeCamera {
    float pose[3][4];     // camera to world, OpenGL axes
    float fx, fy, cx, cy; // in pixels

    NR_FN Vec3<float> column(int k) const { return {pose[0][k], pose[1][k], pose[2][k]}; }

    // The world directions of the packet whose first pixel is (left, top). Before they are normalized, their length
    // along the camera's axis is 1.
    NR_FN Direction<Floats> packet_rays(int left, int top) const {
        Floats across, down;
        for (int i = 0; i < kLanes; ++i) {
            across[i] = i % kPacketWidth + 0.5f;
            down[i] = i / kPacketWidth + 0.5f;
        }
        const Floats x = (across + (float(left) - cx)) / fx;
        const Floats y = (cy - float(top) - down) / fy;
        const Vec3<float> right = column(0);
        const Vec3<float> up = column(1);
        const Vec3<float> back = column(2);
        return direction_of(Vec3<Floats>{x * right.x + y * up.x - back.x, x * right.y + y * up.y - back.y,
                                         x * right.z + y * up.z - back.z});
    }
};

// What a packet's rays have composited.
struct PacketSums {
    Floats transmittance = filled<Floats>(1.f);
    Floats colour[3] = {}; // weighted sums, as the depth is
    Floats depth = {};
};

// The outputs of a kernel, over black.
struct OctreeImages {
    int width, height;
    float *rgb, *linear; // [height, width, 3], in sRGB and in linear values, both times alpha
    float *alphas;       // [height, width]: 1 where a ray ended early
    float *depths;       // [height, width], along the camera's axis

    // Writes the pixels of a packet that are in the image. `inverse_length` is that of its `packet_rays`.
    NR_FN void write(int left, int top, const PacketSums &sums, Floats inverse_length, float stop) const {
        const Floats coverage = 1.f - sums.transmittance;
        const Floats inverse_coverage = 1.f / at_least(coverage, 1e-6f);
        const Floats alpha = sums.transmittance <= stop ? filled<Floats>(1.f) : coverage;
        const Floats depth = sums.depth * inverse_coverage * inverse_length;
        Floats display[3] = {};
        Floats radiance[3] = {};
        for (int c = 0; c < 3 && any(coverage > 0.f); ++c) {
            const Floats straight = at_most(sums.colour[c] * inverse_coverage, 1.f);
            display[c] = straight * alpha;
            radiance[c] = from_srgb(straight) * alpha;
        }
        for (int row = 0; row < std::min(kPacketHeight, height - top); ++row)
            for (int k = 0; k < std::min(kPacketWidth, width - left); ++k) {
                const int64_t pixel = int64_t(top + row) * width + left + k;
                const int i = row * kPacketWidth + k;
                for (int c = 0; c < 3; ++c) {
                    rgb[3 * pixel + c] = display[c][i];
                    linear[3 * pixel + c] = radiance[c][i];
                }
                alphas[pixel] = alpha[i];
                depths[pixel] = depth[i];
            }
    }

    // Clears `count` pixels of a row.
    NR_FN void clear(int left, int row, int count) const {
        const int64_t pixel = int64_t(row) * width + left;
        std::fill_n(rgb + 3 * pixel, 3 * count, 0.f);
        std::fill_n(linear + 3 * pixel, 3 * count, 0.f);
        std::fill_n(alphas + pixel, count, 0.f);
        std::fill_n(depths + pixel, count, 0.f);
    }

    // The linear value of an sRGB value.
    static NR_FN Floats from_srgb(Floats x) {
        return x <= 0.04045f ? x * (1.f / 12.92f) : exp2(2.4f * log2((at_least(x, 0.04f) + 0.055f) * (1.f / 1.055f)));
    }
};

} // namespace nr

// BiGS's deferred shading, with one pixel in each lane or thread. ops/reference/deferred.py states the formulas.
//
// Cameras have OpenCV axes. `K` is [3, 3], and a pose is [3, 4]. An image has under 2^22 pixels, so that the place of
// each value in `depth_image` is a whole number as a float.
#pragma once

#include "gbuffer.h"

namespace {

constexpr float kMinSurfaceShare = 0.004f; // a pixel with less has no depth
constexpr float kEdgeStart = 4.f;          // a neighbour this many pixel widths off the plane starts to mark an edge

// A pixel of the G-buffer, and the point of the surface that it shows.
struct SurfacePixel {
    DepthChannels<Floats> plane{};
    Floats index, x, y; // x and y are the pixel's centre
    Floats inverse_share, depth;
    Vec3<Floats> ray; // in the camera's frame, with z = 1

    NR_FN SurfacePixel(Rows rows, const float *depth_image, int width, const float *K) : index(rows.indices()) {
        read_record(rows, depth_image, plane);
        const Floats row = truncated((index + 0.5f) / float(width));
        x = index - row * float(width) + 0.5f;
        y = row + 0.5f;
        inverse_share = 1.f / at_least(plane.share, kMinSurfaceShare);
        depth = (plane.depth + plane.slope[0] * x + plane.slope[1] * y) * inverse_share;
        ray = {(x - K[2]) / K[0], (y - K[5]) / K[4], filled<Floats>(1.f)};
    }

    NR_FN auto has_depth() const { return plane.share >= kMinSurfaceShare; }

    // How far a neighbour's depth is from this pixel's plane. It is 0 for one with no depth, or outside the image.
    NR_FN Floats step_to(const float *depth_image, int width, int height, float dx, float dy) const {
        const auto inside = (x + dx > 0.f) & (x + dx < float(width)) & (y + dy > 0.f) & (y + dy < float(height));
        DepthChannels<Floats> other;
        gather_four(depth_image, 4.f * (inside ? index + (dx + dy * width) : index),
                    reinterpret_cast<Floats *>(&other));
        const Floats weighted = other.depth + other.slope[0] * (x + dx) + other.slope[1] * (y + dy);
        const Floats expected = depth + (plane.slope[0] * dx + plane.slope[1] * dy) * inverse_share;
        const Floats step = magnitude(weighted / at_least(other.share, kMinSurfaceShare) - expected);
        return masked(inside & (other.share >= kMinSurfaceShare), step);
    }
};

NR_FN Vec3<Floats> rotated(const float *pose, Vec3<Floats> v) {
    return {pose[0] * v.x + pose[1] * v.y + pose[2] * v.z, pose[4] * v.x + pose[5] * v.y + pose[6] * v.z,
            pose[8] * v.x + pose[9] * v.y + pose[10] * v.z};
}

NR_FN Vec3<Floats> translation_of(const float *pose) {
    return {filled<Floats>(pose[3]), filled<Floats>(pose[7]), filled<Floats>(pose[11])};
}

// A pixel's surface point in the light's view.
struct Receiver {
    Vec3<Floats> ray, position;
    Floats inverse_z;

    NR_FN Receiver(const SurfacePixel &pixel, const float *camera_to_light, int orthographic)
        : ray(rotated(camera_to_light, pixel.ray)), position(ray * pixel.depth + translation_of(camera_to_light)),
          inverse_z(orthographic ? filled<Floats>(1.f) : 1.f / at_least(position.z, 1e-12f)) {}
};

// One pixel under one light. Construction is the forward pass.
struct LitPixel {
    Microfacets<Floats> surface;
    Vec3<Floats> ray; // in the world frame
    IncidentLight<Floats> incident;
    AnisotropicGgx<Floats> ggx;
    Floats splat_visibility, visibility, direct[3];

    static NR_FN Microfacets<Floats> surface_of(const ShadingChannels<Floats> &in, const SurfacePixel &pixel) {
        return {{in.normal[0], in.normal[1], in.normal[2]},
                {in.specular[0], in.specular[1], in.specular[2]},
                pixel.plane.share,
                in.roughness * pixel.inverse_share,
                {in.anisotropy[0] * pixel.inverse_share, in.anisotropy[1] * pixel.inverse_share}};
    }

    NR_FN LitPixel(const ShadingChannels<Floats> &in, const SurfacePixel &pixel, Floats transmittance,
                   Floats confidence, const float *camera_to_world, const Light &light, UpFrame frame)
        : surface(surface_of(in, pixel)), ray(rotated(camera_to_world, pixel.ray)),
          incident(light, ray * pixel.depth + translation_of(camera_to_world)),
          ggx(surface, frame, incident.to_light.unit, direction_of(ray).unit * -1.f, light.spread),
          splat_visibility(in.visibility / at_least(pixel.plane.share, 1e-6f)),
          visibility(splat_visibility + confidence * (transmittance - splat_visibility)) {
        for (int c = 0; c < 3; ++c)
            direct[c] = in.diffuse[c] + masked(pixel.has_depth(), incident.irradiance(light, c) * ggx.value[c]);
    }
};

} // namespace

// Writes `confidence` [height, width]: 1 where a pixel's depth continues its neighbours', and 0 at an edge between two
// surfaces, where the blend of their depths lies on neither.
NR_API void nr_depth_confidence(int height, int width, const float *depth_image, const float *K, float *confidence) {
    parallel_rows(
        int64_t(height) * width, NR_KERNEL(Rows rows) {
            const SurfacePixel pixel(rows, depth_image, width, K);
            if (rows.may_skip_unless(pixel.has_depth())) return rows.write(confidence, Floats{});
            const Floats across = greater(pixel.step_to(depth_image, width, height, -1.f, 0.f),
                                          pixel.step_to(depth_image, width, height, 1.f, 0.f));
            const Floats down = greater(pixel.step_to(depth_image, width, height, 0.f, -1.f),
                                        pixel.step_to(depth_image, width, height, 0.f, 1.f));
            const Floats in_pixel_widths = greater(across, down) * K[0] / at_least(pixel.depth, 1e-12f);
            rows.write(confidence, masked(pixel.has_depth(), clamped(2.f - in_pixel_widths / kEdgeStart, 0.f, 1.f)));
        });
}

// Writes each pixel's surface point in the light's view: `points` [height, width, 2] in that view's pixels, and
// `depths` [height, width]. Both are 0 for a pixel with no depth, or behind the light.
NR_API void nr_pixel_receivers(int height, int width, const float *depth_image, const float *camera_to_light,
                               const float *K, const float *light_K, int orthographic, float *points, float *depths) {
    parallel_rows(
        int64_t(height) * width, NR_KERNEL(Rows rows) {
            const SurfacePixel pixel(rows, depth_image, width, K);
            const Receiver receiver(pixel, camera_to_light, orthographic);
            const auto receives = pixel.has_depth() & (receiver.position.z > 0.f);
            const Floats point[2] = {
                masked(receives, light_K[0] * receiver.position.x * receiver.inverse_z + light_K[2]),
                masked(receives, light_K[4] * receiver.position.y * receiver.inverse_z + light_K[5])};
            write_record(rows, points, point);
            rows.write(depths, masked(receives, receiver.position.z));
        });
}

// `v_poses` is null, or [height * width, 12] for the caller to sum into the gradient of `camera_to_light`.
NR_API void nr_pixel_receivers_backward(int height, int width, const float *depth_image, const float *camera_to_light,
                                        const float *K, const float *light_K, int orthographic, const float *v_points,
                                        float *v_depth_image, float *v_poses) {
    parallel_rows(
        int64_t(height) * width, NR_KERNEL(Rows rows) {
            const SurfacePixel pixel(rows, depth_image, width, K);
            const Receiver receiver(pixel, camera_to_light, orthographic);
            const auto receives = pixel.has_depth() & (receiver.position.z > 0.f);
            Floats v_point[2] = {};
            read_record(rows, v_points, v_point);
            const Floats v_x = masked(receives, v_point[0] * light_K[0] * receiver.inverse_z);
            const Floats v_y = masked(receives, v_point[1] * light_K[4] * receiver.inverse_z);
            const Floats v_z =
                orthographic ? Floats{} : -(v_x * receiver.position.x + v_y * receiver.position.y) * receiver.inverse_z;
            const Floats v_weighted = dot(Vec3<Floats>{v_x, v_y, v_z}, receiver.ray) * pixel.inverse_share;
            const DepthChannels<Floats> v_plane{
                -v_weighted * pixel.depth, v_weighted, {v_weighted * pixel.x, v_weighted * pixel.y}};
            write_record(rows, v_depth_image, v_plane);
            if (!v_poses) return;
            const Vec3<Floats> point = pixel.ray * pixel.depth;
            const Floats v_position[3] = {v_x, v_y, v_z};
            const Floats homogeneous[4] = {point.x, point.y, point.z, filled<Floats>(1.f)};
            Floats v_pose[12];
            for (int k = 0; k < 12; ++k) v_pose[k] = v_position[k / 4] * homogeneous[k % 4];
            write_record(rows, v_poses, v_pose);
        });
}

// Writes `radiance` [height, width, 3], premultiplied by coverage. `shading_image` is [height, width, 16] and
// `depth_image` [height, width, 4]; `transmittance` and `confidence` have one value for each pixel.
NR_API void nr_shade_pixels(int height, int width, const float *shading_image, const float *depth_image,
                            const float *transmittance, const float *confidence, const float *camera_to_world,
                            const float *K, const float *light, const float *up_frame, float *radiance) {
    parallel_rows(
        int64_t(height) * width, NR_KERNEL(Rows rows) {
            const SurfacePixel pixel(rows, depth_image, width, K);
            ShadingChannels<Floats> in{};
            if (rows.may_skip_unless(pixel.plane.share > 0.f)) {
                read_record(rows, shading_image, kShadingChannels, in.radiance);
                return write_record(rows, radiance, in.radiance);
            }
            read_record(rows, shading_image, in);
            const LitPixel lit(in, pixel, rows.read(transmittance), rows.read(confidence), camera_to_world,
                               *reinterpret_cast<const Light *>(light), UpFrame{up_frame});
            for (int c = 0; c < 3; ++c) in.radiance[c] += lit.visibility * lit.direct[c];
            write_record(rows, radiance, in.radiance);
        });
}

// Each `v_` array has the shape of its namesake.
NR_API void nr_shade_pixels_backward(int height, int width, const float *shading_image, const float *depth_image,
                                     const float *transmittance, const float *confidence, const float *camera_to_world,
                                     const float *K, const float *light, const float *up_frame, const float *v_radiance,
                                     float *v_shading_image, float *v_depth_image, float *v_transmittance) {
    parallel_rows(
        int64_t(height) * width, NR_KERNEL(Rows rows) {
            const SurfacePixel pixel(rows, depth_image, width, K);
            ShadingChannels<Floats> in{}, v{};
            DepthChannels<Floats> v_plane{};
            Floats v_visibility{};
            const Floats trust = rows.read(confidence);
            read_record(rows, v_radiance, v.radiance);
            if (!rows.may_skip_unless(pixel.plane.share > 0.f)) {
                read_record(rows, shading_image, in);
                const Light &lamp = *reinterpret_cast<const Light *>(light);
                const LitPixel lit(in, pixel, rows.read(transmittance), trust, camera_to_world, lamp,
                                   UpFrame{up_frame});
                Floats v_ggx[3];
                for (int c = 0; c < 3; ++c) {
                    v_visibility += v.radiance[c] * lit.direct[c];
                    v.diffuse[c] = v.radiance[c] * lit.visibility;
                    v_ggx[c] = masked(pixel.has_depth(), v.diffuse[c] * lit.incident.irradiance(lamp, c));
                }
                const Microfacets<Floats> v_surface =
                    lit.ggx.backward(lit.surface, UpFrame{up_frame}, lamp.spread, v_ggx);
                v.normal[0] = v_surface.normal.x;
                v.normal[1] = v_surface.normal.y;
                v.normal[2] = v_surface.normal.z;
                for (int c = 0; c < 3; ++c) v.specular[c] = v_surface.specular[c];
                v.roughness = v_surface.roughness * pixel.inverse_share;
                v_plane.share = v_surface.share - v.roughness * lit.surface.roughness;
                for (int k = 0; k < 2; ++k) {
                    v.anisotropy[k] = v_surface.anisotropy[k] * pixel.inverse_share;
                    v_plane.share -= v.anisotropy[k] * lit.surface.anisotropy[k];
                }
                v.visibility = v_visibility * (1.f - trust) / at_least(pixel.plane.share, 1e-6f);
                v_plane.share -= masked(pixel.plane.share >= 1e-6f, v.visibility * lit.splat_visibility);
            }
            write_record(rows, v_shading_image, v);
            write_record(rows, v_depth_image, v_plane);
            rows.write(v_transmittance, v_visibility * trust);
        });
}

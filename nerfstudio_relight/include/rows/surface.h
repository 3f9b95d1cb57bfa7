// PRTGS's view-dependent shading, with one splat in each lane or thread.
#pragma once

#include "../surface.h"

using namespace nr;

namespace {

// These rows' splats, as seen from `eye` [3].
NR_FN Surface<Floats> read_surfaces(Rows rows, const float *means, const float *normals, const float *albedo,
                                    const float *roughness, const float *metallic, const float *eye) {
    Surface<Floats> surface{rows.read_vec3(means), rows.read_vec3(normals), {}, {},
                            rows.read(roughness),  rows.read(metallic)};
    surface.to_eye = direction_of(broadcast(eye) - surface.mean).unit;
    rows.read(albedo, 3, 3, surface.albedo);
    return surface;
}

constexpr int kColumnsAtOnce = 20; // of the transfer matrix; CUDA's Rows reads no more than 25

} // namespace

// The radiance that each splat reflects towards the eye from point and distant lights. All is in the world frame.
//   In:  means [count, 3], unit normals [count, 3], albedo [count, 3], roughness [count], metallic [count];
//        light_table [light_count] of Light; shadows [light_count, count], 1 where lit; eye [3];
//        burley, 0 for Lambert's diffuse term and 1 for Burley's.
//   Out: radiance [count, 3].
NR_API void nr_reflect_lamps(int64_t count, const float *means, const float *normals, const float *albedo,
                             const float *roughness, const float *metallic, const float *light_table,
                             const float *shadows, const float *eye, int light_count, int burley, float *radiance) {
    const Light *lights = reinterpret_cast<const Light *>(light_table);
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            const Surface<Floats> surface = read_surfaces(rows, means, normals, albedo, roughness, metallic, eye);
            Floats rgb[3] = {};
            for (int l = 0; l < light_count; ++l)
                surface.add_lamp(lights[l], rows.read(shadows + l * count), burley != 0, rgb);
            rows.write(radiance, 3, 3, rgb);
        });
}

// The glossy reflection of an environment map towards the eye.
//   In:  the splats and the eye, as for nr_reflect_lamps; blocked [count, 16], SH of their occlusion; bounced
//        [count, 3], the radiance of what occludes them; the members of SkyTables.
//   Out: radiance [count, 3].
NR_API void nr_reflect_sky(int64_t count, const float *means, const float *normals, const float *albedo,
                           const float *roughness, const float *metallic, const float *blocked, const float *bounced,
                           const float *prefiltered, const float *to_map, const float *responses, const float *eye,
                           int levels, int side, int response_side, float *radiance) {
    const SkyTables tables{prefiltered, to_map, responses, levels, side, response_side};
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            Floats occlusion[kOcclusionFunctions] = {};
            Floats bounced_rgb[3] = {};
            Floats rgb[3] = {};
            rows.read(blocked, kOcclusionFunctions, kOcclusionFunctions, occlusion);
            rows.read(bounced, 3, 3, bounced_rgb);
            const Surface<Floats> surface = read_surfaces(rows, means, normals, albedo, roughness, metallic, eye);
            const Vec3<Floats> axis = surface.lobe_axis();
            const Floats blocked_share = surface.blocked_share(axis, occlusion);
            surface.add_lobe_light(tables, axis, rgb);
            for (int c = 0; c < 3; ++c) rgb[c] += blocked_share * (bounced_rgb[c] - rgb[c]);
            surface.reflect_lobe_light(tables, rgb);
            rows.write(radiance, 3, 3, rgb);
        });
}

// nr_reflect_sky where nothing is in the way.
NR_API void nr_reflect_map(int64_t count, const float *means, const float *normals, const float *albedo,
                           const float *roughness, const float *metallic, const float *prefiltered, const float *to_map,
                           const float *responses, const float *eye, int levels, int side, int response_side,
                           float *radiance) {
    const SkyTables tables{prefiltered, to_map, responses, levels, side, response_side};
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            const Surface<Floats> surface = read_surfaces(rows, means, normals, albedo, roughness, metallic, eye);
            Floats rgb[3] = {};
            surface.add_lobe_light(tables, surface.lobe_axis(), rgb);
            surface.reflect_lobe_light(tables, rgb);
            rows.write(radiance, 3, 3, rgb);
        });
}

// What nr_reflect_sky finds without the map.
//   Out: shares [count, 3]: the lobe's blocked share, and then the scale on F0 and the bias that give its energy.
NR_API void nr_lobe_shares(int64_t count, const float *means, const float *normals, const float *albedo,
                           const float *roughness, const float *metallic, const float *blocked, const float *responses,
                           const float *eye, int response_side, float *shares) {
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            const Surface<Floats> surface = read_surfaces(rows, means, normals, albedo, roughness, metallic, eye);
            Floats occlusion[kOcclusionFunctions] = {};
            rows.read(blocked, kOcclusionFunctions, kOcclusionFunctions, occlusion);
            Floats results[3] = {surface.blocked_share(surface.lobe_axis(), occlusion), {}, {}};
            surface.add_lobe_response(responses, response_side, results + 1);
            rows.write(shares, 3, 3, results);
        });
}

// Precomputed radiance transfer: max(transfer light, 0).
//   In:  transfer [count, columns], light [columns, 3].
//   Out: irradiance [count, 3].
NR_API void nr_apply_transfer(int64_t count, const float *transfer, int columns, const float *light,
                              float *irradiance) {
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            Floats totals[3] = {};
            for (int first = 0; first < columns; first += kColumnsAtOnce) {
                Floats values[kColumnsAtOnce] = {};
                rows.read(transfer + first, columns, lesser(kColumnsAtOnce, columns - first), values);
                for (int k = 0; k < lesser(kColumnsAtOnce, columns - first); ++k)
                    for (int c = 0; c < 3; ++c) totals[c] += values[k] * light[3 * (first + k) + c];
            }
            for (Floats &total : totals) total = at_least(total, 0.f);
            rows.write(irradiance, 3, 3, totals);
        });
}

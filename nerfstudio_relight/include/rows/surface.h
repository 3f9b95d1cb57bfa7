// PRTGS's view-dependent shading, with one splat in each lane or thread.
#pragma once

#include "../surface.h"

using namespace nr;

namespace {

NR_FN Surface<Floats> read_surfaces(Rows rows, const float *means, const float *normals, const float *albedo,
                                    const float *roughness, const float *metallic, const float *eye) {
    Surface<Floats> surface{rows.read_vec3(means), rows.read_vec3(normals), {}, {},
                            rows.read(roughness),  rows.read(metallic)};
    surface.to_eye = direction_of(broadcast(eye) - surface.mean).unit;
    rows.read(albedo, 3, 3, surface.albedo);
    return surface;
}

} // namespace

NR_API void nr_reflect_lamps(int64_t count, const float *means, const float *normals, const float *albedo,
                             const float *roughness, const float *metallic, const float *light_table,
                             const float *shadows, const float *eye, int light_count, float *radiance) {
    const Light *lights = reinterpret_cast<const Light *>(light_table);
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            const Surface<Floats> surface = read_surfaces(rows, means, normals, albedo, roughness, metallic, eye);
            Floats rgb[3] = {};
            for (int l = 0; l < light_count; ++l) surface.add_lamp(lights[l], rows.read(shadows + l * count), rgb);
            rows.write(radiance, 3, 3, rgb);
        });
}

NR_API void nr_reflect_sky(int64_t count, const float *means, const float *normals, const float *albedo,
                           const float *roughness, const float *metallic, const float *blocked, const float *bounced,
                           const float *prefiltered, const float *to_map, const float *responses, const float *eye,
                           int levels, int side, int response_side, float *radiance) {
    const SkyTables tables{prefiltered, to_map, responses, levels, side, response_side};
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            Floats stopped[16] = {}, sent[3] = {}, rgb[3];
            rows.read(blocked, 16, 16, stopped);
            rows.read(bounced, 3, 3, sent);
            read_surfaces(rows, means, normals, albedo, roughness, metallic, eye).sky(tables, stopped, sent, rgb);
            rows.write(radiance, 3, 3, rgb);
        });
}

// Transfer vectors, [count, columns], times the light's [columns, 3]; and no less than zero.
NR_API void nr_apply_transfer(int64_t count, const float *transfer, int columns, const float *light,
                              float *irradiance) {
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            Floats totals[3] = {};
            for (int first = 0; first < columns; first += 20) {
                Floats values[20] = {};
                rows.read(transfer + first, columns, lesser(20, columns - first), values);
                for (int k = 0; k < lesser(20, columns - first); ++k)
                    for (int c = 0; c < 3; ++c) totals[c] += values[k] * light[3 * (first + k) + c];
            }
            for (Floats &total : totals) total = at_least(total, 0.f);
            rows.write(irradiance, 3, 3, totals);
        });
}

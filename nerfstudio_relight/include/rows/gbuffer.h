// BiGS's deferred shading, with one splat in each lane or thread: what each splat adds to the G-buffer.
#pragma once

#include "../splat_shading.h"

using namespace nr;

namespace {

// Reads a record of `Floats` from consecutive columns of a matrix.
template <class Record> NR_FN void read_record(Rows rows, const float *matrix, int stride, Record &record) {
    rows.read(matrix, stride, sizeof record / sizeof(Floats), reinterpret_cast<Floats *>(&record));
}

template <class Record> NR_FN void read_record(Rows rows, const float *matrix, Record &record) {
    read_record(rows, matrix, sizeof record / sizeof(Floats), record);
}

template <class Record> NR_FN void write_record(Rows rows, float *matrix, int stride, const Record &record) {
    rows.write(matrix, stride, sizeof record / sizeof(Floats), reinterpret_cast<const Floats *>(&record));
}

template <class Record> NR_FN void write_record(Rows rows, float *matrix, const Record &record) {
    write_record(rows, matrix, sizeof record / sizeof(Floats), record);
}

template <class Record> NR_FN auto has_nonzero(const Record &record) {
    Floats total{};
    for (unsigned k = 0; k < sizeof record / sizeof(Floats); ++k)
        total += magnitude(reinterpret_cast<const Floats *>(&record)[k]);
    return total != 0.f;
}

// One matrix for each member of `StoredMaterial`.
template <class Number> struct MaterialMatrices {
    Number *albedo, *normals, *direct, *highlight, *scattering, *shadowing, *indirect;

    NR_FN StoredMaterial<Floats> read(Rows rows) const {
        StoredMaterial<Floats> stored{};
        read_record(rows, albedo, stored.albedo);
        read_record(rows, normals, stored.normal);
        read_record(rows, direct, stored.direct);
        read_record(rows, highlight, stored.highlight);
        read_record(rows, scattering, stored.scattering);
        read_record(rows, shadowing, stored.shadowing);
        read_record(rows, indirect, stored.indirect);
        return stored;
    }

    NR_FN void write(Rows rows, const StoredMaterial<Floats> &stored) const {
        write_record(rows, albedo, stored.albedo);
        write_record(rows, normals, stored.normal);
        write_record(rows, direct, stored.direct);
        write_record(rows, highlight, stored.highlight);
        write_record(rows, scattering, stored.scattering);
        write_record(rows, shadowing, stored.shadowing);
        write_record(rows, indirect, stored.indirect);
    }
};

// The plane through a splat's centre on which it is densest along each ray, for a surface share of 1.
NR_FN DepthChannels<Floats> read_depth_plane(Rows rows, const float *means2d, const float *depths,
                                             const float *slopes) {
    Floats mean[2] = {}, slope[2] = {};
    read_record(rows, means2d, mean);
    read_record(rows, slopes, slope);
    return {filled<Floats>(1.f), rows.read(depths) - slope[0] * mean[0] - slope[1] * mean[1], {slope[0], slope[1]}};
}

} // namespace

// Writes `channels` [count, 20]: `ShadingChannels`, then `DepthChannels`. `light` is one row of a light table,
// `bounce` [count, 3] is the probes' light, and `means2d`, `depths` and `slopes` come from the camera's projection.
NR_API void nr_gbuffer_channels(int64_t count, const float *means, const float *albedo, const float *normals,
                                const float *direct, const float *highlight, const float *scattering,
                                const float *shadowing, const float *indirect, const float *bounce,
                                const float *visibility, const float *means2d, const float *depths, const float *light,
                                const float *slopes, const float *eye, float *channels) {
    const MaterialMatrices<const float> materials{albedo, normals, direct, highlight, scattering, shadowing, indirect};
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            const StoredMaterial<Floats> stored = materials.read(rows);
            const Light &lamp = *reinterpret_cast<const Light *>(light);
            const LitSplat<Floats> lit(stored, rows.read_vec3(means), broadcast(eye), lamp, rows.read(visibility));
            Floats probe_light[3] = {};
            read_record(rows, bounce, probe_light);
            write_record(rows, channels, kGbufferChannels, lit.channels(stored, probe_light));

            const Floats share = lit.splat.share;
            const DepthChannels<Floats> plane = read_depth_plane(rows, means2d, depths, slopes);
            const DepthChannels<Floats> weighted{
                share, share * plane.depth, {share * plane.slope[0], share * plane.slope[1]}};
            write_record(rows, channels + kShadingChannels, kGbufferChannels, weighted);
        });
}

// Each `v_` array has the shape of its namesake. `v_light` is null, or [6, count] for the caller to sum.
NR_API void nr_gbuffer_channels_backward(int64_t count, const float *means, const float *albedo, const float *normals,
                                         const float *direct, const float *highlight, const float *scattering,
                                         const float *shadowing, const float *indirect, const float *bounce,
                                         const float *visibility, const float *means2d, const float *depths,
                                         const float *light, const float *slopes, const float *eye,
                                         const float *v_channels, float *v_albedo, float *v_normals, float *v_direct,
                                         float *v_highlight, float *v_scattering, float *v_shadowing, float *v_indirect,
                                         float *v_bounce, float *v_visibility, float *v_means2d, float *v_depths,
                                         float *v_light) {
    const MaterialMatrices<const float> materials{albedo, normals, direct, highlight, scattering, shadowing, indirect};
    const MaterialMatrices<float> v_materials{v_albedo,     v_normals,   v_direct,  v_highlight,
                                              v_scattering, v_shadowing, v_indirect};
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            ShadingChannels<Floats> v_shading{};
            DepthChannels<Floats> v_plane{};
            read_record(rows, v_channels, kGbufferChannels, v_shading);
            read_record(rows, v_channels + kShadingChannels, kGbufferChannels, v_plane);
            if (!v_light && rows.may_skip_unless(has_nonzero(v_shading) | has_nonzero(v_plane))) { // out of sight
                const Floats zeros[3] = {};
                v_materials.write(rows, StoredMaterial<Floats>{});
                rows.write(v_bounce, 3, 3, zeros);
                rows.write(v_means2d, 2, 2, zeros);
                rows.write(v_visibility, Floats{});
                return rows.write(v_depths, Floats{});
            }

            const StoredMaterial<Floats> stored = materials.read(rows);
            const Light &lamp = *reinterpret_cast<const Light *>(light);
            const LitSplat<Floats> lit(stored, rows.read_vec3(means), broadcast(eye), lamp, rows.read(visibility));
            Floats probe_light[3] = {};
            read_record(rows, bounce, probe_light);
            const DepthChannels<Floats> plane = read_depth_plane(rows, means2d, depths, slopes);
            const Floats v_share = v_plane.share + v_plane.depth * plane.depth + v_plane.slope[0] * plane.slope[0] +
                                   v_plane.slope[1] * plane.slope[1];
            const Floats v_depth = v_plane.depth * lit.splat.share;
            const Floats v_mean[2] = {-v_depth * plane.slope[0], -v_depth * plane.slope[1]};
            rows.write(v_depths, v_depth);
            write_record(rows, v_means2d, v_mean);

            const auto v = lit.backward(stored, lamp, probe_light, v_shading, v_share);
            v_materials.write(rows, v.stored);
            write_record(rows, v_bounce, v.bounce);
            rows.write(v_visibility, v.visibility);
            if (!v_light) return;
            LightGradient<Floats> v_lamp;
            lit.incident.backward(lamp, v.to_light, v.irradiance, v_lamp);
            for (int k = 0; k < 3; ++k) {
                rows.write(v_light + k * count, v_lamp.vector[k]);
                rows.write(v_light + (3 + k) * count, v_lamp.colour[k]);
            }
        });
}

// Writes `radiance` [count, 3]: all of the shading at each splat's centre, summed over the lights.
// `visibility` is [light_count, count], and `up_frame` [3, 3].
NR_API void nr_shade_splats(int64_t count, const float *means, const float *albedo, const float *normals,
                            const float *direct, const float *highlight, const float *scattering,
                            const float *shadowing, const float *indirect, const float *bounce, const float *visibility,
                            const float *light_table, int light_count, const float *eye, const float *up_frame,
                            float *radiance) {
    const MaterialMatrices<const float> materials{albedo, normals, direct, highlight, scattering, shadowing, indirect};
    const Light *lights = reinterpret_cast<const Light *>(light_table);
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            const StoredMaterial<Floats> stored = materials.read(rows);
            const Vec3<Floats> point = rows.read_vec3(means);
            const SeenSplat<Floats> splat(stored, broadcast(eye) - point);
            const Microfacets<Floats> surface = splat.microfacets(stored);
            Floats total[3] = {};
            read_record(rows, bounce, total);
            for (int c = 0; c < 3; ++c) total[c] *= splat.indirect_reflectance(c);
            for (int l = 0; l < light_count; ++l) {
                const IncidentLight<Floats> incident(lights[l], point);
                const Vec3<Floats> to_light = incident.to_light.unit;
                const DiffuseLobes<Floats> lobes(stored, splat, to_light);
                const AnisotropicGgx<Floats> ggx(surface, UpFrame{up_frame}, to_light, splat.to_eye, lights[l].spread);
                const Floats unshadowed = rows.read(visibility + l * count);
                const Floats with_leak = unshadowed + splat.leak * (1.f - unshadowed);
                for (int c = 0; c < 3; ++c)
                    total[c] +=
                        incident.irradiance(lights[l], c) * (with_leak * lobes.value[c] + unshadowed * ggx.value[c]);
            }
            write_record(rows, radiance, total);
        });
}

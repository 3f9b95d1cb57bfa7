// Shading with one primitive in each lane or thread: the SH basis, BiGS's transfer, and the compact reflectance.
// `v_lights` is null, or [lights, 6, count] for the caller to sum.
#pragma once

#include "../lobes.h"
#include "../transfer.h"

using namespace nr;

namespace {

struct TransferTable {
    const float *direct, *indirect;
    TransferBands stored, used;

    NR_FN void read(Rows rows, TransferCoefficients<Floats> &out) const {
        rows.read(direct, stored.direct, used.direct, out.direct);
        for (int c = 0; c < 3; ++c)
            rows.read(indirect + c * stored.indirect, 3 * stored.indirect, used.indirect, out.indirect[c]);
    }
};

template <class Part> NR_FN Floats *columns_of(Part &part) { return reinterpret_cast<Floats *>(&part); }

NR_FN Material<Floats> read_materials(Rows rows, const float *albedo, const float *normals, const float *highlight,
                                      const float *scattering) {
    Material<Floats> material{};
    rows.read(albedo, 3, 3, material.albedo);
    rows.read(normals, 3, 3, material.normal);
    rows.read(highlight, kHighlightSize, kHighlightSize, columns_of(material.highlight));
    rows.read(scattering, kScatteringSize, kScatteringSize, columns_of(material.scattering));
    return material;
}

NR_FN void write_light_gradient(Rows rows, int64_t count, int light, const Floats *v_light, float *v_lights) {
    for (int k = 0; k < kLightGradients; ++k) rows.write(v_lights + (light * kLightGradients + k) * count, v_light[k]);
}

} // namespace

NR_API void nr_sh_basis(int64_t count, const float *directions, int functions, float *basis) {
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            Floats values[kMaxSh];
            sh_basis(direction_of(rows.read_vec3(directions)).unit, functions, values);
            rows.write(basis, functions, functions, values);
        });
}

NR_API void nr_sh_basis_backward(int64_t count, const float *directions, int functions, const float *v_basis,
                                 float *v_directions) {
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            Floats v_values[kMaxSh] = {};
            rows.read(v_basis, functions, functions, v_values);
            const Direction<Floats> direction = direction_of(rows.read_vec3(directions));
            const Vec3<Floats> v = direction.backward(sh_basis_backward(direction.unit, functions, v_values));
            const Floats columns[3] = {v.x, v.y, v.z};
            rows.write(v_directions, 3, 3, columns);
        });
}

NR_API void nr_transfer(int64_t count, const float *means, const float *direct, int direct_stored, int direct_used,
                        const float *indirect, int indirect_stored, int indirect_used, const float *light_table,
                        int light_count, float *direct_out, float *indirect_out) {
    const TransferTable table{direct, indirect, {direct_stored, indirect_stored}, {direct_used, indirect_used}};
    const Light *lights = reinterpret_cast<const Light *>(light_table);
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            TransferCoefficients<Floats> coefficients;
            table.read(rows, coefficients);
            const Vec3<Floats> point = rows.read_vec3(means);
            Floats radiance[3] = {};
            for (int l = 0; l < light_count; ++l) {
                const Transfer<Floats> transfer(coefficients, table.used, lights[l], point);
                rows.write(direct_out + l * count, transfer.direct);
                for (int c = 0; c < 3; ++c) radiance[c] += transfer.indirect_radiance(lights[l], c);
            }
            rows.write(indirect_out, 3, 3, radiance);
        });
}

NR_API void nr_transfer_backward(int64_t count, const float *means, const float *direct, int direct_stored,
                                 int direct_used, const float *indirect, int indirect_stored, int indirect_used,
                                 const float *light_table, int light_count, const float *v_direct_out,
                                 const float *v_indirect_out, float *v_direct, float *v_indirect, float *v_lights) {
    const TransferTable table{direct, indirect, {direct_stored, indirect_stored}, {direct_used, indirect_used}};
    const Light *lights = reinterpret_cast<const Light *>(light_table);
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            TransferCoefficients<Floats> coefficients, v{};
            table.read(rows, coefficients);
            const Vec3<Floats> point = rows.read_vec3(means);
            Floats v_radiance[3] = {}, v_light[kLightGradients];
            rows.read(v_indirect_out, 3, 3, v_radiance);
            for (int l = 0; l < light_count; ++l) {
                Transfer<Floats>(coefficients, table.used, lights[l], point)
                    .backward(coefficients, table.used, lights[l], rows.read(v_direct_out + l * count), v_radiance, v,
                              v_lights ? v_light : nullptr);
                if (v_lights) write_light_gradient(rows, count, l, v_light, v_lights);
            }
            rows.write(v_direct, direct_stored, direct_stored, v.direct);
            if (!v_indirect) return;
            for (int c = 0; c < 3; ++c)
                rows.write(v_indirect + c * indirect_stored, 3 * indirect_stored, indirect_stored, v.indirect[c]);
        });
}

NR_API void nr_reflect_lobes(int64_t count, const float *means, const float *albedo, const float *normals,
                             const float *highlight, const float *scattering, const float *direct,
                             const float *light_table, int light_count, const float *eye, float *radiance,
                             float *penalties) {
    const Light *lights = reinterpret_cast<const Light *>(light_table);
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            const Material<Floats> material = read_materials(rows, albedo, normals, highlight, scattering);
            const Vec3<Floats> point = rows.read_vec3(means);
            const Outgoing<Floats> outgoing(material, broadcast(eye) - point);
            Floats rgb[3] = {}, penalty{};
            for (int l = 0; l < light_count; ++l) {
                const Arrival<Floats> arrival(lights[l], point);
                const Lobes<Floats> lobes(material, outgoing, arrival.to_light.unit, lights[l].spread);
                const Floats share = rows.read(direct + l * count);
                for (int c = 0; c < 3; ++c) rgb[c] += arrival.irradiance(lights[l], c) * share * lobes.value[c];
                penalty += lobes.penalty();
            }
            rows.write(radiance, 3, 3, rgb);
            rows.write(penalties, penalty);
        });
}

NR_API void nr_reflect_lobes_backward(int64_t count, const float *means, const float *albedo, const float *normals,
                                      const float *highlight, const float *scattering, const float *direct,
                                      const float *light_table, int light_count, const float *eye,
                                      const float *v_radiance, const float *v_penalties, float *v_albedo,
                                      float *v_normals, float *v_highlight, float *v_scattering, float *v_direct,
                                      float *v_lights) {
    const Light *lights = reinterpret_cast<const Light *>(light_table);
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            const Material<Floats> material = read_materials(rows, albedo, normals, highlight, scattering);
            const Vec3<Floats> point = rows.read_vec3(means);
            const Outgoing<Floats> outgoing(material, broadcast(eye) - point);
            Material<Floats> v{};
            Floats v_rgb[3] = {};
            rows.read(v_radiance, 3, 3, v_rgb);
            for (int l = 0; l < light_count; ++l) {
                const Arrival<Floats> arrival(lights[l], point);
                const Lobes<Floats> lobes(material, outgoing, arrival.to_light.unit, lights[l].spread);
                const Floats share = rows.read(direct + l * count);
                Floats v_value[3], v_irradiance[3], v_share{}, v_light[kLightGradients];
                for (int c = 0; c < 3; ++c) {
                    const Floats v_lit = v_rgb[c] * arrival.irradiance(lights[l], c);
                    v_value[c] = v_lit * share;
                    v_share += v_lit * lobes.value[c];
                    v_irradiance[c] = v_rgb[c] * share * lobes.value[c];
                }
                rows.write(v_direct + l * count, v_share);
                Vec3<Floats> v_unit{};
                lobes.backward(material, outgoing, v_value, rows.read(v_penalties), v, v_lights ? &v_unit : nullptr);
                if (!v_lights) continue;
                arrival.backward(lights[l], v_unit, v_irradiance, v_light);
                write_light_gradient(rows, count, l, v_light, v_lights);
            }
            rows.write(v_albedo, 3, 3, v.albedo);
            rows.write(v_normals, 3, 3, v.normal);
            rows.write(v_highlight, kHighlightSize, kHighlightSize, columns_of(v.highlight));
            rows.write(v_scattering, kScatteringSize, kScatteringSize, columns_of(v.scattering));
        });
}

// Shading with one splat in each lane or thread: the SH basis, BiGS's transfer, and the compact reflectance.
// Positions and directions are in the world frame, and colours are linear RGB.
#pragma once

#include "../lobes.h"
#include "../transfer.h"

using namespace nr;

namespace {

// The transfer coefficients of all splats.
struct TransferTable {
    const float *direct;   // [count, stored.direct]
    const float *indirect; // [count, 3, stored.indirect]
    TransferFunctions stored, used;

    // Reads the used coefficients of these rows.
    NR_FN void read(Rows rows, TransferCoefficients<Floats> &out) const {
        rows.read(direct, stored.direct, used.direct, out.direct);
        for (int c = 0; c < 3; ++c)
            rows.read(indirect + c * stored.indirect, 3 * stored.indirect, used.indirect, out.indirect[c]);
    }
};

// A record whose fields are all Floats, as the columns of its packed tensor.
template <class Record> NR_FN Floats *columns_of(Record &record) { return reinterpret_cast<Floats *>(&record); }

// These rows of the arrays that nr_reflect_lobes describes.
NR_FN Material<Floats> read_materials(Rows rows, const float *albedo, const float *normals, const float *highlight,
                                      const float *scattering) {
    Material<Floats> material{};
    rows.read(albedo, 3, 3, material.albedo);
    rows.read(normals, 3, 3, material.normal);
    rows.read(highlight, kHighlightWidth, kHighlightWidth, columns_of(material.highlight));
    rows.read(scattering, kScatteringWidth, kScatteringWidth, columns_of(material.scattering));
    return material;
}

// Writes these rows' shares of one light's gradient to `v_lights` [lights, kLightGradientWidth, count].
NR_FN void write_light_gradient(Rows rows, int64_t count, int light, LightGradient<Floats> &v_light, float *v_lights) {
    const Floats *columns = columns_of(v_light);
    for (int k = 0; k < kLightGradientWidth; ++k)
        rows.write(v_lights + (light * kLightGradientWidth + k) * count, columns[k]);
}

} // namespace

// The number of floats in a LightGradient, which is the middle size of `v_lights` below.
NR_API int64_t nr_light_gradient_width() { return kLightGradientWidth; }

// The first `functions` real SH functions, a square number up to 25.
//   In:  directions [count, 3], of any length.
//   Out: basis [count, functions].
NR_API void nr_sh_basis(int64_t count, const float *directions, int functions, float *basis) {
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            Floats values[kMaxSh];
            sh_basis(direction_of(rows.read_vec3(directions)).unit, functions, values);
            rows.write(basis, functions, functions, values);
        });
}

// The gradient of nr_sh_basis.
//   In:  directions [count, 3], v_basis [count, functions].
//   Out: v_directions [count, 3].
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

// BiGS's direct and indirect transfer. Of each term's stored SH functions, the first `*_used` take part.
//   In:  means [count, 3], direct [count, direct_stored], indirect [count, 3, indirect_stored], light_table
//        [light_count] of Light.
//   Out: direct_out [light_count, count], T_dir with no clamp; indirect_out [count, 3], the sum over lights of
//        irradiance * max(T_ind, 0).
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

// The gradient of nr_transfer. Each v_x has the shape of x.
//   In:  the arguments of nr_transfer; v_direct_out, v_indirect_out.
//   Out: v_direct; v_indirect, or null; v_lights [light_count, nr_light_gradient_width(), count] for the caller to
//        sum, or null.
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
            Floats v_radiance[3] = {};
            LightGradient<Floats> v_light;
            rows.read(v_indirect_out, 3, 3, v_radiance);
            for (int l = 0; l < light_count; ++l) {
                const Transfer<Floats> transfer(coefficients, table.used, lights[l], point);
                transfer.backward(coefficients, table.used, lights[l], rows.read(v_direct_out + l * count), v_radiance,
                                  v, v_lights ? &v_light : nullptr);
                if (v_lights) write_light_gradient(rows, count, l, v_light, v_lights);
            }
            rows.write(v_direct, direct_stored, direct_stored, v.direct);
            if (!v_indirect) return;
            for (int c = 0; c < 3; ++c)
                rows.write(v_indirect + c * indirect_stored, 3 * indirect_stored, indirect_stored, v.indirect[c]);
        });
}

// The sum over lights of irradiance * direct * the reflectance of include/lobes.h.
//   In:  means [count, 3], albedo [count, 3], normals [count, 3], highlight [count] of Highlight, scattering [count] of
//        Scattering; direct [light_count, count], the share of each light that arrives; light_table [light_count] of
//        Light; eye [3].
//   Out: radiance [count, 3]; penalties [count], the sum over lights of Lobes::penalty.
NR_API void nr_reflect_lobes(int64_t count, const float *means, const float *albedo, const float *normals,
                             const float *highlight, const float *scattering, const float *direct,
                             const float *light_table, int light_count, const float *eye, float *radiance,
                             float *penalties) {
    const Light *lights = reinterpret_cast<const Light *>(light_table);
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            const Material<Floats> material = read_materials(rows, albedo, normals, highlight, scattering);
            const Vec3<Floats> point = rows.read_vec3(means);
            const ViewTerms<Floats> view(material, broadcast(eye) - point);
            Floats rgb[3] = {};
            Floats penalty{};
            for (int l = 0; l < light_count; ++l) {
                const IncidentLight<Floats> incident(lights[l], point);
                const Lobes<Floats> lobes(material, view, incident.to_light.unit, lights[l].spread);
                const Floats direct_share = rows.read(direct + l * count);
                for (int c = 0; c < 3; ++c)
                    rgb[c] += incident.irradiance(lights[l], c) * direct_share * lobes.reflectance[c];
                penalty += lobes.penalty();
            }
            rows.write(radiance, 3, 3, rgb);
            rows.write(penalties, penalty);
        });
}

// The gradient of nr_reflect_lobes. Each v_x has the shape of x.
//   In:  the arguments of nr_reflect_lobes; v_radiance, v_penalties.
//   Out: v_albedo, v_normals, v_highlight, v_scattering, v_direct; v_lights as for nr_transfer_backward, or null.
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
            const ViewTerms<Floats> view(material, broadcast(eye) - point);
            Material<Floats> v{};
            Floats v_rgb[3] = {};
            rows.read(v_radiance, 3, 3, v_rgb);
            for (int l = 0; l < light_count; ++l) {
                const IncidentLight<Floats> incident(lights[l], point);
                const Lobes<Floats> lobes(material, view, incident.to_light.unit, lights[l].spread);
                const Floats direct_share = rows.read(direct + l * count);
                Floats v_reflectance[3], v_irradiance[3], v_direct_share{};
                LightGradient<Floats> v_light;
                for (int c = 0; c < 3; ++c) {
                    const Floats v_lit = v_rgb[c] * incident.irradiance(lights[l], c);
                    v_reflectance[c] = v_lit * direct_share;
                    v_direct_share += v_lit * lobes.reflectance[c];
                    v_irradiance[c] = v_rgb[c] * direct_share * lobes.reflectance[c];
                }
                rows.write(v_direct + l * count, v_direct_share);
                Vec3<Floats> v_unit{};
                lobes.backward(material, view, v_reflectance, rows.read(v_penalties), v, v_lights ? &v_unit : nullptr);
                if (!v_lights) continue;
                incident.backward(lights[l], v_unit, v_irradiance, v_light);
                write_light_gradient(rows, count, l, v_light, v_lights);
            }
            rows.write(v_albedo, 3, 3, v.albedo);
            rows.write(v_normals, 3, 3, v.normal);
            rows.write(v_highlight, kHighlightWidth, kHighlightWidth, columns_of(v.highlight));
            rows.write(v_scattering, kScatteringWidth, kScatteringWidth, columns_of(v.scattering));
        });
}

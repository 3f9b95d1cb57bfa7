// BiGS's light transfer: the part of shading that does not depend on the viewer.
#pragma once

#include "light.h"
#include "sh.h"

namespace nr {

template <class T> struct TransferCoefficients {
    T direct[kMaxSh], indirect[3][kMaxSh];
};

// How many SH functions of each term take part.
struct TransferBands {
    int direct, indirect;
    NR_FN int most() const { return direct > indirect ? direct : indirect; }
};

template <class T> struct Transfer {
    Arrival<T> arrival;
    T basis[kMaxSh];
    T direct, indirect[3]; // T_dir and T_ind, before their clamps

    NR_FN Transfer(const TransferCoefficients<T> &coefficients, TransferBands bands, const Light &light, Vec3<T> point)
        : arrival(light, point), direct(filled<T>(0.5f)), indirect{} {
        sh_basis(arrival.to_light.unit, bands.most(), basis);
        for (int k = 0; k < bands.direct; ++k) direct += coefficients.direct[k] * basis[k];
        for (int k = 0; k < bands.indirect; ++k)
            for (int c = 0; c < 3; ++c) indirect[c] += coefficients.indirect[c][k] * basis[k];
    }

    NR_FN T indirect_radiance(const Light &light, int c) const {
        return arrival.irradiance(light, c) * at_least(indirect[c], 0.f);
    }

    // Adds to `v_coefficients`, and writes `v_light` if it is not null.
    NR_FN void backward(const TransferCoefficients<T> &coefficients, TransferBands bands, const Light &light,
                        T v_direct, const T *v_radiance, TransferCoefficients<T> &v_coefficients, T *v_light) const {
        T v_indirect[3], v_irradiance[3];
        for (int c = 0; c < 3; ++c) {
            v_indirect[c] = indirect[c] >= 0.f ? v_radiance[c] * arrival.irradiance(light, c) : T{};
            v_irradiance[c] = v_radiance[c] * at_least(indirect[c], 0.f);
        }
        for (int k = 0; k < bands.direct; ++k) v_coefficients.direct[k] += v_direct * basis[k];
        for (int k = 0; k < bands.indirect; ++k)
            for (int c = 0; c < 3; ++c) v_coefficients.indirect[c][k] += v_indirect[c] * basis[k];
        if (!v_light) return;
        T v_basis[kMaxSh] = {};
        for (int k = 0; k < bands.direct; ++k) v_basis[k] = v_direct * coefficients.direct[k];
        for (int k = 0; k < bands.indirect; ++k)
            for (int c = 0; c < 3; ++c) v_basis[k] += v_indirect[c] * coefficients.indirect[c][k];
        arrival.backward(light, sh_basis_backward(arrival.to_light.unit, bands.most(), v_basis), v_irradiance, v_light);
    }
};

} // namespace nr

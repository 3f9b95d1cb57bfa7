// BiGS's light transfer: the part of shading that does not depend on the viewer.
// The twin is `transfer` in ops/reference/shading.py.
#pragma once

#include "light.h"
#include "sh.h"

namespace nr {

// One splat's SH coefficients, or their gradients, over directions towards the light in the world frame.
template <class T> struct TransferCoefficients {
    T direct[kMaxSh];      // of T_dir - 0.5, where T_dir is the share of a light that arrives directly
    T indirect[3][kMaxSh]; // of T_ind, the RGB radiance by way of other splats for unit irradiance
};

// A number of SH functions for each term: (degree + 1)^2, or 0 for a term that is off.
struct TransferFunctions {
    int direct, indirect;
    NR_FN int largest() const { return direct > indirect ? direct : indirect; }
};

// The transfer from one light to the splat at `point`. The constructor is the forward pass.
template <class T> struct Transfer {
    IncidentLight<T> incident;
    T basis[kMaxSh];       // SH at the direction towards the light
    T direct, indirect[3]; // T_dir and T_ind, before their clamps

    NR_FN Transfer(const TransferCoefficients<T> &coefficients, TransferFunctions functions, const Light &light,
                   Vec3<T> point)
        : incident(light, point), direct(filled<T>(0.5f)), indirect{} {
        sh_basis(incident.to_light.unit, functions.largest(), basis);
        for (int k = 0; k < functions.direct; ++k) direct += coefficients.direct[k] * basis[k];
        for (int k = 0; k < functions.indirect; ++k)
            for (int c = 0; c < 3; ++c) indirect[c] += coefficients.indirect[c][k] * basis[k];
    }

    // Channel c of irradiance * max(T_ind, 0).
    NR_FN T indirect_radiance(const Light &light, int c) const {
        return incident.irradiance(light, c) * at_least(indirect[c], 0.f);
    }

    // Given the gradients of `direct` and of the indirect radiance [3], adds to `v_coefficients`. It writes `v_light`
    // unless that is null.
    NR_FN void backward(const TransferCoefficients<T> &coefficients, TransferFunctions functions, const Light &light,
                        T v_direct, const T *v_radiance, TransferCoefficients<T> &v_coefficients,
                        LightGradient<T> *v_light) const {
        T v_indirect[3], v_irradiance[3];
        for (int c = 0; c < 3; ++c) {
            v_indirect[c] = indirect[c] >= 0.f ? v_radiance[c] * incident.irradiance(light, c) : T{};
            v_irradiance[c] = v_radiance[c] * at_least(indirect[c], 0.f);
        }
        for (int k = 0; k < functions.direct; ++k) v_coefficients.direct[k] += v_direct * basis[k];
        for (int k = 0; k < functions.indirect; ++k)
            for (int c = 0; c < 3; ++c) v_coefficients.indirect[c][k] += v_indirect[c] * basis[k];
        if (!v_light) return;
        T v_basis[kMaxSh] = {};
        for (int k = 0; k < functions.direct; ++k) v_basis[k] = v_direct * coefficients.direct[k];
        for (int k = 0; k < functions.indirect; ++k)
            for (int c = 0; c < 3; ++c) v_basis[k] += v_indirect[c] * coefficients.indirect[c][k];
        const Vec3<T> v_to_light = sh_basis_backward(incident.to_light.unit, functions.largest(), v_basis);
        incident.backward(light, v_to_light, v_irradiance, *v_light);
    }
};

} // namespace nr

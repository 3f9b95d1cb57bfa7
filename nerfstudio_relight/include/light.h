// One row of the light table that the shading operations take, and the light that it sends to a point.
#pragma once

#include "real.h"

namespace nr {

// A point light or a distant light, in the world frame. `LightTable` in ops/records.py has the same layout.
struct Light {
    float vector[3]; // a point light's position, or the unit direction towards a distant light
    float is_point;  // 1 or 0
    float colour[3]; // linear RGB: a point light's intensity, or a distant light's irradiance
    float spread;    // what the light's angular size adds to a highlight's GGX alpha^2
};

// The gradient of the fields of a Light that can be learned.
template <class T> struct LightGradient {
    T vector[3];
    T colour[3];
};

constexpr int kLightGradientWidth = sizeof(LightGradient<float>) / sizeof(float);

// The direction and strength of one light at a point in the world, with no shadows.
template <class T> struct IncidentLight {
    Direction<T> to_light;
    T falloff; // 1 / distance^2 for a point light, and 1 for a distant one

    NR_FN IncidentLight(const Light &light, Vec3<T> point) {
        const Vec3<T> vector{filled<T>(light.vector[0]), filled<T>(light.vector[1]), filled<T>(light.vector[2])};
        to_light = direction_of(vector - point * light.is_point);
        falloff = light.is_point != 0.f ? to_light.inverse_length * to_light.inverse_length : filled<T>(1.f);
    }

    // One channel of the irradiance on a surface that faces the light.
    NR_FN T irradiance(const Light &light, int channel) const { return falloff * light.colour[channel]; }

    // Writes `v_light`, given the gradients of `to_light.unit` and of the irradiance [3].
    NR_FN void backward(const Light &light, Vec3<T> v_unit, const T *v_irradiance, LightGradient<T> &v_light) const {
        T v_falloff{};
        for (int c = 0; c < 3; ++c) {
            v_light.colour[c] = v_irradiance[c] * falloff;
            v_falloff += v_irradiance[c] * light.colour[c];
        }
        const T v_distance = -2.f * light.is_point * v_falloff * falloff * to_light.inverse_length;
        const Vec3<T> v_vector = to_light.backward(v_unit) + to_light.unit * v_distance;
        v_light.vector[0] = v_vector.x;
        v_light.vector[1] = v_vector.y;
        v_light.vector[2] = v_vector.z;
    }
};

} // namespace nr

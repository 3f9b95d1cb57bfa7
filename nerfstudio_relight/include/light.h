// One row of the light table that the shading operations take, and what it gives at a point.
#pragma once

#include "real.h"

namespace nr {

struct Light {
    float vector[3]; // a point light's position, or the direction towards a distant light
    float is_point;  // 1 or 0
    float rgb[3];    // intensity, or a distant light's irradiance
    float spread;    // added to a highlight's alpha^2, for a light that stands for a patch of sky
};

constexpr int kLightGradients = 6; // vector, then rgb

template <class T> struct Arrival {
    Direction<T> to_light;
    T falloff;

    NR_FN Arrival(const Light &light, Vec3<T> point) {
        const Vec3<T> vector{filled<T>(light.vector[0]), filled<T>(light.vector[1]), filled<T>(light.vector[2])};
        to_light = direction_of(vector - point * light.is_point);
        falloff = light.is_point != 0.f ? to_light.inverse_length * to_light.inverse_length : filled<T>(1.f);
    }

    NR_FN T irradiance(const Light &light, int channel) const { return falloff * light.rgb[channel]; }

    NR_FN void backward(const Light &light, Vec3<T> v_unit, const T *v_irradiance, T *v_light) const {
        T v_falloff{};
        for (int c = 0; c < 3; ++c) {
            v_light[3 + c] = v_irradiance[c] * falloff;
            v_falloff += v_irradiance[c] * light.rgb[c];
        }
        const T v_distance = -2.f * light.is_point * v_falloff * falloff * to_light.inverse_length;
        const Vec3<T> v_vector = to_light.backward(v_unit) + to_light.unit * v_distance;
        v_light[0] = v_vector.x, v_light[1] = v_vector.y, v_light[2] = v_vector.z;
    }
};

} // namespace nr

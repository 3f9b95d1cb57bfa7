#include "common/maths.glsl"

// A lamp, a sun, or a patch of a map: `ShadingLight` in lighting/lamps.js.
struct Light {
  vec3 vector;
  float isPoint;
  vec3 colour;
  float spread;
  vec3 beamAxis;
  float beamCosine;
  float beamFade;
};

struct Incidence {
  vec3 toLight;
  vec3 irradiance;
};

Incidence incidenceAt(vec3 point, Light light) {
  vec3 offset = light.vector - light.isPoint * point;
  float falloff = light.isPoint > 0.0 ? 1.0 / max(dot(offset, offset), 1e-24) : 1.0;
  return Incidence(unit(offset), light.colour * falloff);
}

// The share of a spot light's intensity that is aimed at a point. It is 1 for any other light.
float beamAt(vec3 point, Light light) {
  float cosine = dot(unit(point - light.vector), light.beamAxis);
  return smoothstep(0.0, 1.0, (cosine - light.beamCosine) / light.beamFade);
}

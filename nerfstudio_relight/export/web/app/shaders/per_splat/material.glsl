// A splat of BiGS shaded at splats: the formulas of scenes/bigs/scene.py and ops/reference/shading.py.

#include "common/camera.glsl"
#include "common/light.glsl"
#include "splats/table.glsl"

uniform int component;

struct Material {
  vec3 albedo;
  vec3 normal;
  mat4 direct;
  mat4 indirect[3];
  vec4 specular; // F0, and the reflectance that is added at grazing angles
  float alpha;
  vec4 phase;
  mat4 factor; // of the scattering u(in) u(out)
  vec3 tint;
  float leak;
};

Material materialOf(ivec2 splat) {
  Material material;
  material.albedo = sigmoid(field(splat, FIELD_ALBEDO)).rgb;
  material.direct = degree3Field(splat, FIELD_DIRECT);
  // The direction in which T_dir grows. SH band 1 is (-y, z, -x).
  material.normal = unit(material.direct[0].wyz * vec3(-1.0, -1.0, 1.0));
  for (int channel = 0; channel < 3; channel++) {
    material.indirect[channel] = degree3Field(splat, FIELD_INDIRECT + 4 * channel);
  }
  material.specular = sigmoid(field(splat, FIELD_HIGHLIGHT));
  material.alpha = 0.01 + square(sigmoid(field(splat, FIELD_HIGHLIGHT + 1)).x);
  material.phase = field(splat, FIELD_SCATTERING);
  vec4 low = field(splat, FIELD_SCATTERING + 1);
  vec4 high = field(splat, FIELD_SCATTERING + 2);
  material.factor = mat4(vec4(0.0, low.xyz), vec4(low.w, high.xyz), vec4(high.w, 0.0, 0.0, 0.0), vec4(0.0));
  material.tint = field(splat, FIELD_SCATTERING + 3).rgb;
  material.leak = sigmoid(field(splat, FIELD_SHADOWING)).x;
  return material;
}

vec3 highlightLobe(Material material, vec3 toLight, vec3 toEye, float spread) {
  float cosIn = dot(material.normal, toLight);
  float cosOut = dot(material.normal, toEye);
  float halfLength = sqrt(max(2.0 + 2.0 * dot(toLight, toEye), 1e-4));
  float cosHalf = clamp((cosIn + cosOut) / halfLength, 0.0, 1.0);
  float distribution = ggxDistribution(cosHalf, square(material.alpha) + spread);
  vec3 fresnel = material.specular.rgb + material.specular.a * fifthPower(1.0 - halfLength / 2.0);
  return distribution * hammonMasking(cosIn, cosOut, material.alpha) * fresnel;
}

// The radiance towards the eye under one light.
vec3 reflectLight(Material material, Incidence incidence, vec3 toEye, float spread, float visibility) {
  mat4 lightSh = shBasis(incidence.toLight);
  vec3 transfer;
  for (int channel = 0; channel < 3; channel++) {
    transfer[channel] = shDot(material.indirect[channel], lightSh);
  }
  vec3 indirect = incidence.irradiance * max(transfer, 0.0) * (material.albedo + 0.05) / 4.0;
  if (component == INDIRECT) return indirect;

  float shadow = mix(visibility, 1.0, material.leak);
  vec3 direct = incidence.irradiance * shadow * max(0.5 + shDot(material.direct, lightSh), 0.0);
  if (component == DIRECT) return direct / PI;

  float phase = dot(material.phase, legendre(dot(incidence.toLight, toEye)));
  float product = shDot(material.factor, lightSh) * shDot(material.factor, shBasis(toEye));
  vec3 gain = max(1.0 + phase + material.tint * product, 0.0);
  vec3 reflectance = material.albedo / PI * gain + highlightLobe(material, incidence.toLight, toEye, spread);
  if (component == SCATTERING) return direct * (reflectance - material.albedo / PI);
  return direct * reflectance + indirect;
}

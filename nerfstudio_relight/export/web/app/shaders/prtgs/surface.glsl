// A splat of PRTGS, or a pixel of its G-buffer: the formulas of scenes/prtgs/scene.py and ops/reference/surface.py.

#include "common/camera.glsl"
#include "common/light.glsl"
#include "splats/table.glsl"

uniform int component;
uniform sampler2D lobeResponses; // the split sum's BRDF table, by cosine and roughness
uniform mat4 bounceSh[3]; // the light's SH up to degree 2, for each colour channel

struct Surface {
  ivec2 splat;
  vec3 normal;
  vec3 toEye;
  vec3 diffuse;
  vec3 specular;
  float roughness;
};

Surface surfaceOf(ivec2 splat) {
  vec3 albedo = sigmoid(field(splat, FIELD_ALBEDO)).rgb;
  float metallic = sigmoid(field(splat, FIELD_METALLIC)).x;
  Surface surface;
  surface.splat = splat;
  surface.normal = unit(field(splat, FIELD_NORMALS).xyz);
  surface.toEye = unit(camera.eye - meanOf(splat));
  surface.diffuse = albedo * (1.0 - metallic);
  surface.specular = mix(vec3(0.04), albedo, metallic);
  surface.roughness = sigmoid(field(splat, FIELD_ROUGHNESS)).x;
  return surface;
}

// The texture coordinates in a table whose first and last texels lie at 0 and 1.
vec3 tableCoordinates(vec3 position, ivec3 size) {
  return (position * vec3(size - 1) + 0.5) / vec3(size);
}

// The dominant direction of the glossy lobe, which leans from the mirror direction to the normal as it roughens.
vec3 lobeAxis(Surface surface) {
  float alpha = square(surface.roughness);
  float mirrorWeight = (1.0 - alpha) * (sqrt(max(1.0 - alpha, 1e-6)) + alpha);
  vec3 mirror = 2.0 * abs(dot(surface.normal, surface.toEye)) * surface.normal - surface.toEye;
  return unit(mix(surface.normal, mirror, mirrorWeight));
}

// The lobe's blocked share, over its share above the horizon. Both are SH of degree 3, blurred by the lobe.
float lobeOcclusion(Surface surface) {
  vec3 axis = lobeAxis(surface);
  vec3 damping = exp(-square(square(surface.roughness)) * vec3(1.0, 4.0, 9.0));
  mat4 dampingByBand = mat4(vec4(1.0, damping.xxx), damping.yyyy, damping.yzzz, damping.zzzz);
  float blocked = shDot(degree3Field(surface.splat, FIELD_BLOCKED), matrixCompMult(shBasis(axis), dampingByBand));
  vec4 polynomials = legendre(dot(axis, surface.normal));
  float aboveHorizon = 0.5 + 0.75 * damping.x * polynomials.x - 7.0 / 16.0 * damping.z * polynomials.z;
  return clamp(blocked / max(aboveHorizon, 0.1), 0.0, 1.0);
}

// The glossy lobe's reflectance of a uniform light.
vec3 lobeAlbedo(Surface surface) {
  vec3 position = vec3(abs(dot(surface.normal, surface.toEye)), surface.roughness, 0.0);
  vec2 response = texture(lobeResponses, tableCoordinates(position, ivec3(textureSize(lobeResponses, 0), 1)).xy).xy;
  return surface.specular * response.x + response.y;
}

// The reflection of the light that came by way of other splats. The lobe sees it where the sky is blocked.
vec3 bounceRadiance(Surface surface) {
  vec3 irradiance;
  for (int channel = 0; channel < 3; channel++) {
    irradiance[channel] = shDot(degree2Field(surface.splat, FIELD_BOUNCE + 3 * channel), bounceSh[channel]);
  }
  float occlusion = max(field(surface.splat, FIELD_OCCLUSION).x, 0.02);
  return irradiance / PI * (surface.diffuse + lobeAlbedo(surface) * lobeOcclusion(surface) / occlusion);
}

// The surface with Burley's diffuse term, averaged over a uniform sky, in its diffuse colour.
Surface withMeanBurley(Surface surface) {
  float cosOut = clamp(dot(surface.normal, surface.toEye), 0.0, 1.0);
  float grazing = fifthPower(1.0 - cosOut);
  float retro = grazing * (1.0 + 2.0 / 3.0 * cosOut) + 1.0 / 21.0 + cosOut / 84.0;
  surface.diffuse *= (1.0 - grazing / 2.0) * (1.0 - 1.0 / 42.0) + surface.roughness * retro;
  return surface;
}

// The share of the direct and the bounced light that the chosen component shows.
vec3 shownRadiance(Surface surface, vec3 direct) {
  if (component == DIRECT) return direct;
  return bounceRadiance(surface) + (component == INDIRECT ? vec3(0.0) : direct);
}

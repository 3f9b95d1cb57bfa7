// A splat of deferred BiGS: the formulas of ops/reference/deferred.py.

#include "common/light.glsl"
#include "splats/table.glsl"

uniform int component;
uniform mat3 upToWorld; // the frame in which anisotropy is measured
uniform sampler3D probeLight;
uniform vec3 probeScale; // from the world to that texture's coordinates
uniform vec3 probeOffset;

// What the highlight needs, whether of one splat or blended over a pixel.
struct Microfacets {
  vec3 normal;
  vec3 specular; // F0, times the share
  float share; // of surface, as against volume
  float roughness;
  vec2 anisotropy;
};

struct Material {
  vec3 albedo;
  vec3 cosineAxis; // the normal, times the weight of the cosine in T_dir
  float directConstant;
  mat4 directSh;
  vec4 phase;
  vec3 translucency;
  float leak;
  vec3 specular;
  Microfacets facets;
};

Material materialOf(ivec2 splat) {
  vec4 direct = field(splat, FIELD_DIRECT);
  vec4 directRest = field(splat, FIELD_DIRECT + 1);
  vec4 highlight = sigmoid(field(splat, FIELD_HIGHLIGHT));
  vec4 shadowing = sigmoid(field(splat, FIELD_SHADOWING));
  Material material;
  material.albedo = sigmoid(field(splat, FIELD_ALBEDO)).rgb;
  material.cosineAxis = field(splat, FIELD_NORMALS).xyz;
  material.directConstant = direct.x;
  material.directSh = mat4(vec4(0.0), vec4(direct.yzw, directRest.x), vec4(directRest.y, 0.0, 0.0, 0.0), vec4(0.0));
  material.phase = field(splat, FIELD_SCATTERING);
  material.translucency = sigmoid(field(splat, FIELD_SCATTERING + 1)).rgb;
  material.leak = shadowing.x;
  material.specular = highlight.rgb;
  vec2 anisotropy = field(splat, FIELD_HIGHLIGHT + 1).xy;
  material.facets = Microfacets(unit(material.cosineAxis), shadowing.y * highlight.rgb, shadowing.y, highlight.a, anisotropy);
  return material;
}

// The radiance for unit irradiance, before shadows.
vec3 diffuseLobes(Material material, vec3 toLight, vec3 toEye) {
  if (component == INDIRECT) return vec3(0.0);
  float cosine = dot(material.cosineAxis, toLight);
  float transfer = max(cosine + material.directConstant + shDot(material.directSh, shBasis(toLight)), 0.0);
  if (component == DIRECT) return vec3(transfer / PI);
  float phase = max(1.0 + dot(material.phase, legendre(dot(toLight, toEye))), 0.0);
  if (component == SCATTERING) phase -= 1.0;
  float cosIn = dot(material.facets.normal, toLight);
  float crossing = clamp(-8.0 * cosIn * dot(material.facets.normal, toEye), 0.0, 1.0);
  return (transfer * phase * material.albedo + abs(cosIn) * crossing * material.translucency) / PI;
}

// Anisotropic GGX, times the cosine.
vec3 highlightLobe(Microfacets facets, vec3 toLight, vec3 toEye, float spread) {
  if (component == DIRECT || component == INDIRECT) return vec3(0.0);
  vec3 halfway = unit(toLight + toEye);
  float cosHalf = dot(facets.normal, halfway);

  // The tangents are the up frame's x and y, carried to the normal by the shortest rotation.
  vec3 localNormal = facets.normal * upToWorld;
  vec3 localHalfway = halfway * upToWorld;
  float swing = (cosHalf + localHalfway.z) / max(1.0 + localNormal.z, 1e-4);
  vec2 tilt = localHalfway.xy - localNormal.xy * swing;

  float alpha = 0.004 + square(facets.roughness);
  float alphaSquared = alpha * alpha;
  float stretch = sqrt(1.0 + dot(facets.anisotropy, facets.anisotropy));
  float xx = alphaSquared * (stretch + facets.anisotropy.x) + spread;
  float yy = alphaSquared * (stretch - facets.anisotropy.x) + spread;
  float xy = alphaSquared * facets.anisotropy.y;
  float determinant = square(alphaSquared) + 2.0 * alphaSquared * spread * stretch + square(spread);
  float tangential = (yy * tilt.x * tilt.x - 2.0 * xy * tilt.x * tilt.y + xx * tilt.y * tilt.y) / determinant;
  float distribution = 1.0 / (PI * sqrt(determinant) * square(max(tangential + cosHalf * cosHalf, 0.1)));

  float cosIn = dot(facets.normal, toLight);
  float masking = hammonMasking(cosIn, dot(facets.normal, toEye), alpha);
  float meanSpecular = dot(facets.specular, vec3(1.0 / 3.0));
  float grazing = facets.share * meanSpecular / max(meanSpecular + 0.01 * facets.share, 1e-12);
  vec3 fresnel = mix(facets.specular, vec3(grazing), fifthPower(1.0 - dot(halfway, toEye)));
  return distribution * masking * fresnel * max(cosIn, 0.0);
}

// The probes' light, as the splat reflects it.
vec3 bounceRadiance(ivec2 splat, Material material, vec3 toEye) {
  if (component == DIRECT || component == SCATTERING) return vec3(0.0);
  vec3 bounce = texture(probeLight, (meanOf(splat) * probeScale + probeOffset).zyx).rgb;
  float gain = 1.0 + shDot(degree2Field(splat, FIELD_INDIRECT), shBasis(toEye));
  return bounce * (material.albedo + material.specular + 0.02) * max(gain, 0.0);
}

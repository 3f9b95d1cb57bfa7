// Adds each splat's radiance under one lamp or sun.

#include "prtgs/surface.glsl"

uniform Light light;
uniform sampler2D splatShadows;

out vec4 colour;

// 2 cosine / G1.
float smithDenominator(float cosine, float alphaSquared) {
  return cosine + sqrt(mix(cosine * cosine, 1.0, alphaSquared));
}

// The BRDF, times the cosine.
vec3 reflectance(Surface surface, vec3 toLight) {
  float alphaSquared = square(max(square(surface.roughness), 0.004)) + light.spread;
  float cosIn = dot(surface.normal, toLight);
  float cosOut = dot(surface.normal, surface.toEye);
  float halfLength = sqrt(max(2.0 + 2.0 * dot(toLight, surface.toEye), 1e-6));
  float distribution = ggxDistribution(clamp((cosIn + cosOut) / halfLength, 0.0, 1.0), alphaSquared);
  float masking = smithDenominator(max(cosIn, 0.0), alphaSquared) * smithDenominator(max(cosOut, 0.0), alphaSquared);
  vec3 fresnel = mix(surface.specular, vec3(1.0), fifthPower(1.0 - halfLength / 2.0));
  return max(cosIn, 0.0) * (surface.diffuse / PI + distribution / masking * fresnel);
}

void main() {
  ivec2 splat = ivec2(gl_FragCoord.xy);
  vec3 mean = meanOf(splat);
  Surface surface = surfaceOf(splat);
  Incidence incidence = incidenceAt(mean, light);
  float visibility = max(1.0 - texelFetch(splatShadows, splat, 0).r, 0.0);
  vec3 direct = incidence.irradiance * visibility * reflectance(surface, incidence.toLight);
  colour = vec4(storable(beamAt(mean, light) * shownRadiance(surface, direct)), 0.0);
}

// What a surface reflects of one lamp or sun.

#include "prtgs/surface.glsl"

uniform Light light;

// 2 cosine / G1.
float smithDenominator(float cosine, float alphaSquared) {
  return cosine + sqrt(mix(cosine * cosine, 1.0, alphaSquared));
}

// The BRDF, times the cosine. `diffuseFactor` is the diffuse term over Lambert's.
vec3 reflectance(Surface surface, vec3 toLight, float diffuseFactor) {
  float alphaSquared = square(max(square(surface.roughness), 0.004)) + light.spread;
  float cosIn = dot(surface.normal, toLight);
  float cosOut = dot(surface.normal, surface.toEye);
  float halfLength = sqrt(max(2.0 + 2.0 * dot(toLight, surface.toEye), 1e-6));
  float distribution = ggxDistribution(clamp((cosIn + cosOut) / halfLength, 0.0, 1.0), alphaSquared);
  float masking = smithDenominator(max(cosIn, 0.0), alphaSquared) * smithDenominator(max(cosOut, 0.0), alphaSquared);
  vec3 fresnel = mix(surface.specular, vec3(1.0), fifthPower(1.0 - halfLength / 2.0));
  return max(cosIn, 0.0) * (diffuseFactor * surface.diffuse / PI + distribution / masking * fresnel);
}

// Burley's diffuse term over Lambert's.
float burleyFactor(Surface surface, vec3 toLight) {
  float grazingIn = fifthPower(1.0 - clamp(dot(surface.normal, toLight), 0.0, 1.0));
  float grazingOut = fifthPower(1.0 - clamp(dot(surface.normal, surface.toEye), 0.0, 1.0));
  float retro = surface.roughness * (1.0 + dot(toLight, surface.toEye));
  float smoothTerm = (1.0 - grazingIn / 2.0) * (1.0 - grazingOut / 2.0);
  return smoothTerm + retro * (grazingIn + grazingOut + grazingIn * grazingOut * (retro - 1.0));
}

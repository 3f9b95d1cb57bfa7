// What each splat adds to the G-buffer under one sharp light.

#include "common/camera.glsl"
#include "deferred/material.glsl"

uniform Light light;
uniform sampler2D splatShadows;
uniform bool hasBounce;

layout(location = 0) out vec4 finished; // bounced, leaked, or shadowed at the splat's centre
layout(location = 1) out vec4 unshadowed; // the surface's diffuse light
layout(location = 2) out vec4 surface; // the visibility of the splat's centre, and the anisotropy, for want of room

void main() {
  ivec2 splat = ivec2(gl_FragCoord.xy);
  vec3 mean = meanOf(splat);
  vec3 toEye = unit(camera.eye - mean);
  Material material = materialOf(splat);
  Incidence incidence = incidenceAt(mean, light);
  float share = material.facets.share;
  float visibility = max(1.0 - texelFetch(splatShadows, splat, 0).r, 0.0);
  float beam = beamAt(mean, light);

  vec3 diffuse = incidence.irradiance * diffuseLobes(material, incidence.toLight, toEye);
  vec3 radiance = diffuse * mix((1.0 - share) * visibility, 1.0, material.leak);
  if (hasBounce) radiance += bounceRadiance(splat, material, toEye);
  finished = vec4(storable(beam * radiance), 0.0);
  unshadowed = vec4(storable(share * (1.0 - material.leak) * diffuse), 0.0);
  surface = share * vec4(beam * visibility, material.facets.anisotropy, 0.0);
}

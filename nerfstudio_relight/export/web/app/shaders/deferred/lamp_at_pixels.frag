// Adds one sharp light to the picture: each pixel's own shadow and highlight.

#include "deferred/confidence.glsl"
#include "deferred/material.glsl"

uniform Light light;
uniform sampler2D slopes;
uniform sampler2D normals;
uniform sampler2D speculars;
uniform sampler2D finished;
uniform sampler2D unshadowed;
uniform sampler2D surfaces;
uniform sampler2D pixelShadows;
uniform bool addsCoverage; // as only one pass of a picture may

out vec4 colour;

void main() {
  ivec2 pixel = ivec2(gl_FragCoord.xy);
  vec4 plane = texelFetch(planes, pixel, 0);
  vec3 surface = texelFetch(surfaces, pixel, 0).xyz;
  float share = plane.x;
  float visibility = surface.x / max(share, 1e-6);
  vec3 reflected = texelFetch(unshadowed, pixel, 0).rgb;

  if (share >= MIN_SURFACE_SHARE) {
    float depth = depthOf(plane.xy);
    vec3 ray = rayThrough(gl_FragCoord.xy);
    vec3 point = camera.eye + ray * depth;
    vec2 slope = texelFetch(slopes, pixel, 0).xy * slopeUnit() / share;
    float ownVisibility = beamAt(point, light) * max(1.0 - texelFetch(pixelShadows, pixel, 0).r, 0.0);
    visibility = mix(visibility, ownVisibility, depthConfidence(pixel, depth, slope));

    Incidence incidence = incidenceAt(point, light);
    vec3 normal = unit(texelFetch(normals, pixel, 0).xyz);
    vec3 specular = texelFetch(speculars, pixel, 0).rgb;
    Microfacets facets = Microfacets(normal, specular, share, plane.z / share, surface.yz / share);
    vec3 highlight = highlightLobe(facets, incidence.toLight, -unit(ray), light.spread);
    reflected += incidence.irradiance * highlight;
  }
  vec3 radiance = texelFetch(finished, pixel, 0).rgb + visibility * reflected;
  colour = vec4(storable(radiance), addsCoverage ? plane.a : 0.0);
}

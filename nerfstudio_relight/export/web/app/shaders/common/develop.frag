// From a linear picture to the pixels that are shown, as scenes/display.py does it.

#include "common/camera.glsl"
#include "common/maths.glsl"

uniform sampler2D picture; // premultiplied, with `samples` x `samples` texels to a pixel
uniform int samples;
uniform bool fillsCoverage;
uniform int component;
uniform float gain;
uniform sampler2D backdrop;
uniform mat3 backdropToWorld;
uniform float backdropScale;
uniform bool bottomUp; // as the canvas stores its rows

out vec4 colour;

vec3 toSrgb(vec3 linear) {
  linear = clamp(linear, 0.0, 1.0);
  return mix(12.92 * linear, 1.055 * pow(linear, vec3(1.0 / 2.4)) - 0.055, step(0.0031308, linear));
}

vec3 fromSrgb(vec3 encoded) {
  return mix(encoded / 12.92, pow((encoded + 0.055) / 1.055, vec3(2.4)), step(0.04045, encoded));
}

vec3 backdropAlong(vec3 worldDirection) {
  vec3 direction = unit(worldDirection) * backdropToWorld;
  float u = 0.5 - atan(direction.y, direction.x) / (2.0 * PI);
  float v = acos(clamp(direction.z, -1.0, 1.0)) / PI;
  return backdropScale * texture(backdrop, vec2(u, v)).rgb;
}

// Whether a component runs from 0 to 1 and is no colour, so that it is shown without the sRGB curve.
bool isFraction(int kind) {
  return kind == ROUGHNESS || kind == METALLIC || kind == OCCLUSION || kind == HEIGHT || kind == SHADOW;
}

void main() {
  vec2 point = vec2(gl_FragCoord.x, bottomUp ? camera.size.y - gl_FragCoord.y : gl_FragCoord.y);
  vec4 mean = vec4(0.0);
  float coverage = 0.0;
  float weight = 1.0 / float(samples * samples);
  for (int index = 0; index < samples * samples; index++) {
    vec4 value = texelFetch(picture, ivec2(point) * samples + ivec2(index % samples, index / samples), 0);
    mean += weight * value;
    // A capture on black leaves surfaces a little transparent, which would let the backdrop into their shadows.
    coverage += weight * (fillsCoverage ? mix(value.a, 1.0, smoothstep(0.6, 0.85, value.a)) : value.a);
  }

  vec3 shown;
  if (component == DEPTH) {
    shown = toSrgb(coverage * fromSrgb(clamp(mean.rgb / max(mean.a, 1e-10), 0.0, 1.0)));
  } else if (component == NORMAL) {
    shown = (mean.rgb + coverage) / 2.0;
  } else if (isFraction(component)) {
    shown = mean.rgb;
  } else if (component == ALBEDO) {
    shown = toSrgb(mean.rgb);
  } else {
    shown = toSrgb(gain * (mean.rgb + (1.0 - coverage) * backdropAlong(rayThrough(point))));
  }
  colour = vec4(shown, 1.0);
}

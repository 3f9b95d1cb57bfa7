// Adds one light to a tile: the formulas of ops/reference/relief.py.

#include "common/light.glsl"
#include "relief/decoder.glsl"
#include "relief/grid.glsl"
#include "relief/tile.glsl"

const float BLACK = 0.003;

uniform Light light;
uniform vec3 widths; // under a light of no size: of the shadow's edge, and of the two lobes
uniform vec2 mosaicCorner; // in its level's pixels
uniform float cellsPerPixel;
uniform sampler2D horizon;
uniform sampler2D responses;
uniform int responseSide;

layout(location = 0) out vec4 radianceAndArrived;
layout(location = 1) out vec4 irradianceAndOffered;

// Each is from -1 to 1.
struct Material {
  vec2 tilt;
  float shadowBias;
  float sharpness;
  vec2 lobes;
  float diffuse;
  float ambient;
};

// The physical part of the shading.
struct Base {
  float shade;
  float cosine;
  float halfCosine;
  float visibility;
  float gloss;
};

// The first texel of the pixel's run in `responses`.
ivec2 responseStart;

vec4 responseAt(int entry) {
  return texelFetch(responses, responseStart + ivec2(entry, 0), 0);
}

Material materialOf(Pixel pixel) {
  vec4 first = (vec4(bytesOf(pixel, 0)) - 128.0) / 127.0;
  vec4 second = (vec4(bytesOf(pixel, 1)) - 128.0) / 127.0;
  return Material(first.xy, first.z, first.w, second.xy, second.z, second.w);
}

vec4 residualsOfFour(vec4 levels, int firstCode) {
  int entry = 2 + firstCode;
  mat4 basis = mat4(responseAt(entry), responseAt(entry + 1), responseAt(entry + 2), responseAt(entry + 3));
  return basis * (levels * abs(levels));
}

vec4 nibblesOf(uvec2 bytes) {
  return vec4(bytes.x >> 4u, bytes.x & 15u, bytes.y >> 4u, bytes.y & 15u) - 8.0;
}

// Eight codes have a byte each, and twenty have half of one.
vec4 residualsOf(Pixel pixel) {
  vec4 total = residualsOfFour(vec4(bytesOf(pixel, 2)) - 128.0, 0) + residualsOfFour(vec4(bytesOf(pixel, 3)) - 128.0, 4);
  for (int pair = 0; pair < 5; pair++) {
    uvec4 bytes = bytesOf(pixel, 4 + pair / 2);
    total += residualsOfFour(nibblesOf(pair % 2 == 0 ? bytes.xy : bytes.zw), 8 + 4 * pair);
  }
  return total;
}

// A diffuse term and two highlight lobes in a cast shadow, and the light that bounces into that shadow.
Base baseShading(vec3 normal, float greyAlbedo, Material material, vec3 direction, float occlusion) {
  vec4 turnAndGain = responseAt(0);
  vec3 toLight = unit(direction + turnAndGain.xyz);
  vec3 glossNormal = unit(vec3(0.5 * normal.xy + 0.8 * material.tilt, 1.0));
  float cosine = dot(normal, toLight);
  float halfCosine = dot(glossNormal, unit(toLight + vec3(0.0, 0.0, 1.0)));

  float softness = sqrt(square(widths.x) + square(0.8) * light.spread);
  float clearance = responseAt(1).x + 0.2 * material.shadowBias - occlusion;
  float visibility = sigmoid(vec4(clamp(clearance / softness, -30.0, 30.0))).x;

  vec2 alphasSquared = widths.yz * widths.yz;
  vec2 widened = alphasSquared + light.spread;
  vec2 peaks = alphasSquared / widened * exp(vec2(6.0, 4.0) * material.lobes - vec2(1.5, 2.0));
  vec2 falloffs = 1.0 + max(1.0 - square(halfCosine), 0.0) * exp(3.0 * material.sharpness) / widened;
  float gloss = dot(peaks, 1.0 / (falloffs * falloffs));
  float saturatedGloss = gloss / (1.0 + 0.3 * greyAlbedo * gloss);

  float direct = saturatedGloss + exp(2.0 * material.diffuse) * max(cosine, 0.0);
  float ambient = exp(4.0 * material.ambient - 3.0) * max(0.3 + toLight.z, 0.0);
  return Base(turnAndGain.w * (ambient + visibility * direct), cosine, halfCosine, visibility, gloss);
}

// The base and the residual, each weighted by the decoder. They are added on a scale that is close to sRGB's.
vec3 reflectanceOf(Pixel pixel, float greyAlbedo, Material material, Base base, float occlusion) {
  vec4 residuals = residualsOf(pixel);
  float grey = sqrt(greyAlbedo * base.shade + BLACK);
  float greyResidual = dot(residuals.rgb, vec3(1.0 / 3.0));
  vec3 weights = runDecoder(mat4(
    vec4(log(grey) + 1.0, 4.0 * greyResidual / grey, 10.0 * greyResidual, 4.0 * residuals.a / grey),
    vec4(base.cosine, 3.0 * sqrt(1.001 - base.halfCosine), base.visibility, 0.5 * log(base.gloss + 0.02)),
    vec4(clamp(4.0 * occlusion, -2.0, 2.0), responseAt(1).y, 3.0 * material.sharpness, 3.0 * material.lobes.x),
    vec4(3.0 * vec3(material.lobes.y, material.diffuse, material.ambient), 0.5 * log(greyAlbedo + BLACK) + 1.0)
  ));
  float baseFactor = 1.0 + weights.x + 0.1 * weights.z / grey;
  vec3 root = max(sqrt(pixel.albedo * base.shade + BLACK) * baseFactor + residuals.rgb * (1.0 + weights.y), 0.0);
  return max(root * root - BLACK, 0.0);
}

void main() {
  Pixel pixel = ownPixel();
  if (pixel.coverage == 0.0) discard;
  vec2 inGrid = (mosaicCorner + gl_FragCoord.xy) * cellsPerPixel - 0.5;
  vec3 point = gridToWorld(vec3(inGrid, pixel.height / cellSize));
  ivec2 part = ivec2((inGrid + 0.5) * float(responseSide) / vec2(textureSize(horizon, 0)));
  responseStart = min(part, responseSide - 1) * ivec2(RESPONSE_TEXELS, 1);

  Incidence incidence = incidenceAt(point, light);
  float slope = sampleGrid(horizon, inGrid).x;
  // The sine of the angle by which the horizon stands above the light.
  float occlusion = (slope * length(incidence.toLight.xy) - incidence.toLight.z) * inversesqrt(1.0 + slope * slope);
  float greyAlbedo = dot(pixel.albedo, vec3(1.0 / 3.0));
  Material material = materialOf(pixel);
  Base base = baseShading(pixel.normal, greyAlbedo, material, incidence.toLight, occlusion);

  float beam = beamAt(point, light);
  vec3 radiance = beam * incidence.irradiance * reflectanceOf(pixel, greyAlbedo, material, base, occlusion);
  float arrives = beam * base.visibility;
  float offered = dot(incidence.irradiance, vec3(1.0));
  vec3 irradiance = incidence.irradiance * arrives * max(dot(pixel.normal, incidence.toLight), 0.0);
  radianceAndArrived = vec4(storable(radiance), arrives * offered);
  irradianceAndOffered = vec4(storable(irradiance), offered);
}

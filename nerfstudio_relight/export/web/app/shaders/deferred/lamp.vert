// The half of the G-buffer that belongs to one light: a blend of what deferred/lamp_at_splats.frag gave.

#include "splats/projection.glsl"

uniform sampler2D splatFinished;
uniform sampler2D splatUnshadowed;
uniform sampler2D splatSurface;

flat out mat3 channels;

void main() {
  ivec2 splat = projectSplat().splat;
  channels[0] = texelFetch(splatFinished, splat, 0).rgb;
  channels[1] = texelFetch(splatUnshadowed, splat, 0).rgb;
  channels[2] = texelFetch(splatSurface, splat, 0).rgb;
}

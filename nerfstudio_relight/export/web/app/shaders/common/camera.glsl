// A pinhole camera with OpenCV axes. Row 0 of every target is the top of its picture.
struct Camera {
  mat3 toWorld;
  vec3 eye;
  vec2 focal;
  vec2 principal;
  vec2 size;
};

uniform Camera camera;

// The world direction through a point of the image. It advances by 1 along the camera's axis.
vec3 rayThrough(vec2 point) {
  return camera.toWorld * vec3((point - camera.principal) / camera.focal, 1.0);
}

"""A splat scene as a triangle mesh with PBR textures. docs/mesh.md describes the steps."""

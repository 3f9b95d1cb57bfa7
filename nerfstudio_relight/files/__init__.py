"""Reading and writing text, images, .ply files and video."""

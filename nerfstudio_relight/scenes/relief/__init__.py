"""A single view at every pixel: a height field, and how each pixel answers to light."""

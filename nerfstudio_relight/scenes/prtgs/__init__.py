"""PRTGS's shading, and its precomputed radiance transfer."""

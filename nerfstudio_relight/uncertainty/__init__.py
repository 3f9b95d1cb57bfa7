"""Where a capture cannot tell a material, by frequency analysis (Wiersma et al., SIGGRAPH 2025)."""

"""Where a capture leaves the material uncertain, by frequency analysis (Wiersma et al., SIGGRAPH 2025).

Equation numbers are those of that paper's appendix. `study.py` is the entry point. It runs `analysis.py`, which
compares `observations.py` with the predictions of `reflection.py` in `likelihood.py`, and then `planning.py`.
"""

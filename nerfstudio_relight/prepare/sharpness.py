"""How sharp a picture is, for comparing pictures of one scene."""

import cv2
import numpy as np
from jaxtyping import UInt8

_FINE_SIGMA = 0.8  # pixels; it leaves out most of the sensor's noise
_COARSE_SIGMA = 3.0


def sharpness_of(grey: UInt8[np.ndarray, "H W"]) -> float:
    """Fine detail over coarse detail, so that neither exposure nor the amount of texture counts. 0 if it is blank."""
    values = grey.astype(np.float32)

    def detail_at(sigma: float) -> float:
        return float(np.abs(cv2.Laplacian(cv2.GaussianBlur(values, (0, 0), sigma), cv2.CV_32F)).mean()) * sigma**2

    coarse_detail = detail_at(_COARSE_SIGMA)
    return detail_at(_FINE_SIGMA) / coarse_detail if coarse_detail > 1e-2 else 0.0

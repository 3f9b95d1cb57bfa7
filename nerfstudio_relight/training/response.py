"""What a camera does to the light that reaches it: vignetting, exposure, white balance and a tone curve.

    pixel = tone(sRGB(gain x vignetting x radiance))

Training compares a render with a photograph through this, so that none of it enters the scene.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from nerfstudio_relight.ops.image import from_srgb, to_srgb
from nerfstudio_relight.training import distributed

ExposureMode = Literal["auto", "learned", "exif", "steady"]

_MEASURED_PIXELS = 4000
_FEWEST_MEASURED_PIXELS = 16
_TRUSTED_VALUES = (0.06, 0.97)  # in sRGB; darker ones are noisy, and brighter ones may be clipped
_MEASUREMENT_SHARE = 0.7  # of a gain, that a new measurement replaces
_MOST_LOG_GAIN = 3 * math.log(2)  # from what EXIF says
_STEADY_SPREAD = 0.2 * math.log(2)  # of log gains; an unfinished scene's own errors spread them less than this
_MAD_TO_DEVIATION = 1.4826
_PHASE_TERMS = 4
_EXIF_PRIOR = 0.01  # holds the slope of gain over EXIF at 1 while EXIF hardly varies
_CURVE_PRIOR_WEIGHTS = (0.02, 0.02, 0.002, 0.002)
_MOST_TONE_BEND = 0.45  # up to this, the tone curve rises everywhere
_INVERSION_ROUNDS = 12


class CameraResponse(nn.Module):
    """An RGB gain for each training photograph, and one tone curve and one vignetting for them all.

    The scene is in the units of the mean exposure: the logarithms of the gains are used less their mean.

    A gain is measured whenever its photograph is drawn, as the median ratio of photograph to render. An optimizer
    would need dozens of steps on each photograph to find it.

    Args:
        exposures: What `read_exposure` gives for each training photograph.
        mode: With "auto", gains are learned if EXIF varies or `end_trial` finds that they do.
    """

    log_gains: Float[Tensor, "F 3"]
    is_measured: Bool[Tensor, " F"]
    is_learning: Bool[Tensor, ""]
    _exif_log_gains: Float[Tensor, " F"]

    def __init__(self, exposures: Sequence[float | None], mode: ExposureMode) -> None:
        super().__init__()
        self.mode = mode
        known = [math.log(exposure) for exposure in exposures if exposure]
        self._mean_log_exposure = sum(known) / len(known) if known else None
        exif_log_gains = torch.tensor([self._exif_log_gain(exposure) for exposure in exposures])
        exif_varies = bool(exif_log_gains.abs().max() > 1e-3)
        self.register_buffer("_exif_log_gains", exif_log_gains, persistent=False)
        self.register_buffer("log_gains", exif_log_gains[:, None].repeat(1, 3))
        self.register_buffer("is_measured", torch.zeros(len(exposures), dtype=torch.bool))
        self.register_buffer("is_learning", torch.tensor(mode == "learned" or (mode == "auto" and exif_varies)))
        self.response = nn.Parameter(torch.zeros(4), requires_grad=mode in ("auto", "learned"))
        """The tone curve's lift and contrast, and the factors of r^2 and r^4 in the logarithm of the vignetting."""

    def is_active(self) -> bool:
        """Whether it changes a picture. If not, it need not be applied."""
        return self.mode == "exif" or (self.mode != "steady" and bool(self.is_learning))

    def training_picture(
        self, radiance: Float[Tensor, "H W 3"], radii_squared: Float[Tensor, "H W 1"], frame_index: int
    ) -> Float[Tensor, "H W 3"]:
        """The pixel values, which may exceed 1, that a training photograph would have for this linear radiance."""
        return self._picture(radiance, radii_squared, self._log_gain(frame_index))

    def held_out_picture(self, radiance: Float[Tensor, "H W 3"], exposure: float | None) -> Float[Tensor, "H W 3"]:
        """The same for a whole photograph that was not trained on, of which only its EXIF `exposure` is used."""
        log_gain = self._exif_slope() * self._exif_log_gain(exposure)
        return self._picture(radiance, field_radii_squared(*radiance.shape[:2], radiance.device), log_gain)

    @torch.no_grad()
    def radiance_of(self, linear: Float[Tensor, "H W 3"], frame_index: int) -> Float[Tensor, "H W 3"]:
        """Undoes the response in a whole training photograph, which was decoded to `linear` as if it were sRGB."""
        pixels = to_srgb(linear.nan_to_num(0), clip=False).to(self.response.device)
        vignetting = self._vignetting(field_radii_squared(*linear.shape[:2], pixels.device))
        radiance = self._untoned(pixels) / (vignetting * self._log_gain(frame_index).exp())
        return radiance.to(linear.device).where(linear.isfinite(), linear)

    def prior_loss(self) -> Tensor:
        """Keeps the tone curve and the vignetting neutral where the photographs do not determine them."""
        return (self.response.new_tensor(_CURVE_PRIOR_WEIGHTS) * self.response.square()).sum()

    @torch.no_grad()
    def measure(
        self,
        radiance: Float[Tensor, "H W 3"],
        photograph: Float[Tensor, "H W 3"],
        counted: Bool[Tensor, "H W 1"] | None,
        radii_squared: Float[Tensor, "H W 1"],
        frame_index: int,
    ) -> None:
        """Updates one training photograph's gain, from its sRGB pixels and their render. All processes must call it."""
        spacing = max(1, math.isqrt(radiance[..., 0].numel() // _MEASURED_PIXELS))
        grid = (slice(None, None, spacing), slice(None, None, spacing))
        pixels = photograph[grid]
        observed = self._untoned(pixels)
        rendered = radiance[grid] * self._vignetting(radii_squared[grid])
        darkest, brightest = _TRUSTED_VALUES
        is_trusted = (pixels > darkest) & (pixels < brightest) & (rendered > 0) & rendered.isfinite()
        if counted is not None:
            is_trusted &= counted[grid]
        # A pixel counts as far as it is bright in both, so that a misplaced shadow or highlight does not.
        weights = (observed * rendered).where(is_trusted, 0).sqrt()
        log_ratios = (observed / rendered).where(is_trusted, 1).log()
        measured = _weighted_median(log_ratios.flatten(0, 1), weights.flatten(0, 1))
        has_enough = is_trusted.sum((0, 1)) >= _FEWEST_MEASURED_PIXELS

        old = self.log_gains[frame_index]
        from_exif = self._exif_log_gains[frame_index]
        measured = measured.clamp(from_exif - _MOST_LOG_GAIN, from_exif + _MOST_LOG_GAIN)
        share = _MEASUREMENT_SHARE if self.is_measured[frame_index] else 1.0
        changes = torch.zeros_like(self.log_gains)
        visits = torch.zeros_like(self._exif_log_gains)
        changes[frame_index] = torch.where(has_enough, share * (measured - old), 0)
        visits[frame_index] = has_enough.any()
        distributed.all_reduce_mean([changes, visits])
        self.log_gains += changes / visits[:, None].clamp(min=1e-6)
        self.is_measured |= visits > 0

    def is_on_trial(self) -> bool:
        """Whether it is still open whether the camera was steady."""
        return self.mode == "auto" and not self.is_learning

    def end_trial(self, phase_cosines: Float[Tensor, " F"] | None = None) -> None:
        """Starts learning if the gains that were measured differ by more than a steady camera's would.

        Args:
            phase_cosines: Of the angle between each photograph's camera and lamp. What follows that angle smoothly is
                scattering which the scene has yet to learn, and does not count.
        """
        log_gains = self.log_gains[self.is_measured].mean(-1).cpu()
        if len(log_gains) < 2:
            return
        if phase_cosines is not None:
            basis = phase_cosines[self.is_measured.cpu(), None] ** torch.arange(_PHASE_TERMS)
            log_gains = log_gains - basis @ (torch.linalg.pinv(basis, rtol=1e-3) @ log_gains)
        spread = _MAD_TO_DEVIATION * (log_gains - log_gains.median()).abs().median()
        if spread > _STEADY_SPREAD:
            self.is_learning.fill_(True)

    def _exif_log_gain(self, exposure: float | None) -> float:
        if exposure is None or self._mean_log_exposure is None:
            return 0.0
        return math.log(exposure) - self._mean_log_exposure

    def _log_gain(self, frame_index: int) -> Float[Tensor, "3"]:
        return self.log_gains[frame_index] - self.log_gains.mean(0)

    def _exif_slope(self) -> Tensor:
        """How the training gains follow EXIF. It is under 1 for a phone that evens out its pictures afterwards."""
        from_exif = self._exif_log_gains
        covariance = (from_exif * self.log_gains.mean(-1)).sum()
        return (covariance + _EXIF_PRIOR) / (from_exif.square().sum() + _EXIF_PRIOR)

    def _picture(self, radiance: Tensor, radii_squared: Tensor, log_gain: Tensor) -> Tensor:
        encoded = to_srgb(radiance * (self._vignetting(radii_squared) * log_gain.exp()), clip=False)
        return encoded + self._tone_offset(encoded)

    def _vignetting(self, radii_squared: Tensor) -> Tensor:
        _, _, quadratic, quartic = self.response
        return torch.exp(radii_squared * (quadratic + quartic * radii_squared))

    def _tone_offset(self, encoded: Tensor) -> Tensor:
        """What the tone curve adds to sRGB values: a cubic that leaves black and white where they are."""
        lift, contrast = self.response[:2].clamp(-_MOST_TONE_BEND, _MOST_TONE_BEND)
        x = encoded.clamp(0, 1)
        return x * (1 - x) * (lift - contrast + 2 * contrast * x)

    def _untoned(self, pixels: Tensor) -> Tensor:
        """The linear values that the tone curve and sRGB take to `pixels`, by fixed-point iteration."""
        encoded = pixels
        for _ in range(_INVERSION_ROUNDS):
            encoded = pixels - self._tone_offset(encoded)
        return from_srgb(encoded)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Keeps its own values in place of those that a checkpoint lacks, or that are for other photographs."""
        for name, own in self.state_dict().items():
            stored = state_dict.get(prefix + name)
            if stored is None or stored.shape != own.shape or not self.response.requires_grad:
                state_dict[prefix + name] = own
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _weighted_median(values: Float[Tensor, "P C"], weights: Float[Tensor, "P C"]) -> Float[Tensor, " C"]:
    ascending, order = values.sort(0)
    totals = weights.gather(0, order).cumsum(0)
    middle = (totals < totals[-1] / 2).sum(0, keepdim=True)
    return ascending.gather(0, middle)[0]


@functools.lru_cache(maxsize=2)  # portrait and landscape
def field_radii_squared(height: int, width: int, device: torch.device) -> Float[Tensor, "H W 1"]:
    """Each pixel's squared distance from the middle of a picture, which is 1 in its corners."""
    x = torch.arange(width, device=device) + 0.5 - width / 2
    y = torch.arange(height, device=device) + 0.5 - height / 2
    return (4 * (x.square() + y.square()[:, None]) / (width**2 + height**2))[..., None]

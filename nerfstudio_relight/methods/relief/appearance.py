"""The second stage: what all pixels share, learned by predicting photographs that are hidden from a sample of them.

A pixel's normal and albedo come from photometric stereo, and an encoder turns its values into a material. What that
shading misses is interpolated over the light's direction by a Gaussian process, and a decoder blends the two. Since
the loss is on hidden lights, all of it learns to predict new light, not to repeat the photographs.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from nerfstudio_relight.geometry.photometric_stereo import lambertian_fit
from nerfstudio_relight.ops import relief
from nerfstudio_relight.ops.relief import Base, Materials, compressed
from nerfstudio_relight.scenes.relief.response import CALIBRATION_SHAPE, covariance, light_response, lobes_for

_ENCODER_WIDTH = 96
_PIXEL_FEATURES = 7
_MATERIAL_RATES = (1.25, 1.25, 0.5, 0.33, 0.17, 0.25, 0.5, 0.25)  # undo the factors in `base_shading`
_CALIBRATION_RATE = 0.1
_BATCH_VALUES = 20_000  # pixels times lights
_FEWEST_BATCH_PIXELS = 128
_LIGHTS_PER_HIDDEN = 9
_NETWORK_RATE = 1e-2
_SHARED_RATE = 2e-2
_WARM_UP_STEPS = 30
_BASE_WEIGHT = 0.1  # of the base's own error, which keeps it close to the photographs
_CALIBRATION_WEIGHT = 0.1
_ERROR_MEMORY = 0.95
_LEAST_ERROR = 1e-6
_SHADOW_SHARPNESS = 20.0  # of the shadows that photometric stereo leaves out
_LEAST_NORMAL_Z = 0.02
_LEAST_WIDTH = 0.01  # in radians; the lights are too few to place anything sharper


class Surface(NamedTuple):
    """P pixels. Each field has an axis of length 1 for the lights."""

    normals: Float[Tensor, "3 1 P"]
    albedo: Float[Tensor, "3 1 P"]
    materials: Float[Tensor, "8 1 P"]


class Appearance(nn.Module):
    """The encoder, the decoder, the rig's calibration and the Gaussian process, for these unit directions [L, 3]."""

    directions: Tensor
    light_errors: Tensor

    def __init__(self, directions: Float[Tensor, "L 3"]) -> None:
        super().__init__()
        count = len(directions)
        self.register_buffer("directions", directions, persistent=False)
        self.register_buffer("light_errors", torch.zeros(count))  # running means of the squared error
        self.encoder = nn.Sequential(
            nn.Linear(2 * count + _PIXEL_FEATURES, _ENCODER_WIDTH),
            nn.ReLU(inplace=True),
            nn.Linear(_ENCODER_WIDTH, _ENCODER_WIDTH),
            nn.ReLU(inplace=True),
            nn.Linear(_ENCODER_WIDTH, relief.MATERIALS),
        )
        for values in self.encoder[-1].parameters():
            values.data *= 0.1
        self.decoder = nn.Parameter(_initial_decoder())
        self.calibration = nn.Parameter(torch.zeros(CALIBRATION_SHAPE))
        self.log_widths = nn.Parameter(torch.tensor([-3.5, -3.0, -1.0]))
        self.log_length_scales = nn.Parameter(torch.tensor([-0.3, 0.5]))
        self.log_noise = nn.Parameter(torch.full((count,), -3.5))  # a photograph that fits badly learns a large one
        self.log_grey_noise = nn.Parameter(torch.tensor(2.0))

    def shared_tensors(self) -> dict[str, Tensor]:
        """What a scene stores of this, under the scene's names."""
        return {
            "calibration": _CALIBRATION_RATE * self.calibration,
            "widths": self.log_widths.clamp(max=2).exp() + _LEAST_WIDTH,
            "length_scales": self.log_length_scales.clamp(-4, 3).exp(),
            "decoder": self.decoder.clone(),
        }

    def encode(self, values: Float[Tensor, "3 L P"], occlusion: Float[Tensor, "L P"], known: Tensor) -> Surface:
        """The surface that explains linear values. `known` [L, P] is 1 for those that it may see, and otherwise 0."""
        grey = values.mean(0)
        visibility = (-_SHADOW_SHARPNESS * occlusion).sigmoid_()
        scaled_normals, weights = lambertian_fit(grey, self.directions, known * (visibility + 0.02))
        reflectance = scaled_normals.square().sum(0).sqrt() + 1e-6
        normals = scaled_normals / reflectance
        normals[2].clamp_(min=_LEAST_NORMAL_Z)
        normals /= normals.square().sum(0).sqrt()
        colour = (values * weights).sum(1) + 1e-6
        tint = colour / colour.mean(0)

        seen = compressed(grey)
        level = ((seen * known).sum(0) + 1e-6) / (known.sum(0) + 1e-6)
        matte = compressed((self.directions @ scaled_normals).clamp_(min=0).mul_(visibility))
        relative = known / level
        features = [(seen - level) * relative, (seen - matte) * (2 * relative), normals, 2 * (tint - 1)]
        outputs = self.encoder(torch.cat([*features, level[None].log() + 1]).T)
        materials = (outputs * outputs.new_tensor(_MATERIAL_RATES)).tanh().T.contiguous()
        return Surface(normals[:, None], (reflectance * tint)[:, None], materials[:, None])

    def shade(self, surface: Surface, occlusion: Float[Tensor, "L P"]) -> tuple[Base, Float[Tensor, " L"]]:
        """The base under every training light, and each light's `LightResponse.elevation`."""
        shared = self.shared_tensors()
        response = light_response(self.directions, shared["calibration"], self.directions)
        base = relief.base_shading(
            surface.normals,
            surface.albedo.mean(0),
            Materials(*surface.materials),
            self.directions.T[..., None],
            occlusion,
            relief.LightResponse(*(field[..., None] for field in response)),
            lobes_for(shared["widths"]),
        )
        return base, response.elevation

    def covariances(self) -> tuple[Float[Tensor, "2 L L"], Float[Tensor, "2 L L"]]:
        """For the colour residual and the grey one: the prior between the lights, and its inverse with the noise."""
        prior = covariance(self.directions, self.directions, self.shared_tensors()["length_scales"].view(2, 1, 1))
        noise = torch.stack([self.log_noise, self.log_noise + self.log_grey_noise]).exp() + 1e-3
        return prior, torch.linalg.inv(prior + noise.diag_embed())

    def predict_hidden(
        self, values: Float[Tensor, "3 L P"], occlusion: Float[Tensor, "L P"], known: Tensor, hidden: Tensor
    ) -> tuple[Float[Tensor, "3 K P"], Float[Tensor, "3 L P"]]:
        """Each pixel's compressed colour under its K `hidden` lights [K, P], and the base's residual under all."""
        surface = self.encode(values, occlusion, known.scatter(0, hidden, 0))
        base, elevations = self.shade(surface, occlusion)
        residuals = residuals_of(values, surface, base, known)
        _, precisions = self.covariances()
        identity = torch.eye(len(known), device=known.device)
        from_others = identity - precisions / precisions.diagonal(dim1=1, dim2=2)[..., None]  # leave one out
        interpolated = torch.cat([from_others[0] @ residuals, from_others[1:] @ residuals.mean(0)])
        colours = relief.decoded(
            Base(*(field.gather(0, hidden) for field in base)),
            surface.albedo,
            Materials(*surface.materials),
            interpolated.gather(1, hidden.expand(relief.RESIDUALS, -1, -1)),
            elevations[hidden],
            self.decoder,
        )
        return colours, residuals


def residuals_of(values: Tensor, surface: Surface, base: Base, known: Tensor) -> Float[Tensor, "3 L P"]:
    """What the base misses of linear values [3, L, P], on the compressed scale. It is 0 where they are not known."""
    return (compressed(values) - compressed(surface.albedo * base.shade)) * known


def known_values(values: Float[Tensor, "3 L P"]) -> tuple[Float[Tensor, "3 L P"], Float[Tensor, "L P"]]:
    """The values with 0 in place of NaN, and a weight of 0 for those and 1 for the rest."""
    return values.nan_to_num(posinf=0), (0 * values[0] + 1).nan_to_num_()


def _initial_decoder() -> Tensor:
    """It starts close to adding the residual to the base."""
    decoder = torch.zeros(relief.DECODER_SIZE)
    layers = relief.decoder_layers(decoder)
    for index, (weights, _) in enumerate(layers, start=1):
        bound = (0.1 if index == len(layers) else 1) / math.sqrt(len(weights))
        weights.uniform_(-bound, bound)
    return decoder


class AppearanceFit:
    """Trains `appearance` on a sample's values and clipping [3, L, P], and its occlusion [L, P]."""

    def __init__(
        self, appearance: Appearance, values: Tensor, is_clipped: Bool[Tensor, "3 L P"], occlusion: Tensor
    ) -> None:
        self._appearance = appearance
        self._sample = (values, is_clipped, occlusion)
        networks = [*appearance.encoder.parameters(), appearance.decoder]
        shared = [values for values in appearance.parameters(recurse=False) if values is not appearance.decoder]
        self._optimizer = torch.optim.Adam([{"params": networks}, {"params": shared}], betas=(0.9, 0.99), fused=True)
        self._steps_taken = 0

    def step(self, progress: float) -> Tensor:
        """One step of Adam, at `progress` from 0 to 1. Gives the mean squared error under the hidden lights."""
        appearance = self._appearance
        lights, pixels = self._sample[2].shape
        batch = max(_BATCH_VALUES // lights, _FEWEST_BATCH_PIXELS)
        start = int(torch.randint(max(pixels - batch, 0) + 1, ()))
        values, is_clipped, occlusion = (each[..., start : start + batch].contiguous() for each in self._sample)
        values, known = known_values(values)
        turns = torch.randint(lights, (values.shape[2],)) + torch.arange(max(lights // _LIGHTS_PER_HIDDEN, 1))[:, None]
        hidden = torch.randperm(lights)[turns % lights].to(values.device)

        colours, residuals = appearance.predict_hidden(values, occlusion, known, hidden)
        targets = compressed(values.gather(1, hidden.expand(3, -1, -1)))
        colours = colours.minimum(targets).where(is_clipped.gather(1, hidden.expand(3, -1, -1)), colours)
        errors = ((colours - targets) / targets.clamp(min=1)).square().mean(0) * known.gather(0, hidden)

        # Dividing by each light's mean error makes this the gradient of the mean of their PSNRs.
        light_errors = self._updated_light_errors(errors.detach(), hidden)
        base_loss = (residuals.square().mean((0, 2)) / light_errors).mean()
        calibration_loss = (_CALIBRATION_RATE * appearance.calibration).square().sum()
        loss = (
            (errors / light_errors[hidden]).mean() + _BASE_WEIGHT * base_loss + _CALIBRATION_WEIGHT * calibration_loss
        )

        self._steps_taken += 1
        rate_factor = min(1, self._steps_taken / _WARM_UP_STEPS, 1.5 * (1 - progress))
        for group, rate in zip(self._optimizer.param_groups, (_NETWORK_RATE, _SHARED_RATE)):
            group["lr"] = rate * rate_factor
        self._optimizer.zero_grad()
        loss.backward()
        if nn.utils.clip_grad_norm_(appearance.parameters(), 1.0, foreach=True).isfinite():
            self._optimizer.step()
        return errors.detach().mean()

    def _updated_light_errors(self, errors: Float[Tensor, "K P"], hidden: Tensor) -> Float[Tensor, " L"]:
        running = self._appearance.light_errors
        latest = torch.zeros_like(running).index_add_(0, hidden.flatten(), errors.flatten().nan_to_num(posinf=0))
        latest *= len(running) / errors.numel()
        running.lerp_(latest, 1 - _ERROR_MEMORY if running.any() else 1)
        return running + _LEAST_ERROR

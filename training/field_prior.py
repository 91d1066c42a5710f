"""The field prior: the unrolled network again, taught on fields as the mapper finds them."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from deblur_cli.analysis.field.posterior import predict_posterior
from deblur_cli.analysis.field.segments import segment
from deblur_cli.base.types import Array
from deblur_cli.image.tone import Curve
from deblur_cli.methods.parts.field_prior import FIELD_PLANES, field_maps, first_estimate, layer_conditions
from deblur_cli.methods.parts.unrolled import BRIGHTEST, DARKEST, GREY_STAGES, PLANES
from deblur_cli.operators.bases import Fourier
from deblur_cli.operators.varying import SegmentedBlur
from deblur_cli.psf.blur import Blur
from deblur_cli.psf.build import build_blur
from training.camera import misjudged
from training.integers import calibrated
from training.layered import layered_shot
from training.loop import HALF_PRECISION, fit
from training.network import Corrector, Unrolled, enlarged, grey, halved
from training.scenes import Scenes

_SIDE, _CONTEXT, _BATCH, _COLOUR_SHARE = 192, 32, 2, 0.35
_NEW_SHOTS_PER_STEP, _FIRST_SHOTS = 0.55, 100
_BASIS = Fourier((_SIDE, _SIDE), np.float32)
_LAPLACIAN = torch.as_tensor(_BASIS.laplacian)
Example = dict[str, Tensor]


@dataclass(frozen=True)
class Case:
    """A shot, in 8 and 16 bits, and what was made of it."""

    data: Array
    scene: Array
    noise: float
    curve: Curve
    blur: Blur


class FieldPrior(nn.Module):
    """Begins as the prior for one blur, which heeds none of the added planes."""

    def __init__(self, prior: Unrolled) -> None:
        super().__init__()
        self.prior = prior
        for stage in prior.stages:
            head, tail = stage.head, stage.tail
            head.weight.data = F.pad(head.weight.data, (0, 0, 0, 0, 0, FIELD_PLANES - PLANES))
            tail.weight.data, tail.bias.data = (
                F.pad(tail.weight.data, (0,) * 7 + (1,)),
                F.pad(tail.bias.data, (0, 1)),
            )
        self.to(memory_format=torch.channels_last)

    def forward(self, examples: list[Example], half_precision: bool = False) -> list[Tensor]:
        """The estimate after each stage."""
        given, z, seen, clipped, maps, shares, curves = (
            torch.stack([each[key] for each in examples])
            for key in ("given", "start", "seen", "clipped", "maps", "shares", "curve")
        )
        curve = Curve(*curves.T[..., None, None, None])
        noise = torch.stack([each["conditions"][0, 0] for each in examples])[:, None, None, None]
        data, scale = curve.to_linear(given), 0.1 * (0.75 * noise).exp()
        settings = [self.prior.settings(each["conditions"]) for each in examples]
        kept = torch.stack(
            [share[each["leading"]] for each, (_, share) in zip(examples, settings, strict=True)]
        )
        maps, flags = halved(maps), halved(torch.cat([1 - seen, grey(clipped.float())], 1))
        context = torch.cat([flags, noise.expand_as(maps[:, :1]), maps], 1)
        corrector = Corrector(halved(grey(given)), scale, context, half_precision)
        slope = curve.slope(corrector.blurred)

        def stored(light: Tensor) -> Tensor:
            return curve.to_encoded(light).clamp(DARKEST, BRIGHTEST)

        estimates = []
        for number, stage in enumerate(self.prior.stages):
            light = curve.to_linear(z.clamp(DARKEST, BRIGHTEST))
            seeing = grey if number in GREY_STAGES else lambda x: x
            residual = seen * (seeing(data) - torch.stack(list(map(_blurred, examples, seeing(light)))))
            residual = torch.where(seeing(clipped.float()) > 0.5, residual.relu(), residual)
            pairs = [
                _steps(each, own, damping[each["labels"], number])
                for each, own, (damping, _) in zip(examples, residual, settings, strict=True)
            ]
            firm, loose = map(torch.stack, zip(*pairs, strict=True))
            x = stored(light + firm)
            step = x - z
            steps = [step, step + stored(grey(light) + loose) - stored(grey(light + firm))]
            change = F.pixel_unshuffle((8 * grey(x - given)).clamp(-4, 4), 2)
            misfit = halved(grey(residual)) / slope
            z, retreat = corrector(
                stage, x, steps, kept[:, number], change, (3 * misfit / scale).clamp(-4, 4)
            )
            z = z.lerp(given, enlarged(retreat))
            estimates.append(given.lerp(z, shares))
        return estimates


def _blurred(example: Example, x: Tensor) -> Tensor:
    """As `SegmentedBlur.forward`."""
    sharp, responses = example["maps"][-1], example["responses"]
    spectra = torch.fft.rfft2(example["weights"] * x)
    scattered, hidden = torch.fft.irfft2(
        torch.stack([(spectra * responses).sum(0), torch.fft.rfft2(x) * example["hidden"]])
    )
    return sharp * x + scattered + example["uncovered"] * hidden.lerp(x, sharp)


def _steps(example: Example, residual: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
    """As `SegmentedBlur.wiener`: firmly on each channel, and loosely on their mean."""
    spectrum, steps = torch.fft.rfft2(residual), []
    parts = (residual, spectrum), (residual.mean(0, keepdim=True), spectrum.mean(0, keepdim=True))
    for (own, pull), (a, b) in zip(parts, damping.permute(1, 2, 0)[..., None, None, None], strict=True):
        gain = example["conjugates"] * (1 / (example["powers"] + a + b * _LAPLACIAN))
        steps.append((example["weights"] * torch.fft.irfft2(pull * gain)).sum(0) + example["maps"][-1] * own)
    return steps[0], steps[1]


def train(
    prior: Unrolled, scenes: Scenes, held_back: Scenes, checkpoint: Path, steps: int, seed: int
) -> FieldPrior:
    """Train the prior further under the mapper's own blur maps."""
    network = FieldPrior(prior)
    case = cache(lambda number, is_colour: _case(scenes, [seed, 9, number, is_colour], is_colour))

    def loss_at(step: int) -> Tensor:
        rng = np.random.default_rng([seed, step])
        is_colour = rng.random() < _COLOUR_SHARE
        count = (_FIRST_SHOTS + _NEW_SHOTS_PER_STEP * step) * (
            _COLOUR_SHARE if is_colour else 1 - _COLOUR_SHARE
        )
        numbers = (count * rng.random(_BATCH) ** 0.6).astype(int)
        examples = [example(case(int(number), is_colour), rng) for number in numbers]
        *early, last = network(examples, HALF_PRECISION)
        return (_log_error(last, examples) + 0.05 * _log_error(early[1], examples)).mean()

    rng = np.random.default_rng(0)
    tests = [
        example(_case(held_back, [10, number], number % 3 == 0), rng) for number in range(min(steps, 36))
    ]

    def scores() -> str:
        gains = 4.343 * torch.cat(
            [
                _log_error(each["given"][None], [each]) - _log_error(network([each])[-1], [each])
                for each in tests
            ]
        )
        return f"gain {gains.mean():.3f} dB, least {gains.min():.3f} dB"

    fit(network, loss_at, scores, checkpoint, steps, rate=0.003)
    return network


def in_eight_bits(network: FieldPrior, scenes: Scenes, count: int, seed: int) -> Unrolled:
    """Round the stages to 8 bits, with steps that are calibrated on `count` shots."""
    rng, network = np.random.default_rng(seed), deepcopy(network)
    samples = [example(_case(scenes, [seed, 11, number], number % 2 == 0), rng) for number in range(count)]

    def run(prior: Unrolled) -> None:
        network.prior = prior
        for each in samples:
            network([each])

    return calibrated(network.prior, run)


def _log_error(estimate: Tensor, examples: list[Example]) -> Tensor:
    """Where a block comes out worse than it went in, the excess counts double."""
    scene, given, seen = (torch.stack([each[key] for each in examples]) for key in ("scene", "given", "seen"))
    after, before = (
        F.avg_pool2d(grey(seen * (torch.where(scene >= 1, each.clamp(max=1), each) - scene) ** 2), 16)
        for each in (estimate, given)
    )
    return ((after + (after - before).relu()).mean((1, 2, 3)) + (2.5 / 255) ** 2).log()


def _case(scenes: Scenes, seed: list[int], is_colour: bool) -> Case:
    """The first shot in which any blur is found."""
    rng = np.random.default_rng(seed)
    while True:
        shot = layered_shot(scenes, rng, _SIDE, is_colour).shot
        posterior = predict_posterior(np.pad(shot.data.mean(0), _CONTEXT, "wrap"))
        layers = segment(posterior.within(_CONTEXT))
        if layers.labels.any():
            curve = layers.curve if rng.random() < 0.7 else misjudged(shot.curve, rng)
            data = (255 * shot.data).round().astype(np.uint8)
            return Case(data, shot.sharp.astype(np.float16), shot.noise, curve, build_blur(layers.spec()))


def example(case: Case, rng: np.random.Generator) -> Example:
    """Turn and mirror a case at random, and prepare it for the network."""
    turns, way = int(rng.integers(4)), rng.choice([-1, 1])

    def turned(values: Array) -> Array:
        return np.ascontiguousarray(np.rot90(values[..., ::way], turns, (-2, -1)))

    field = case.blur.field
    assert field is not None
    field = type(field)(turned(field.labels), turned(field.support))
    blur = Blur(turned(case.blur.kernels), field=field)
    noise = float(np.hypot(case.noise * np.exp(rng.normal(0, 0.3)), 0.5 / 255))
    given, seen = _with_margins(turned(case.data) / np.float32(255), max(blur.shape), rng)
    scene = torch.as_tensor(turned(case.scene).astype(np.float32))
    return shown(given, seen, blur, case.curve, noise) | {"scene": scene}


def shown(given: Array, seen: Array, blur: Blur, curve: Curve, noise: float) -> Example:
    """Gather the network's inputs for one picture under a spatially varying blur."""
    places = (np.arange(_SIDE) + 0.5) / _SIDE
    operator = SegmentedBlur(blur, _BASIS, (places, places))
    field, light, by_layer = operator.field, curve.to_linear(given), layer_conditions(operator, noise)
    labels, weights = zip(*(each for each in field.weights((places, places)) if each[0]), strict=True)
    responses = np.array([_BASIS.response(operator.kernels[label]) for label in labels])[:, None]
    start = first_estimate(operator, light, seen, noise)
    arrays = {
        "given": given,
        "seen": seen.astype(np.float32),
        "clipped": (given > 0.985) & seen,
        "start": curve.to_encoded(start).clip(DARKEST, BRIGHTEST).astype(np.float32),
        "curve": np.float32([curve.gamma, curve.shoulder]),
        "conditions": by_layer,
        "maps": field_maps(operator, by_layer),
        "shares": operator.shares[None],
        "uncovered": operator.uncovered,
        "leading": field.leading,
        "labels": labels,
        "weights": np.array(weights)[:, None],
        "responses": responses,
        "conjugates": responses.conj(),
        "powers": abs(responses) ** 2,
        "hidden": _BASIS.response(blur.typical),
    }
    return {key: torch.as_tensor(np.asarray(value)) for key, value in arrays.items()}


def _with_margins(given: Array, width: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Sometimes a band is unseen, and fades from one side to the other as a frame's margin does."""
    seen = np.ones((1, _SIDE, _SIDE), bool)
    for axis in (1, 2):
        if rng.random() < 0.22:
            count = min(width + 14, 44)
            lines, fade = (
                np.moveaxis(given, axis, 0),
                np.linspace(0, 1, count + 2, dtype=np.float32)[1:-1, None, None],
            )
            lines[:count] = lines[-1] + fade * (lines[count] - lines[-1])
            np.moveaxis(seen, axis, 0)[:count] = False
    return given, seen

"""Merge a hand-held burst: restore its best frame, fit the other frames against that, and coadd them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from deblur_cli.analysis.burst import FrameFit, coadd, fit_frame, fit_kernel
from deblur_cli.base.types import Array, Window
from deblur_cli.engine.analyse import analyse
from deblur_cli.engine.analysis import Analysis, Inputs
from deblur_cli.engine.decide import decide
from deblur_cli.engine.decisions.budget import allowed_bytes, check_memory
from deblur_cli.engine.decisions.noise import round_decision
from deblur_cli.engine.describe import describe_estimate
from deblur_cli.engine.render import Context, Outcome, render
from deblur_cli.engine.report import Estimate
from deblur_cli.image.planes import planes_of, spread_windows
from deblur_cli.image.source import Source
from deblur_cli.image.tone import IDENTITY
from deblur_cli.psf.spec import BlurSpec
from deblur_cli.settings.noise import NoiseSpec
from deblur_cli.settings.options import Settings

# The PSFs are fitted in a window of this side in the middle, in turn with restoring that window.
_WINDOW_SIDE = 768
_ROUNDS = 2
# A PSF may span this share of the picture's shorter side, within these limits.
_PSF_SHARE = 0.09
_PSF_SIDES = (21, 91)
# A frame is left out if its PSF fails to explain this share of its detail.
_MOST_MISFIT = 0.6
# If most frames are, the blind estimate was wrong, and so many other frames are tried as the start.
_RESTARTS = 2
# The PSFs are fitted against a restoration, so the coadd has this model mismatch.
_DOUBT = 0.5
# Warping and coadding a frame take so many bytes for each pixel, and so many more for each sample.
_PIXEL_BYTES = 48
_SAMPLE_BYTES = 42


@dataclass(frozen=True)
class Coadd:
    """One picture that stands for several frames, with the settings that restore it."""

    source: Source
    settings: Settings
    used: list[int]
    """Which of the frames it holds. It lines up with the first of them."""
    estimate: Estimate | None = None
    """What was found of that frame alone."""


def merge_burst(frames: Sequence[Source], shifts: Array, settings: Settings, context: Context) -> Coadd:
    """Coadd frames, given best first and with their rough shifts. If they do not agree, return the best."""
    untried, start = set(range(len(frames))), 0
    for _ in range(min(1 + _RESTARTS, len(frames)) if frames[1:] else 0):
        burst = _Burst(frames, start, settings, context)
        shots = burst.fit(shifts - shifts[start])
        excess = {index: shot.misfit_beyond(shots[start]) for index, shot in enumerate(shots)}
        others = [index for index in excess if index != start and excess[index] < _MOST_MISFIT]
        if 2 * len(others) >= len(frames) - 1:
            return burst.merge({index: shots[index] for index in (start, *others)})
        untried.remove(start)
        start = min(untried, key=excess.__getitem__, default=0)
    return Coadd(frames[0], settings, [0])


class _Burst:
    """The frames of a burst, and the restoration of the one that it starts from."""

    def __init__(self, frames: Sequence[Source], start: int, settings: Settings, context: Context) -> None:
        self.frames = frames
        samples = math.prod(frames[0].pixels.shape)
        held = sum(np.asarray(each.pixels).nbytes for each in frames)
        work = _PIXEL_BYTES * frames[0].length("Y") * frames[0].length("X") + _SAMPLE_BYTES * samples
        check_memory(settings, held + work, "restore the sharpest frame alone")
        # A restoration runs beside the frames and one float picture.
        self.memory = allowed_bytes(settings) - held - 4 * samples
        self.settings = settings
        self.context = replace(context, progress=lambda _: None)
        self.analysis = analyse(Inputs((frames[start],)), settings)
        outcome = self._restore(self.analysis, settings)
        self.white = self.analysis.full_scale
        self.curve = outcome.plan.leading.degradation.curve
        self.sharp = self._linear(outcome.image)
        self.window = spread_windows(self.sharp.shape[1:], _WINDOW_SIDE, 1)[0]

    def fit(self, shifts: Array) -> list[FrameFit]:
        """Fit each frame's homography and PSF against the restoration."""
        grey, shots = self.sharp.mean(0), []
        side = int(np.clip(_PSF_SHARE * min(grey.shape), *_PSF_SIDES)) | 1
        for frame, shift in zip(self.frames, shifts, strict=True):
            self.context.raise_if_cancelled()
            shots.append(fit_frame(grey, self._linear(frame).mean(0), shift, side, self.window))
        return shots

    def merge(self, shots: dict[int, FrameFit]) -> Coadd:
        """Refine the PSFs of these frames in turn with restoring their coadd, and return the last coadd."""

        def align(window: Window) -> Iterator[Array]:
            return (shot.aligned(self._linear(self.frames[index]), window) for index, shot in shots.items())

        parts, psfs = list(align(self.window)), [shot.kernel for shot in shots.values()]
        middle = self.sharp[:, *self.window]
        for _ in range(_ROUNDS):
            trial = self._as_picture(*coadd(middle, parts, psfs), list(shots))
            analysis = analyse(Inputs((trial.source,)), trial.settings)
            middle[...] = self._linear(self._restore(analysis, trial.settings).image)
            psfs = [
                fit_kernel(middle.mean(0), part.mean(0), psf) for part, psf in zip(parts, psfs, strict=True)
            ]
        whole = align(self.analysis.leading.stats.planes[0].whole)
        return self._as_picture(*coadd(self.sharp, whole, psfs), list(shots))

    def _restore(self, analysis: Analysis, settings: Settings) -> Outcome:
        plain = replace(settings, depth="float", amount=1.0, grain=0.0, strength=1.0, memory=self.memory)
        return render(analysis, decide(analysis, plain), self.context)

    def _linear(self, source: Source) -> Array:
        plane = planes_of(source)[0]
        return (self.curve or IDENTITY).to_linear(
            plane.read(plane.whole)[0] / np.float32(source.nominal_white or self.white)
        )

    def _as_picture(self, linear: Array, kernel: Array, used: list[int]) -> Coadd:
        """Return a coadd as encoded values, with its blur, noise and curve written into its settings."""
        asked, curve = self.settings, self.curve
        estimate = describe_estimate(self.analysis, asked)
        encoded = (curve or IDENTITY).to_encoded(linear).clip(0, 1)
        settings = replace(
            asked,
            blur=BlurSpec("psf", {"measured": "shake"}, values=kernel.astype(float).round(8)),
            noise=NoiseSpec("sigma", round_decision(estimate.noise / math.sqrt(len(used)))),
            doubt=_DOUBT if asked.doubt == "auto" else asked.doubt,
            light="linear" if curve else "stored",
            curve=curve or "auto",
            region=None,
        )
        pixels = np.moveaxis(self.white * encoded, 0, -1).squeeze()
        source = replace(self.frames[0], pixels=pixels, white=self.white, is_photograph=True)
        return Coadd(source, settings, used, estimate)

"""Rank the frames of one scene by sharpness, find their shifts, and set aside those that are of no use.

Frames are read one at a time and in order, so a video of any length needs the memory of a few.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import ndimage

from deblur_cli.analysis.registration import Correlator
from deblur_cli.base.errors import InputError
from deblur_cli.base.parallel import Workers
from deblur_cli.base.types import Array, Progress
from deblur_cli.image.planes import fill_missing, planes_of
from deblur_cli.image.resampling import block_means
from deblur_cli.image.source import Source

Answer = TypeVar("Answer")

# Frames are compared at half size, or at less if that leaves a side longer than this.
_MOST_SIDE = 1024
# An empty frame has less than this share of the usual contrast.
_EMPTY = 0.15
# A planet is cut if the frame's border reaches this share of its brightness, and in good frames does not.
_BRIGHT_BORDER = 0.5
_DARK_BORDER = 0.25
# An outlier's correlation falls short of 1 by this many times the usual amount, and a margin more.
_OUTLYING = 3
_MARGIN = 0.15
# It has this share of the typical frame's sharpness.
_AS_SHARP = 0.8
# Or it is under this share of the usual correlation.
_UNRELATED = 0.4


@dataclass(frozen=True)
class Ranking:
    """What was found of each frame."""

    scores: Array
    """Sharpness, as a share of that of the best usable frame."""
    shifts: Array
    """Rows and columns from an arbitrary origin."""
    faults: tuple[str | None, ...]
    """Why a frame is of no use: it is unreadable, empty, cut or outlying."""

    @property
    def usable(self) -> list[int]:
        """The frames without a fault, sharpest first."""
        return [int(index) for index in np.argsort(-self.scores, kind="stable") if not self.faults[index]]


@dataclass(frozen=True)
class Clip:
    """Frames of one size, and the means to work through them."""

    frames: Sequence[Source]
    workers: Workers
    progress: Progress

    @property
    def binning(self) -> int:
        """The factor by which `thumbnail` reduces a frame."""
        return max(2, math.ceil(max(map(self.frames[0].length, "YX")) / _MOST_SIDE))

    def read(self, index: int) -> Array:
        """Return all the colours and planes of one frame, as (channels, rows, columns)."""
        return np.concatenate(
            [fill_missing(*plane.read(plane.whole)) for plane in planes_of(self.frames[index])]
        )

    def thumbnail(self, frame: Array) -> Array:
        """Return the frame in grey, binned."""
        return block_means(frame, self.binning).mean(0)

    def map(
        self, work: Callable[[int, Array], Answer], indices: Iterable[int], stage: tuple[float, float]
    ) -> Iterator[tuple[int, Answer]]:
        """Yield the answer for each of these frames that can be read, over this stage of the progress."""
        order = sorted(indices)

        def readable() -> Iterator[tuple[int, Array]]:
            for done, index in enumerate(order):
                self.progress(stage[0] + (stage[1] - stage[0]) * done / len(order))
                try:
                    yield index, self.read(index)
                except InputError:
                    if index == 0:
                        raise

        return self.workers.map(lambda item: (item[0], work(*item)), readable())


def rank_frames(clip: Clip) -> Ranking:
    """Score, check and locate every frame, in two passes."""
    count = len(clip.frames)
    measured = dict(clip.map(lambda _, frame: _measure(clip.thumbnail(frame)), range(count), (0, 0.2)))
    scores, contrasts, borders = np.transpose([measured.get(index, (0, 0, 1)) for index in range(count)])
    faults = np.array([None if index in measured else "unreadable" for index in range(count)], object)
    sound = np.array(list(measured))
    is_empty = contrasts[sound] < _EMPTY * np.percentile(contrasts, 90, method="lower")
    faults[sound[is_empty]], sound = "empty", sound[~is_empty]
    is_cut = (borders[sound] > _BRIGHT_BORDER) & (np.percentile(borders[sound], 25) < _DARK_BORDER)
    faults[sound[is_cut]], sound = "cut", sound[~is_cut]

    # A garbled frame often has the highest score, so the frames are compared with a typical one.
    typical = sound[np.argsort(scores[sound])[len(sound) // 2]]
    correlator = Correlator(clip.thumbnail(clip.read(typical)))
    shifts, matches = np.full((count, 2), np.nan), np.ones(count)
    for index, found in clip.map(
        lambda _, frame: correlator.locate(clip.thumbnail(frame)), sound, (0.2, 0.5)
    ):
        shifts[index], matches[index] = found
    usual = np.median(matches[sound[sound != typical]]) if sound[1:].size else 1
    # Blur alone also spoils the match, and a blurred frame is merely not used.
    is_garbled = (matches < 1 - _OUTLYING * (1 - usual) - _MARGIN) & (scores > _AS_SHARP * scores[typical])
    faults[is_garbled | (matches < _UNRELATED * usual)] = "outlying"
    return Ranking(scores / (scores[~faults.astype(bool)].max() or 1), clip.binning * shifts, tuple(faults))


def _measure(grey: Array) -> tuple[float, float, float]:
    """Return a frame's sharpness, its contrast, and the brightness of its border as a share of its range."""
    smooth = ndimage.gaussian_filter(grey, 1, truncate=3).astype(float)
    border = max(smooth[[0, -1]].max(), smooth[:, [0, -1]].max())
    return (
        ndimage.laplace(smooth)[1:-1, 1:-1].std(),
        smooth.std(),
        (border - smooth.min()) / (np.ptp(smooth) or 1),
    )

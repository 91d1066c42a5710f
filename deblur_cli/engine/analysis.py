"""The input and the output of the first stage: the pictures given, and what they were found to be."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from deblur_cli.analysis.blind.estimate import BlurEstimate
from deblur_cli.analysis.statistics import ImageStatistics
from deblur_cli.base.types import Array
from deblur_cli.evaluate.metrics import Scaled
from deblur_cli.image.encoding import Encoder
from deblur_cli.image.noise import Noise
from deblur_cli.image.region import Region
from deblur_cli.image.source import Source
from deblur_cli.psf.spec import BlurSpec
from deblur_cli.settings.noise import NoiseSpec
from deblur_cli.settings.options import Settings


@dataclass(frozen=True)
class PerPixel:
    """Bounds for each pixel, and d in the penalty ‖Bx − d‖²."""

    lower: Array | None = None
    upper: Array | None = None
    target: Array | None = None

    def __bool__(self) -> bool:
        return self.lower is not None or self.target is not None

    def map(self, change: Callable[[Array], Array]) -> PerPixel:
        """Return the arrays that are present, each changed by a function."""
        parts = self.lower, self.upper, self.target
        return PerPixel(*(None if part is None else change(part) for part in parts))


@dataclass(frozen=True)
class Inputs:
    """The pictures that a restoration is given."""

    frames: tuple[Source, ...]
    """One image, or several exposures of one scene."""
    reference: Source | None = None
    per_pixel: PerPixel = PerPixel()
    """Its arrays are laid out like the image."""
    only: Array | None = None
    """The mask of the part to restore, where the settings name one."""
    full_scale: float | None = None
    """The value of white of the document that this picture is a page of."""
    names: tuple[str, ...] = ()
    """What to call each frame, where each is a file."""


@dataclass(frozen=True)
class AddedNoise:
    """The noise that a simulation added, as it was asked for and in the file's units."""

    spec: NoiseSpec
    noise: Noise


@dataclass(frozen=True)
class Exposure:
    """One channel of one frame."""

    stats: ImageStatistics
    blur: BlurSpec
    """The blur as it was given, simulated or estimated, with nothing left open."""
    estimate: BlurEstimate | None = None
    added: AddedNoise | None = None

    def with_curve(self, settings: Settings) -> Settings:
        """Return the settings with the camera response that the blur was estimated under."""
        return settings.under(self.estimate.curve if self.estimate else None)


@dataclass(frozen=True)
class ChannelAnalysis:
    """One index of the C axis. The colours of a photograph are a single channel."""

    exposures: tuple[Exposure, ...]
    original: ImageStatistics
    """The statistics of the input itself, which in a simulation is not the first exposure."""

    def as_asked(self, settings: Settings) -> ChannelAnalysis:
        """Return the channel with any blur that the settings give in place of the estimated one."""
        exposures = []
        for index, each in enumerate(self.exposures):
            blur = settings.for_frame(index, len(self.exposures)).blur
            exposures.append(each if blur.needs_estimate else replace(each, blur=blur, estimate=None))
        return ChannelAnalysis(tuple(exposures), self.original)


@dataclass(frozen=True)
class Analysis:
    """All that is slow to find out. Any number of plans can be made from it."""

    channels: tuple[ChannelAnalysis, ...]
    reference: Scaled | None
    per_pixel: PerPixel
    """Its arrays are (channels, *space)."""
    seconds: float
    warnings: tuple[str, ...] = ()
    """What was set aside before anything was measured."""
    only: Region | None = None
    """The region of interest that `--only` gives."""

    @property
    def source(self) -> Source:
        """The input, or the first of its frames."""
        return self.channels[0].original.source

    @property
    def observed(self) -> list[Source]:
        """The blurred frames."""
        return [exposure.stats.source.unscreened for exposure in self.channels[0].exposures]

    @property
    def full_scale(self) -> float:
        """The value of white, in the file's units."""
        return self.channels[0].original.full_scale

    @property
    def is_measurement(self) -> bool:
        """Whether the data are measurements and not a photograph."""
        return bool(self.channels[0].original.measurement)

    @property
    def has_no_blur(self) -> bool:
        """Whether every blur was estimated, and none was found to undo."""
        estimates = (each.estimate for channel in self.channels for each in channel.exposures)
        return all(each and each.leaves_alone for each in estimates)

    @property
    def leading(self) -> Exposure:
        """The first frame of the first channel that has a blur: it speaks for all where one must."""
        return min(
            (channel.exposures[0] for channel in self.channels), key=lambda each: each.blur.family == "none"
        )

    def encoder(self, depth: str) -> Encoder:
        """Return a new encoder of results at this `--depth`."""
        return Encoder.to(depth, self.source, self.full_scale)

"""Statistics of an image that all decisions share: its range, its noise, its stars and its kind."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from deblur_cli.analysis.gaps import inpaint
from deblur_cli.analysis.limb import SHARP_EDGE, Limb, find_limb, is_round
from deblur_cli.analysis.noise import Blocks, photograph_noise, photon_noise
from deblur_cli.analysis.stars import Stars, find_stars
from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.image.planes import Plane, planes_of, spread_windows
from deblur_cli.image.region import Box
from deblur_cli.image.source import Source
from deblur_cli.settings.noise import NoiseSpec
from deblur_cli.settings.options import Settings

# The solvers compute in single precision, which holds magnitudes between these.
_LEAST_SIZE = 1e-41
_MOST_SIZE = 1e34
# It loses the detail on an offset of more than this many times the values' spread.
_MOST_OFFSET = 1e5
# A picture whose brightest pixel is under this share of white is dim.
_DIM = 0.3
# Its white is put this factor above that pixel, since sharpening raises peaks.
_HEADROOM = 1.2
# An offset of this many times the values' spread is a bias level.
_BIAS = 4
# Fewer spots than this in a colour picture are more likely the lamps of a street at night.
_LEAST_COLOUR_STARS = 10
# A dark background covers at least this share of the frame.
_DARK_SHARE = 0.4
# It varies by less than this share of the picture's range.
_EVEN = 0.025
# That cannot be told from fewer 4×4 blocks than this.
_LEAST_BLOCKS = 100
# Noise plainly follows the signal if its variance rises by this many times its least value.
_PLAIN_RISE = 1.5
# JPEG ripples down to this share of white where the picture is saturated.
_JPEG_WHITE = 0.985
# The greatest values of sensors with 10, 12, 14 and 15 bits.
_SENSOR_LIMITS = (1023, 4095, 16383, 32767)
# A sample has up to this many windows, and reaches this many slices each way from a volume's middle.
_MOST_WINDOWS = 12
_DEPTH_REACH = 32


@dataclass(frozen=True)
class Range:
    """The least and the greatest value of some planes, and how many values equal the greatest."""

    low: float
    high: float
    at_high: int

    @classmethod
    def of(cls, planes: Sequence[Plane]) -> Range:
        """Read every pixel that is not missing."""
        low, high, at_high = math.inf, -math.inf, 0
        for plane in planes:
            source = plane.source
            is_plain = source.pixels.dtype.kind == "u" and source.is_complete and not source.pedestal
            for window in plane.bands():
                values, missing = (plane.samples(window), None) if is_plain else plane.read(window, float)
                values = values if missing is None else values[:, ~missing]
                if values.size:
                    top = values.max()
                    if top >= high:
                        at_high = at_high * (top == high) + int(np.count_nonzero(values == top))
                    low, high = min(low, float(values.min())), max(high, float(top))
        return cls(low, high, at_high) if low <= high else cls(0, 0, 0)

    @property
    def size(self) -> float:
        """The largest magnitude."""
        return max(-self.low, self.high)

    @property
    def offset(self) -> float:
        """How far the values lie from zero, in units of their own spread. Rounding errors are no spread."""
        spread = self.high - self.low
        return max(self.low, -self.high, 0) / spread if spread > 1e-13 * self.size else 0


def full_scale_of(source: Source, settings: Settings) -> float:
    """Return the value of white: as given, as the file or its type states it, or the largest magnitude."""
    dtype, white = source.pixels.dtype, source.nominal_white
    by_type = white if source.white or dtype.itemsize <= 2 else None
    known = by_type if isinstance(settings.full_scale, str) else settings.full_scale
    if known and dtype.itemsize < 8:
        return known
    found = Range.of(planes_of(source))
    if not is_plain_copy(settings):
        _check_precision(found, source)
    # Counts in 32 bits come nowhere near the type's white.
    return known or (white if white and found.high > white / 256 else found.size) or 1.0


def is_plain_copy(settings: Settings) -> bool:
    """Return whether the settings ask for no blur and no noise, so that the pixels pass unchanged."""
    return settings.blur.family == "none" and settings.noise == NoiseSpec("sigma", 0)


def _check_precision(found: Range, source: Source) -> None:
    if found.size and not _LEAST_SIZE < found.size < _MOST_SIZE:
        raise InputError(
            f"its values reach {found.size:.3g}, outside the single precision that the solvers use; rescale "
            "them to between 1e-30 and 1e30, and mark any no-data value as NaN"
        )
    if found.offset > _MOST_OFFSET and source.pixels.dtype.name not in ("float16", "float32"):
        raise InputError(
            f"its values vary by only {found.high - found.low:.3g} on an offset of {found.low:.3g}, which is "
            "lost in the solvers' precision; subtract the offset first"
        )


@dataclass
class ImageStatistics:
    """The statistics of the planes that share one plan. Each is worked out when it is first read."""

    planes: Sequence[Plane]
    full_scale: float
    box: Box | None = None
    """Where the windows are taken, if not all over the frame."""

    @property
    def source(self) -> Source:
        """The image that the planes belong to."""
        return self.planes[0].source

    @property
    def is_volume(self) -> bool:
        """Whether the planes are 3-D."""
        return len(self.planes[0].shape) > 2

    @cached_property
    def range(self) -> Range:
        """The range of all the planes' values."""
        return Range.of(self.planes)

    @property
    def span(self) -> tuple[float, float]:
        """The range that the picture uses, as a share of full scale."""
        low, high = self.range.low / self.full_scale, self.range.high / self.full_scale
        # In 8 bits, such a picture is just a pale one.
        if self.range.offset > _BIAS and self.source.pixels.dtype.itemsize > 1:
            return low, low + _HEADROOM * (high - low)
        if low >= 0 and _DIM <= high <= 1:
            return 0, 1
        low = min(low, 0)
        return low, low + max(high - low, 1e-6) * (_HEADROOM if high < _DIM else 1)

    @cached_property
    def saturation(self) -> float | None:
        """The value at which the sensor or the file clipped, if any pixels did."""
        high, stated = self.range.high, self.source.facts.get("saturation")
        if stated and high >= stated:
            return stated
        if self.range.at_high < 3 or high == self.range.low:
            return None
        if math.isclose(high, self.full_scale, rel_tol=1e-6):
            return high * (_JPEG_WHITE if self.source.lossy else 1 - 1e-6)
        return high if high in _SENSOR_LIMITS else None

    def windows(self, side: int = 256, holes: bool = False) -> list[Array]:
        """Return a sample of luminance windows, in units of full scale and with the noise of one channel.

        Missing pixels are interpolated, or with `holes` are NaN.
        """
        step = math.ceil(len(self.planes) / 4)
        planes, found = self.planes[step // 2 :: step], []
        *depth, _, _ = shape = planes[0].shape
        slices = [
            slice(max(size // 2 - _DEPTH_REACH, 0), min(size // 2 + _DEPTH_REACH, size)) for size in depth
        ]
        most = (
            min(4 + math.prod(shape) // 2**20, _MOST_WINDOWS)
            // len(planes)
            // math.ceil(math.prod(depth) / 8)
        )
        for plane, window in itertools.product(planes, spread_windows(shape, side, max(most, 1), self.box)):
            values, missing = plane.read((*slices, *window[-2:]))
            if missing is not None:
                if missing.all():
                    continue
                values = np.where(missing, np.nan, values) if holes else inpaint(values, missing)
            found.append(values.sum(0) * np.float32(1 / self.full_scale / len(values) ** 0.5))
        return found

    @cached_property
    def blocks(self) -> Blocks:
        """The 8×8 blocks that the noise is read from."""
        return Blocks.of(self.windows(holes=True), self.limits)

    @cached_property
    def noise(self) -> tuple[float, float]:
        """A photograph's noise as a share of full scale, and the odds that it is not white."""
        return photograph_noise(self.blocks)

    @cached_property
    def stars(self) -> Stars | None:
        """The stars in a sample of windows, or None. A volume has none."""
        if self.is_volume:
            return None
        return find_stars(self.windows(512), self.limits[1], self.source.is_deep)

    @cached_property
    def limb(self) -> Limb | None:
        """The limb of a planet, the Moon or the Sun, if the picture shows one."""
        source, plane = self.source, self.planes[len(self.planes) // 2]
        if self.box or self.planes[1:] or source.is_micrograph or source.is_photograph:
            return None
        limb = find_limb(plane, source.is_planet)
        if limb is None or source.is_planet or source.measurement or source.is_deep:
            return limb
        # In a photograph, a sharp disc may be a mask around a blurred scene, and a soft one may be shaken.
        return limb if limb.width > SHARP_EDGE and is_round(limb, plane) else None

    @property
    def is_planet(self) -> bool:
        """Whether the picture shows a planet, the Moon or the Sun, with or without a limb."""
        return self.limb is not None or (self.source.is_planet and not self.is_star_field)

    @cached_property
    def instrument(self) -> str | None:
        """What shows that the data come straight from an instrument, or None."""
        source = self.source
        if source.measurement or source.is_photograph:
            return source.measurement
        if {"Z", "C"} & set(source.axes) or self.is_volume:
            return "a stack"
        if source.is_planet or self.limb:
            return "a planet"
        if not source.is_deep:
            return None
        is_grey = "S" not in source.axes
        if self.stars and self.is_star_field and (is_grey or len(self.stars.fluxes) >= _LEAST_COLOUR_STARS):
            return "a star field"
        if source.camera:
            return None
        if self.is_mostly_dark:
            return "objects on a dark background"
        # A camera's response curve evens out photon noise, so where it still rises the values are linear.
        may_count = is_grey or source.pixels.dtype.kind != "u"
        return "photon counts" if may_count and photon_noise(self.blocks, _PLAIN_RISE).slope else None

    @cached_property
    def is_mostly_dark(self) -> bool:
        """Whether much of the frame is one even level, with everything else above it."""
        values = np.concatenate(
            [ndimage.uniform_filter(window, 4)[::4, ::4].ravel() for window in self.windows()] or [[]]
        )
        if values.size < _LEAST_BLOCKS:
            return False
        darkest, background, brightest = np.quantile(values, [0.01, _DARK_SHARE, 0.999])
        return bool(background - darkest < _EVEN * (brightest - darkest))

    @property
    def measurement(self) -> str | None:
        """Why these are measurement data and not a photograph, or None."""
        source, dtype = self.source, self.source.pixels.dtype
        # Scans and animations have 8 bits. Grey pages with more are a detector's.
        is_recording = (
            source.is_deep and "S" not in source.axes and not source.camera and len(self.planes) > 1
        )
        is_numeric = dtype.kind != "u" or dtype.itemsize > 2 or is_recording
        return self.instrument or (f"{dtype.name} data" if is_numeric and not source.is_photograph else None)

    @property
    def is_series(self) -> bool:
        """Whether the planes are measurements that will be compared: time points, or the layers of a cube."""
        is_repeated = any(index and self.source.axes[axis] in "TIQ" for axis, index in self.planes[-1].at)
        return is_repeated and bool(self.measurement)

    @property
    def has_spots(self) -> bool:
        """Whether the picture is made of small, like spots on an even background."""
        return self.stars is not None and (self.stars.make_a_field or self.stars.are_all_there_is)

    @property
    def shows_cells(self) -> bool:
        """Whether the bright objects have a size of their own, so that they are not images of the PSF.

        Under a microscope that is the rule. In a file of unknown origin, their flat tops show it.
        """
        source = self.source
        if source.is_micrograph:
            return self.is_volume or self.has_spots or self.is_mostly_dark
        is_unknown = source.is_deep and not (source.measurement or source.camera)
        return bool(is_unknown and self.stars and self.has_spots and self.stars.are_flat_topped)

    @property
    def is_star_field(self) -> bool:
        """Whether the picture is made of point sources."""
        return self.has_spots and not (self.shows_cells or self.limb)

    @property
    def soft_saturation(self) -> float | None:
        """The level at which bright stars flatten, as they do on a plate, with no sharp limit."""
        level = self.stars.soft_saturation if self.stars and self.is_star_field else None
        return level and level * self.full_scale / self.planes[0].channels ** 0.5

    @property
    def limits(self) -> tuple[float, float]:
        """Where the windows' values are clipped."""
        top = self.planes[0].channels ** 0.5 * (self.saturation or np.inf) / self.full_scale
        return 0 if self.range.low == 0 else -np.inf, top * (1 - 1e-6)

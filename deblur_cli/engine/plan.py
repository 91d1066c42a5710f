"""What is to be done."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from deblur_cli.base.types import Array, Shape
from deblur_cli.engine.roi import RegionOfInterest
from deblur_cli.image.noise import Noise
from deblur_cli.image.tone import Curve
from deblur_cli.methods.method import Method
from deblur_cli.methods.options import MethodOptions
from deblur_cli.psf.blur import Blur
from deblur_cli.psf.build import of_channels
from deblur_cli.psf.spec import BlurSpec
from deblur_cli.settings.noise import NoiseSpec
from deblur_cli.settings.options import Settings


@dataclass(frozen=True)
class Degradation:
    """What is taken to have happened to one channel. The tuples have an item for each frame."""

    blurs: tuple[Blur, ...]
    blur_specs: tuple[BlurSpec, ...]
    noises: tuple[Noise, ...]
    noise_specs: tuple[NoiseSpec, ...]
    shifts: tuple[tuple[float, float], ...]
    """(x, y) from the first frame. They are built into the blurs."""
    boundary: str
    doubt: float
    """From 0 to 1: how far the noise is from white, or the blur from exact."""
    curve: Curve | None
    """The blur acts on the light behind this curve, or with None on the stored values."""
    full_scale: float

    @property
    def sigma(self) -> float:
        """The noise of the frames taken together."""
        return float(sum(noise.sigma**-2 for noise in self.noises) ** -0.5)

    @property
    def kernel_shape(self) -> Shape:
        return tuple(map(max, zip(*(blur.shape for blur in self.blurs), strict=True)))


@dataclass(frozen=True)
class Recipe:
    """All that is needed to restore any tile of one channel. It travels to the workers."""

    degradation: Degradation
    method: Method
    reason: str
    options: MethodOptions
    set_keys: Mapping[str, Any]
    """The options that were given or decided, as `set` takes them."""
    bounds: tuple[float, float]
    strength: float
    span: tuple[float, float]
    """The range that the picture uses, as a share of full scale."""
    grain: float
    mends_hot_pixels: bool
    ceiling: float | None
    """Pixels at this value were clipped."""
    is_guarded: bool = False
    """The result returns to the input wherever the scorer expects harm."""
    lacks_fine_detail: bool = False
    """The picture holds only noise in its finest octave, so it can be solved at half its scale."""
    roi: RegionOfInterest | None = None
    """None is the whole picture."""
    lambda_: float | None = None
    contrast: float = 0
    """The RMS difference of neighbouring pixels, as a share of full scale."""
    background: Array | None = None
    """A coarse map of the sky, spread over the frame."""
    follows_glow: bool = False
    """Each tile raises the background to whatever glow stands above that map."""
    tile: Shape | None = None
    halo: Shape = ()
    is_preview: bool = False
    warnings: tuple[str, ...] = ()
    suspect: str | None = None
    """The cause to name, should the result miss the data."""
    fallback: Recipe | None = None
    """Followed instead if the method disowns its result."""

    @property
    def keeps_pixels(self) -> bool:
        return self.degradation.noise_specs == (NoiseSpec("sigma", 0),) and self.degradation.blurs[0].is_point


@dataclass(frozen=True)
class Plan:
    """All that was decided: how to restore each channel, and in how much memory."""

    recipes: tuple[Recipe, ...]
    """One for each channel."""
    asked: Settings
    spare_bytes: int
    """The memory that is left for solving."""
    seconds: float

    @property
    def keeps_pixels(self) -> bool:
        return all(recipe.keeps_pixels for recipe in self.recipes)

    @property
    def leading(self) -> Recipe:
        """The first recipe that does anything: it speaks for all where one must."""
        return min(self.recipes, key=lambda recipe: recipe.keeps_pixels)

    @property
    def blur(self) -> Blur:
        """The first frame's, for all channels."""
        return of_channels([recipe.degradation.blurs[0] for recipe in self.recipes])

    def to_config(self) -> dict[str, Any]:
        """The config that gives this plan again.

        What the channels decided alike is written in; what they did not is left to be decided again.
        """
        first, *others = (_stated(recipe, self.asked) for recipe in self.recipes)
        differing = {
            name for other in others for name, value in vars(other).items() if value != vars(first)[name]
        }
        if "method" in differing:
            differing |= {"lambda_", "set"}
        return replace(first, **{name: getattr(self.asked, name) for name in differing}).to_config()


def _stated(recipe: Recipe, asked: Settings) -> Settings:
    degradation = recipe.degradation
    # The PSFs of a whole star field would swamp a report, and are measured the same again.
    blurs = [
        BlurSpec(spec.params["measured"]) if "measured" in spec.params else spec
        for spec in degradation.blur_specs
    ]
    return replace(
        asked.with_frames(blurs, degradation.noise_specs),
        # Once the blur is written in, there is no estimate left for these to steer.
        vary=asked.vary if any(blur.needs_estimate for blur in blurs) else "auto",
        streak=None,
        method=recipe.method.name,
        set=recipe.set_keys,
        doubt=degradation.doubt,
        lambda_="auto" if recipe.lambda_ is None else recipe.lambda_,
        bounds=recipe.bounds,
        full_scale=degradation.full_scale,
        light="linear" if degradation.curve else "stored",
        curve=degradation.curve or "auto",
        grain=recipe.grain,
        guard="yes" if recipe.is_guarded else "no",
        tile=max(*recipe.tile, 32) if recipe.tile else "none",
    )

"""Choose the size and the overlap of tiles, and the number of workers, within the memory allowed."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from deblur_cli.base.errors import MemoryBudgetError
from deblur_cli.base.parallel import Workers, usable_memory
from deblur_cli.base.types import Shape
from deblur_cli.engine.plan import Degradation, Recipe
from deblur_cli.image.planes import Plane
from deblur_cli.image.source import Source
from deblur_cli.operators.bases import Fourier
from deblur_cli.settings.options import Settings

PROGRAM_BYTES = 230_000_000
"""What the interpreter and the libraries take."""
# Up to these sizes, a picture or a volume is solved sooner whole than in overlapping tiles.
_WHOLE_PIXELS = 1_500_000
_WHOLE_VOXELS = 20_000_000
# Tiles of these sides are wide beside their overlap, and small enough for every core to hold one.
_TILE_SIDE = 1024
_COLOUR_SIDE = 800
_VOLUME_SIDE = 256
# A tile's side is halved at most so often to fit the memory.
_HALVINGS = 4
# Each pixel of a tile takes this many bytes to blur the mask of a region of interest and blend by it.
_ROI_BYTES = 48
# A simulation holds each sample in a few copies of doubles.
_SIMULATION_BYTES = 40
# Encoding takes about half as much again as the images and the result.
_ENCODING_FACTOR = 1.5
# So many arrays of the grid's size are added by each further frame, a third axis, a grid and a blur map.
_FRAME_ARRAYS = 12
_VOLUME_ARRAYS = 5
_GRID_ARRAYS = 24
_MAP_ARRAYS = 36
# Fast transform lengths lie within this factor of any length.
_FAST_LENGTH = 1.06
# A halo holds all but this share of the Wiener filter's energy, and so many pixels more.
_HALO_TAIL = 0.006
HALO_SPARE = 16
# It spans at most these many widths of the PSF, under an exact PSF and from the second doubt on.
_HALO_WIDTHS = (9, 3)
_HALO_DOUBTS = (0, 0.5)


@dataclass(frozen=True)
class Memory:
    """The bytes that a restoration may take, and those that it holds throughout."""

    allowed: int
    images: int
    """The bytes of the inputs that are in memory."""
    result: int
    """The bytes of the result, unless it is on disk."""
    masks: int
    per_worker: int | None = None
    """What a tile may take, where it is solved on a cluster."""

    @property
    def available(self) -> int:
        """The bytes that are left for solving."""
        return self.allowed - PROGRAM_BYTES - int(_ENCODING_FACTOR * (self.images + self.result)) - self.masks

    def require(self, needed: int, way_out: str) -> None:
        """Refuse a step that comes before the result is filled in, if it needs more bytes than are left."""
        if (total := PROGRAM_BYTES + self.images + self.masks + needed) > self.allowed:
            raise _too_large(total, self.allowed, way_out)


def allowed_bytes(settings: Settings) -> int:
    """Return the memory that the run may take."""
    return usable_memory() if isinstance(settings.memory, str) else settings.memory


def check_memory(settings: Settings, held: int, way_out: str) -> None:
    """Refuse work that cannot be tiled, if the bytes that it holds would not fit."""
    needed, allowed = PROGRAM_BYTES + held, allowed_bytes(settings)
    if needed > allowed:
        raise _too_large(needed, allowed, f"give a larger --memory, or {way_out}")


def check_simulation(source: Source, settings: Settings) -> None:
    """Refuse a simulation that would not fit. It holds its image whole."""
    check_memory(settings, _SIMULATION_BYTES * math.prod(source.pixels.shape), "simulate on a crop")


def _too_large(needed: int, allowed: int, way_out: str) -> MemoryBudgetError:
    return MemoryBudgetError(
        f"it needs {math.ceil(needed / 1e6):,} MB of memory, and {allowed / 1e6:,.0f} MB are allowed; "
        + way_out
    )


def choose_halo(degradation: Degradation, weight: float) -> Shape:
    """Return how far tiles must overlap along each axis: the reach of the Wiener filter with this λ.

    That is a few pixels for a Gaussian, but several kernel widths for a line or a box. Under an inexact PSF
    the filter's far echoes carry nothing true.
    """
    halo, most_widths = [], np.interp(degradation.doubt, _HALO_DOUBTS, _HALO_WIDTHS)
    for axis, width in enumerate(degradation.kernel_shape):
        # The line is long enough for the longest halo to fade on both sides.
        basis = Fourier((16 * width + 64,))
        others = tuple(other for other in range(len(degradation.kernel_shape)) if other != axis)
        response = basis.response(degradation.blur.typical.sum(others))
        energy = basis.inverse(response.conj() / (abs(response) ** 2 + weight**2 * basis.laplacian)) ** 2
        distance = np.minimum(np.arange(energy.size), energy.size - np.arange(energy.size))
        beyond = 1 - np.cumsum(np.bincount(distance, energy)) / energy.sum()
        # Most of a 3-D blur's width is faint haze.
        least, most = (width // 6, width // 2) if len(others) == 2 else (width, most_widths * width)
        halo.append(int(np.clip(np.argmax(beyond < _HALO_TAIL), least, most)) + HALO_SPARE)
    return tuple(halo)


def choose_tile(recipe: Recipe, plane: Plane, wanted: int | str, memory: Memory) -> Shape | None:
    """Return the largest usual tile that fits the memory, or None for the whole plane.

    The choice never depends on the number of workers, so neither do the pixels.
    """
    shape, volume = plane.shape, len(plane.shape) == 3
    extra = recipe.halo[-1]
    if wanted == "auto":
        usual = max(_VOLUME_SIDE if volume else _COLOUR_SIDE if plane.channels > 1 else _TILE_SIDE, 4 * extra)
        sides = [max(shape)] * (math.prod(shape) <= (_WHOLE_VOXELS if volume else _WHOLE_PIXELS))
        sides += [usual >> halvings for halvings in range(_HALVINGS + 1) if usual >> halvings >= extra]
    else:
        sides = [max(shape) if isinstance(wanted, str) else wanted]
    room = memory.available if memory.per_worker is None else min(memory.available, memory.per_worker)
    for side in sides:
        tile = tuple(min(size, side) for size in shape)
        if (needed := tile_bytes(recipe, plane, tile)) <= room:
            return None if tile == shape else tile
    smaller = "" if wanted == "auto" else " or a smaller --tile"
    if room < memory.available:
        raise _too_large(
            PROGRAM_BYTES + needed, PROGRAM_BYTES + room, "give the workers more memory" + smaller
        )
    way_out = "give a larger --memory" + smaller
    raise _too_large(memory.allowed - memory.available + needed, memory.allowed, way_out)


def affordable_workers(workers: Workers, recipe: Recipe, plane: Plane, spare: int) -> Workers:
    """Return as many of the workers as can each hold a tile."""
    if workers.client is not None:
        return workers
    return Workers(max(1, min(workers.count, spare // tile_bytes(recipe, plane, recipe.tile))))


def tile_bytes(recipe: Recipe, plane: Plane, tile: Shape | None) -> int:
    """Estimate the memory that solving one tile takes."""
    method, degradation = recipe.method, recipe.degradation
    seen = np.minimum(plane.shape, np.add(tile or plane.shape, np.multiply(2, recipe.halo)))
    grid = np.prod(_FAST_LENGTH * (seen + degradation.kernel_shape + 8))
    arrays = (
        method.arrays + _FRAME_ARRAYS * (len(degradation.blurs) - 1) + _VOLUME_ARRAYS * (len(plane.shape) - 2)
    )
    arrays += max(_MAP_ARRAYS if blur.field else _GRID_ARRAYS * blur.varies for blur in degradation.blurs)
    arrays += (method.arrays_per_colour or arrays) * (plane.channels - 1)
    return int(grid * (arrays * np.dtype(method.dtype).itemsize + _ROI_BYTES * bool(recipe.roi)))

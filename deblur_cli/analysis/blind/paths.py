"""Free-form kernels from several starts: the search has wrong minima, which the critic tells apart."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from deblur_cli.analysis.blind.bench import Bench, Entry
from deblur_cli.analysis.blind.critic import Critic
from deblur_cli.analysis.blind.kernel_fit import haziness
from deblur_cli.analysis.blind.polish import polished
from deblur_cli.analysis.blind.shake import Shake
from deblur_cli.analysis.blind.streaks import Streak, typical_streaks
from deblur_cli.base.types import Array
from deblur_cli.image.tone import Curve
from deblur_cli.psf import kernels
from deblur_cli.settings.blur import BlurSpec

PATH = BlurSpec("psf")
# The spread that the critic sees, and the room for a path. It sees little difference between long ones,
# and with far too much room the search falls into a wrong minimum.
_SPREADS, _ROOMS, _MORE_ROOM = (2.2, 4.3, 7), (23, 35, 42), 1.8
# One start heeds only the strongest edges.
_BOLD = 3
# Starts are compared at half the scale, where they have cost a quarter of the work.
_HALF = 2
# In dB: a clear gap between two blurs, and the score that ends the search.
_BEHIND, _CONVINCING = 0.5, -6
# A start this like a better one is dropped. In a view this small, there is time for all the others.
_SAME, _SMALL_VIEW = 0.96, 280
# A named streak is trusted over a refinement that is less like it than this.
_FAITHFUL = 0.9
# A kernel can be fitted in a view that is this many times as wide.
_VIEW_OVER_KERNEL = 3
_ROUNDS = 2


def path_entries(bench: Bench, curves: Sequence[Curve], size: int | None, rival: float) -> list[Entry]:
    """Half the scale is a poor guide, so more starts are followed up until one, or `rival`, convinces."""
    most = min(bench.shake(bench.curve).light.shape) // _VIEW_OVER_KERNEL
    usual = _usual_size(bench)
    rooms = [max(size // bench.factor, 5)] if size else [usual, _MORE_ROOM * usual]
    sizes = sorted({int(min(room, most)) for room in rooms})
    starts = [*((each, curves[0], 1) for each in sizes), (sizes[0], curves[-1], _BOLD)]
    half = Critic([bench.shake(bench.curve).view.halved(bench.curve)]) if most > 30 else None
    found = []
    for room, curve, boldness in starts:
        kernel = bench.shake(curve).from_nothing(room, _HALF, boldness)
        found.append((haziness(kernel) + (half.score(kernel, curve) if half else 0), kernel, room, curve))
    found.sort(key=lambda each: each[0])
    entries: list[Entry] = []
    count = len(found) if most * _VIEW_OVER_KERNEL <= _SMALL_VIEW else 2
    for _, kernel, room, curve in found[:count]:
        if not entries or kernels.likeness(kernel, found[0][1]) < _SAME:
            entries.append(path_entry(bench, bench.shake(curve).enlarge(kernel, _HALF, room), curve))
        if entries[-1].score < _CONVINCING or rival < min(entries[0].score - 2 * _BEHIND, _CONVINCING / 3):
            break
    return entries


def streak_entries(bench: Bench, named: Streak | None, rival: float = np.inf) -> list[Entry]:
    """The likeliest streak's kernel, as it is and refined on the rest of the picture."""
    shake, longest = bench.shake(bench.curve), 2 * _usual_size(bench)
    streaks = [named] if named else typical_streaks(bench.curve.to_linear(shake.view.stored), longest)[:2]
    seeds = [
        path_entry(bench, kernel, bench.curve) for each in streaks for kernel in (each.as_seen, each.thinned)
    ]
    seeds.sort(key=lambda each: each.score)
    hopeful = [seed for seed in seeds[: 2 if named else 1] if seed.score < rival + 3 * _BEHIND]
    refined = [(seed, shake.descend(seed.kernel, 0, 0)) for seed in hopeful]
    kept = [
        kernel for seed, kernel in refined if not named or _blurred_likeness(seed.kernel, kernel) > _FAITHFUL
    ]
    return seeds[:1] + [path_entry(bench, kernel, bench.curve) for kernel in kept]


def _usual_size(bench: Bench) -> float:
    return float(np.interp(bench.critic.spread, _SPREADS, _ROOMS))


def _blurred_likeness(*pair: Array) -> float:
    return kernels.likeness(*(ndimage.gaussian_filter(np.pad(each, 4), 1.5) for each in pair))


def path_entry(bench: Bench, kernel: Array, curve: Curve) -> Entry:
    return bench.entry(PATH, kernels.roughly_centred(kernel), curve)


def polished_entry(bench: Bench, entry: Entry, rounds: int) -> Entry:
    kernel, loss = polished(bench.shake(entry.curve), entry.kernel, rounds)
    return replace(path_entry(bench, kernel, entry.curve), is_polished=True, foreseen_loss=loss)


def rounds_for(bench: Bench) -> int:
    """A small view leaves time for more."""
    return _ROUNDS + (min(bench.shake(bench.curve).light.shape) <= _SMALL_VIEW)


def in_own_pixels(bench: Bench, entry: Entry, refine: bool) -> Array:
    """The kernel at the picture's scale, centred so that the picture does not move."""
    kernel, factor = entry.kernel, bench.factor
    while factor > 1:
        kernel, factor = kernels.zoomed(kernel, 2), factor // 2
        view = bench.places[0].view(entry.curve, factor) if refine else None
        if view and _VIEW_OVER_KERNEL * max(kernel.shape) <= min(view.stored.shape):
            kernel, _ = polished(Shake(view, entry.curve), kernel, _ROUNDS if bench.factor == 2 else 1)
    return np.round(kernels.shifted(kernel.astype(float), -kernels.centroid(kernel)), 7)

"""The reports. Their JSON, its schema and the reference page all derive from these classes.

A field's docstring is its key's description there. A key whose default is a plain None is left out until it
has a value.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import Field, dataclass, field, fields, is_dataclass
from typing import Any

import numpy as np

from deblur_cli.methods.driver import Stop

REPORT_VERSION = 1
AVERAGED = (
    "psnr", "psnr_input", "isnr", "ssim", "error_variation", "residual", "seconds", "solve_seconds",
    "iterations", "objective", "transforms", "products", "newton_steps", "cg_steps",
)  # fmt: skip


def null() -> Any:
    """Declare a key that is always present, and is null until it has a value."""
    return field(default=None, metadata={"required": True})


def merged_in(has_key: bool) -> Any:
    """Declare a record whose keys stand among its parent's, and with `has_key` under its own name too."""
    return field(default=None, metadata={"inline": True, "has_key": has_key})


def is_optional(key: Field[Any]) -> bool:
    """Return whether a key is left out while it has no value."""
    return key.default is None and "required" not in key.metadata


@dataclass(frozen=True)
class RankedBlur:
    """One of the blurs that an estimate weighed."""

    blur: str
    """A spec that --blur accepts."""
    score: float
    """About its error in dB, relative to the first."""


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """What a blur estimate concluded, and how sure it is."""

    confidence: float
    """From 0 to 1, in the verdict."""
    sharp: bool
    """True if no blur is undone."""
    verdict: str | None = None
    """found, sharp or not found."""
    blur_size: float | None = None
    """From `estimate`: the PSF's RMS radius in pixels, where it is least."""
    candidates: tuple[RankedBlur, ...]
    """The blurs that were weighed, best first; a lower score is better."""


@dataclass(frozen=True)
class Channel:
    """The decisions for one channel."""

    method: str
    """The method that made its pixels."""
    noise: float
    """Its noise."""
    lambda_: float | None
    """Its regularisation weight."""
    blur: str | None = None
    """Its blur."""


@dataclass(frozen=True, kw_only=True)
class Page(Channel):
    """The decisions and the score for one page of a document."""

    psnr: float | None
    """Its PSNR."""
    verdict: str | None = None
    """If its blur was estimated: found, sharp or not found."""
    confidence: float | None = None
    """From 0 to 1, in that verdict."""


@dataclass(frozen=True, kw_only=True)
class PageEstimate:
    """What `estimate` found on one page of a document."""

    blur: str
    """Its blur."""
    noise: float
    """Its noise."""
    verdict: str | None = None
    """found, sharp or not found."""
    confidence: float | None = None
    """From 0 to 1, in that verdict."""


@dataclass(frozen=True)
class HistoryPoint:
    """One point of a solver's convergence history."""

    iteration: float
    """Iterations so far."""
    seconds: float
    """The solver's time so far."""
    psnr: float | None
    """At this iteration."""
    objective: float | None
    """At this iteration."""


@dataclass(frozen=True)
class Aligned:
    """The scores after the result has been registered to the reference."""

    shift: tuple[float, ...]
    """With --align: the shift (x, y) that lays the result on the reference."""
    psnr_aligned: float | None
    """With --align."""
    ssim_aligned: float | None
    """With --align."""


@dataclass(frozen=True)
class Area:
    """The region of interest, where only a part was restored."""

    box: tuple[int, ...]
    """X, Y, width and height. No pixel outside it was changed."""
    pixels: int
    """How many of its pixels were restored, wholly or in part."""
    sharp_pixels: int
    """How many plainly lacked the blur, and were left as they are."""


@dataclass(frozen=True)
class StarWidths:
    """What a restoration did to the stars."""

    count: int
    """How many isolated, unsaturated stars were measured in the input."""
    fwhm_input: float
    """Of their median profile, in pixels."""
    fwhm: float | None
    """The same in the result; null if no stars were found there."""


@dataclass(frozen=True)
class Layer:
    """One segment of a spatially varying blur."""

    blur: str
    """A spec that --blur accepts; shake for a free-form kernel."""
    share: float
    """Of the frame."""
    box: tuple[int, ...]
    """X, Y, width and height around all its places."""
    confidence: float
    """From 0 to 1, that the blur is about right there."""


@dataclass(frozen=True)
class Origin:
    """The fingerprints that show which files are the result of which input."""

    input: str
    """The input's path, from the result's folder."""
    fingerprint: str
    """Of the input's bytes."""
    files: dict[str, str]
    """The fingerprint of each file that was written, by name."""


@dataclass(frozen=True, kw_only=True)
class Report:
    """The keys that every report has."""

    version: int = REPORT_VERSION
    """Version of this format: 1."""
    input: str | None = null()
    """The input's path; null in the Python API."""
    frames: tuple[str, ...] | None = None
    """The frames' paths."""
    label: str | None = None
    """In a comparison: the row's name."""

    def to_json(self) -> dict[str, Any]:
        """Return the report as plain data, with the long settings last."""
        return dict(sorted(plain(self).items(), key=lambda item: item[0] == "settings"))


@dataclass(frozen=True, kw_only=True)
class Failure(Report):
    """An input that failed, or a method of a comparison."""

    output: str | None = null()
    """Null: nothing was written."""
    method: str | None = None
    """In a comparison: the method that failed."""
    error: str
    """Why it failed."""


@dataclass(frozen=True, kw_only=True)
class Skipped(Report):
    """An input that --skip-existing passed over."""

    output: str
    """The file that exists."""
    skipped: bool = True
    """Always true."""


@dataclass(frozen=True, kw_only=True)
class Recalled(Report):
    """What an earlier run reported of an input."""

    record: dict[str, Any]

    def to_json(self) -> dict[str, Any]:
        """Return the earlier record as it was stored."""
        return self.record


@dataclass(frozen=True, kw_only=True)
class Success(Report):
    """The keys of every report of an input that did not fail."""

    output: str | None = null()
    """The output's path."""
    blur: str
    """A spec that --blur accepts, or the PSF file's path."""
    blur_name: str | None = None
    """The blur in plain words, such as: camera shake, about 30 px."""
    noise: float
    """Standard deviation in the file's units; the RMS, where it varies."""
    full_scale: float
    """The value of white."""
    seconds: float
    """For the whole file."""
    warnings: tuple[str, ...] = ()
    """Strings."""
    layers: tuple[Layer, ...] | None = None
    """Each PSF of a spatially varying blur, and where it holds."""
    settings: dict[str, Any]
    """The config that repeats the run."""
    skipped: bool | None = None
    """In a run's report: true where the figures are an earlier run's."""


@dataclass(frozen=True, kw_only=True)
class Simulation(Success):
    """From `simulate`."""

    boundary: str
    """The border rule."""
    psnr: float | None
    """Of the degraded picture, in dB."""


@dataclass(frozen=True, kw_only=True)
class Estimate(Success):
    """From `estimate`."""

    noise_model: str
    """A spec that --noise accepts."""
    estimate: Verdict | None = merged_in(has_key=True)
    """The verdict's keys again, as `restore` reports them."""
    pages: tuple[PageEstimate, ...] | None = None
    """Blur, noise and verdict of each page. The other keys describe the first that is blurred."""
    sheet: str | None = None
    """With --candidates: the sheet's path."""
    map: str | None = None
    """With --map: the map's path."""


@dataclass(frozen=True, kw_only=True)
class Restoration(Success):
    """From `restore`, and from each method of `compare`."""

    method: str
    """The method that made the pixels."""
    method_reason: str
    """Why that method."""
    blur_source: str
    """command line, config, sidecar, metadata, default or estimated; given in the API."""
    simulated: bool
    """Whether the blur and the noise were simulated."""
    lambda_: float | None
    """The regularisation weight, on the method's scale."""
    boundary: str
    """The border rule."""
    psnr: float | None = null()
    """Of the file as written, in dB; 200 if it equals the reference."""
    psnr_input: float | None = null()
    """Of the blurred input."""
    isnr: float | None = null()
    """psnr less psnr_input."""
    ssim: float | None = null()
    """scikit-image's, with its 7×7 window."""
    error_variation: float | None = null()
    """Sum of the squared differences of the error, in the reference's units."""
    solve_seconds: float
    """For the solver."""
    iterations: float
    """The most that any tile took."""
    converged: bool
    """Whether every tile met its stopping rule."""
    stop: Stop | None = None
    """Why the solver stopped; the worst reason of any tile."""
    objective: float | None
    """On the method's scale. Null for tiled runs, and where there is none."""
    transforms: float
    """FFTs and DCTs of one channel of a tile."""
    products: float
    """Products with the blur or its adjoint."""
    newton_steps: float
    """Newton steps."""
    cg_steps: float
    """CG, PCG or LSQR steps."""
    flux_in: float | None
    """Sum of the input's pixels."""
    flux_out: float | None
    """Sum of the result's pixels, before rounding and clipping to its type."""
    estimate: Verdict | None = None
    """If the blur was estimated: the keys that `estimate` reports of it."""
    area: Area | None = None
    """If only a part was restored: its box, and counts of its pixels."""
    stars: StarWidths | None = None
    """For a star field: the number of stars, and their FWHM before and after."""
    origin: Origin | None = None
    """Fingerprints of the input and of the files written, for later runs."""
    original: str | None = None
    """With --in-place: where the original is kept."""
    degraded: str | None = None
    """The simulated input's path."""
    frame_shifts: tuple[tuple[float | None, ...], ...] | None = None
    """Each frame's shift (x, y) from the reference frame; nulls where it could not be placed."""
    frame_scores: tuple[float, ...] | None = None
    """Each frame's sharpness; the best usable one has 1."""
    frame_fates: tuple[str, ...] | None = None
    """For each frame: reference, used, not used, or the fault: empty, cut, outlying or unreadable."""
    aligned: Aligned | None = merged_in(has_key=False)
    channels: tuple[Channel, ...] | None = None
    """Each channel's method, noise, lambda and blur. The other keys describe the first one restored."""
    pages: tuple[Page, ...] | None = None
    """The same for pages, with their verdicts. The other keys describe the first that was restored."""
    draws: int | None = None
    """In a comparison: how many noise draws were averaged."""
    history: tuple[HistoryPoint, ...] | None = None
    """In a comparison: PSNR and objective against solver time."""
    residual: float | None = None
    """In a comparison or a page: RMS of the data less the result blurred again."""


KINDS = (Restoration, Estimate, Simulation, Failure, Skipped)


def plain(value: Any) -> Any:
    """Return a value as strict JSON holds it, with None for NaN and infinity."""
    if is_dataclass(value):
        record: dict[str, Any] = {}
        for each in fields(value):
            item = plain(getattr(value, each.name))
            if item is not None or not is_optional(each):
                record |= item if each.metadata.get("inline") else {}
                record |= {each.name.rstrip("_"): item} if each.metadata.get("has_key", True) else {}
        return record
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def mean_figures(records: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Return the mean of each numeric figure over several reports."""
    columns: dict[str, list[Any]] = {key: [record.get(key) for record in records] for key in AVERAGED}
    return {
        key: None if None in column else column[0] if len(column) == 1 else float(np.mean(column))
        for key, column in columns.items()
    }

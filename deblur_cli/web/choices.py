"""What the user has chosen on the page. It is nothing but flags of `deblur restore`, and a painted mask."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from deblur_cli.base.errors import SettingsError, short_repr
from deblur_cli.base.types import Array
from deblur_cli.image.source import Source
from deblur_cli.jobs.configs import files_named
from deblur_cli.jobs.inputs import stem_of
from deblur_cli.jobs.job import as_typed
from deblur_cli.settings.options import parse_layer

KNOBS = (
    "blur", "doubt", "light", "curve", "vary", "region", "only", "streak",
    "method", "strength", "amount", "grain",
)  # fmt: skip


@dataclass(frozen=True)
class Start:
    """The command line of `deblur tune`."""

    image: str
    flags: Mapping[str, Any] = field(default_factory=dict)
    config: str | None = None
    sidecar: bool = True
    output: str | None = None
    overwrite: bool = False

    @property
    def knobs(self) -> dict[str, str]:
        """The flags that the page has controls for."""
        return {key: text for key, text in self.flags.items() if _is_knob(key, text)}

    def choices(self, output: str | None) -> Choices:
        """Return the choices that the page starts with."""
        return Choices(self, self.knobs, [], output, self.overwrite)


@dataclass(frozen=True)
class Choices:
    """The page's flags, brush strokes and output, laid over the command line that started it."""

    start: Start
    knobs: Mapping[str, str]
    strokes: list[dict[str, Any]]
    """Of the brush: each has a `radius`, `points` as [x, y], and `erases`."""
    output: str | None
    overwrite: bool

    @classmethod
    def of(cls, start: Start, sent: Mapping[str, Any]) -> Choices:
        """Read the choices that the page sent. They may name no file to be read."""
        knobs = {key: str(text) for key, text in sent.get("knobs", {}).items()}
        for key, text in knobs.items():
            if not _is_knob(key, text):
                raise SettingsError(
                    f"the page cannot set --{key} to {short_repr(text)}; give it to `deblur tune`"
                )
        output = os.path.expanduser(sent.get("output") or "") or None
        return cls(start, knobs, sent.get("strokes", []), output, bool(sent.get("overwrite")))

    @property
    def flags(self) -> dict[str, Any]:
        """All the flags of the restoration, as they would be typed."""
        own = {key: self.knobs[key] for key in KNOBS if key in self.knobs}
        if self.strokes:
            own["only"] = str(self.mask_path)
        replaced = {*self.start.knobs, *own}
        # A blur that is chosen on the page takes the place of the PSF.
        if own.get("blur") != self.start.knobs.get("blur"):
            replaced.add("psf")
        return {key: text for key, text in self.start.flags.items() if key not in replaced} | own

    @property
    def painting(self) -> str:
        """A short hash that tells one painted mask from another."""
        return hashlib.sha256(json.dumps(self.strokes).encode()).hexdigest()[:8]

    @property
    def key(self) -> Hashable:
        """A key that is equal for choices that give the same pixels."""
        return frozenset(self.knobs.items()), self.painting

    @property
    def mask_path(self) -> Path:
        """The mask's path, beside the output. Strokes name it, so a report of it stays true."""
        place = self.output or self.start.image
        is_folder = self.output and (place.endswith(("/", os.sep)) or not Path(place).suffix)
        name = f"{stem_of(Path(self.start.image))}.mask-{self.painting}.png"
        return (Path(place) if is_folder else Path(place).parent) / name

    def mask(self, source: Source) -> Array:
        """Draw the strokes as a boolean mask of the picture's size."""
        image = Image.new("1", (source.length("X"), source.length("Y")))
        pen = ImageDraw.Draw(image)
        for stroke in self.strokes:
            points, ink = [tuple(point) for point in stroke["points"]], not stroke["erases"]
            pen.line(points, ink, round(2 * stroke["radius"]))
            for point in points:
                pen.circle(point, stroke["radius"], ink)
        return np.asarray(image)

    @property
    def command(self) -> str:
        """The `deblur restore` command line that gives the same result."""
        start = self.start
        words = ["deblur", "restore", f".{os.sep}" * start.image.startswith("-") + start.image]
        for key, value in {"config": start.config, **self.flags}.items():
            if isinstance(value, bool):
                words.append(f"--{key}" if value else f"--no-{key}")
            elif value is not None:
                words += [word for item in np.atleast_1d(value).tolist() for word in (f"--{key}", item)]
        words += ["--no-sidecar"] * (not start.sidecar) + ["-o", self.output or ""] * bool(self.output)
        return as_typed(words + ["--overwrite"] * self.overwrite)


def _is_knob(key: str, text: object) -> bool:
    """Return whether the page may set this flag. It may name no file to be read."""
    return (
        key in KNOBS
        and isinstance(text, str)
        and not list(files_named(parse_layer({key: text}, prefix="--")))
    )

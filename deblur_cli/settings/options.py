"""Every option that describes a restoration. Flags, config keys and the schema come from here."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import Field, dataclass, field, fields, replace
from typing import Any

from deblur_cli.base import parsers
from deblur_cli.base.errors import SettingsError, about, short_repr, suggest
from deblur_cli.base.parsers import Parser, boolean, choice, either, integer, number, positive
from deblur_cli.image.tone import GAMMAS, IDENTITY, SHOULDERS, SRGB, Curve
from deblur_cli.psf.spec import BlurSpec, parse_blur, parse_psf
from deblur_cli.settings.noise import NoiseSpec, parse_noise

CONFIG_VERSION = 1
BOUNDARIES = ("unknown", "reflect", "periodic", "zero")
FILE_KEYS = ("reference", "mask", "only")
"""Where these hold text, it is a path."""
METHOD_FIELDS = ("method", "lambda_", "strength", "bounds", "set")
"""What each method of a comparison may have of its own."""
Layer = dict[str, Any]
"""Parsed values by field name, from one place: a sidecar, a config or the flags."""


def option(default: Any, parse: Parser, form: str, text: str) -> Any:
    """Declare a setting with its default, its parser, the form of its value and its help."""
    return field(
        default_factory=lambda: default,
        metadata={"parse": parse, "form": form, "help": text, "default": default},
    )


def _choice(form: str, text: str, **aliases: str) -> Any:
    """Declare a setting that is one of the names in its form, and by default the first."""
    names = form.split("|")
    return option(names[0], choice(*names, aliases=aliases), form, text)


def _automatic(parse: Parser, form: str, text: str, *names: str) -> Any:
    """Declare a setting that is `auto` by default, and else a value or another name."""
    return option("auto", either(parse, "auto", *names), form, text)


def _methods(value: Any) -> tuple[Layer, ...]:
    """Parse names, or mappings that give a method its own settings and, if wanted, a label."""
    if isinstance(value, Mapping):
        if not all(isinstance(own or {}, Mapping) for own in value.values()):
            raise SettingsError("under each method's name goes a mapping of its own settings")
        value = [{"method": name, **(own or {})} for name, own in value.items()]
    entries = []
    for item in parsers.items(value, "a,b,c"):
        given = dict(item) if isinstance(item, Mapping) else {"method": item}
        label = given.pop("label", None)
        entry = parse_layer(given, allowed=tuple(name.rstrip("_") for name in METHOD_FIELDS))
        if "method" not in entry:
            raise SettingsError("an entry has no 'method'; add one")
        entries.append(entry | ({"label": str(label)} if label else {}))
    return tuple(entries)


def _curve(value: Any) -> str | Curve:
    """Parse a camera response as GAMMA,SHOULDER, srgb or auto."""
    if (name := parsers.word(value)) in ("auto", "srgb"):
        return SRGB if name == "srgb" else name
    gamma, shoulder = parsers.items(value, "GAMMA,SHOULDER (or auto, or srgb)", 2)
    return Curve(number(*GAMMAS)(gamma), number(*SHOULDERS)(shoulder))


def _version(value: object) -> int:
    if integer(1)(value) > CONFIG_VERSION:
        raise SettingsError(f"{value} is newer than this program reads; upgrade deblur")
    return CONFIG_VERSION


@dataclass(frozen=True)
class Settings:
    """All that the user asked for. Each field is a flag, a config key and a keyword of the API."""

    blur: BlurSpec = option(
        BlurSpec("auto"),
        parse_blur,
        "SPEC",
        "The blur's point-spread function (PSF), such as defocus:radius=3 or motion:length=15,angle=30. "
        "A family's name alone, shake, stars, seeing, beads or auto estimates it (blind deconvolution).",
    )
    noise: NoiseSpec = option(
        NoiseSpec("auto"),
        parse_noise,
        "SPEC",
        "2.55 (in the file's units), 1%, relative:0.05, 40dB, poisson:gain=2,read=3, poisson or auto.",
    )
    doubt: float | str = _automatic(
        number(0, 1),
        "0..1|auto",
        "Model mismatch, or how far to distrust the blur and the noise: 0 is an exact PSF with white "
        "noise, 1 a rough PSF or JPEG.",
    )
    boundary: str = _choice(
        "|".join(BOUNDARIES),
        "What lies past the frame. Real pictures need unknown.",
        neumann="reflect",
    )
    vary: str = _choice(
        "auto|yes|no",
        "Whether an estimated blur may be spatially varying. auto: where the picture shows that it is.",
        true="yes",
        false="no",
    )
    region: tuple[int, ...] | None = option(
        None,
        parsers.region,
        "X,Y,W,H",
        "Estimate the blur from this part, and undo it wherever the picture does not plainly lack it.",
    )
    only: tuple[int, ...] | str | None = option(
        None,
        parsers.part,
        "X,Y,W,H|FILE",
        "Restore just this box, or where this mask is non-zero, and estimate the blur there. "
        "The other pixels stay as they are.",
    )
    streak: tuple[int, ...] | None = option(
        None, parsers.point, "X,Y", "Take the blur from the streak that a lamp left at this place."
    )
    light: str = _choice(
        "auto|stored|linear",
        "Where the blur acts. linear undoes the tone curve first. auto finds out along with the blur; "
        "with a given blur it is linear for camera files.",
    )
    curve: str | Curve = option(
        "auto",
        _curve,
        "GAMMA,SHOULDER|srgb|auto",
        "The camera response, or tone curve; srgb is 2.4,0. auto: estimated with the blur, and else srgb.",
    )
    full_scale: float | str = _automatic(
        positive(),
        "NUMBER",
        "The value of white. auto: 2^bits - 1 for unsigned data, else the largest magnitude.",
    )
    background: float | str = _automatic(
        number(),
        "NUMBER|auto|none",
        "The sky or camera offset, which the result stays above. rl estimates it.",
        "none",
    )
    axes: str | None = option(
        None,
        lambda letters: str(letters).strip().upper(),
        "LETTERS",
        "The axes of a file that labels them wrongly or not at all, such as ZCYX: T time, Z depth, "
        "C channels, S colours. ZC2YX parts pages that alternate between two channels.",
    )
    mask: str | None = option(
        None, parsers.path, "FILE", "An image that is non-zero at dead pixels; they are left out of the fit."
    )
    fill: bool = option(
        False, boolean, "", "Fill masked and NaN pixels from their surroundings, instead of keeping them."
    )
    frames: bool = option(
        False,
        boolean,
        "",
        "The inputs, or the frames of one video or stack, show one scene: make one picture.",
    )
    keep: float | str = _automatic(
        positive(1),
        "0..1|auto",
        "With --frames: the share of the frames to use, sharpest first. auto: as many as add detail.",
    )

    method: str = option("auto", parsers.word, "NAME", "The method; see `deblur methods`.")
    methods: tuple[Layer, ...] = option((), _methods, "A,B,C|all", "The methods to compare.")
    lambda_: float | str = _automatic(
        number(0, 1e9),
        "NUMBER|auto|best",
        "The regularisation weight, on the method's own scale. best needs a reference.",
        "best",
    )
    strength: float = option(
        1.0, number(0.01, 100), "NUMBER", "Scales the automatic choice: above 1 is sharper, below 1 smoother."
    )
    amount: float = option(1.0, number(0, 1), "0..1", "The result's share in a blend with the input.")
    star_width: float | str = _automatic(
        number(1, 100),
        "PIXELS|auto",
        "The FWHM that stars are restored to, in every colour. auto: a little over half the widest colour's.",
    )
    grain: float | str = _automatic(
        number(0, 1),
        "0..1|auto",
        "How much of the picture's own fine grain to keep. auto: some on camera files and JPEGs, else none.",
    )
    guard: str = _choice(
        "auto|yes|no",
        "Whether to return to the input wherever the result is predicted to be worse. "
        "auto: under a field, and where learned undoes an estimated blur.",
        true="yes",
        false="no",
    )
    bounds: str | tuple[float, float] = option(
        "auto",
        parsers.bounds,
        "LOW,HIGH|none|auto",
        "Limits on the result, in the file's units; inf is allowed.",
    )
    set: Mapping[str, Any] = option(
        {}, parsers.assignments, "KEY=VALUE", "A method's own setting; repeatable. See `deblur methods NAME`."
    )

    reference: str | None = option(
        None, parsers.path, "FILE|FOLDER", "The sharp image, for PSNR and SSIM; a folder is matched by name."
    )
    align: bool = option(
        False, boolean, "", "Also score after the sub-pixel shift that best matches the reference."
    )
    simulate: bool = option(
        False, boolean, "", "The input is sharp: blur it, add noise, restore it and score it against itself."
    )
    quantize: bool = option(True, boolean, "", "Round and clip simulated data to the file's type.")
    seed: int = option(0, integer(0), "N", "Seed of the simulated noise.")
    draws: int = option(1, integer(1, 1000), "N", "Average over this many draws of simulated noise.")

    depth: str = option(
        "auto",
        choice("auto", "8", "16", "float"),
        "8|16|float",
        "Sample type of the output; auto keeps the input's.",
    )
    quality: int | None = option(
        None,
        integer(1, 100),
        "1..100",
        "Of JPEG, AVIF or WebP output. Without it JPEG gets 95, AVIF 90, and WebP is lossless.",
    )
    tile: int | str = _automatic(
        integer(32), "PIXELS|auto|none", "Side of the tiles that large images are cut into.", "none"
    )
    memory: int | str = _automatic(
        parsers.byte_count,
        "SIZE",
        "Memory to stay within, such as 2GB. auto: three quarters of the machine's.",
    )

    def curve_for(self, is_camera: bool) -> Curve | None:
        """Return the camera response that lies between the blur and the stored values, if any."""
        if self.light == "stored":
            return None
        if isinstance(self.curve, Curve):
            return self.curve
        return SRGB if self.light == "linear" or is_camera else None

    def under(self, found: Curve | None) -> Settings:
        """Return the settings with an estimated camera response written in, if they left that open."""
        if found is None or self.light == "stored":
            return self
        curve = self.curve if isinstance(self.curve, Curve) else found
        if curve == IDENTITY:
            return replace(self, light="stored")
        return replace(self, light="linear", curve=curve)

    def for_frame(self, index: int, count: int) -> Settings:
        """Return the settings of one frame, where the blur or the noise lists one for each.

        With a single frame, several blurs are those of its channels.
        """
        if count == 1 and self.blur.family == "frames" and len(self.blur.cells) > 1 and not self.frames:
            if any(cell.needs_estimate for cell in self.blur.cells):
                raise SettingsError("blur: several are one for each channel, so give each with its size")
            return replace(self, blur=replace(self.blur, family="channels")).for_frame(0, 1)
        blurs = self.blur.cells if self.blur.family == "frames" else (self.blur,) * count
        noises = self.noise.cells or (self.noise,) * count
        for name, given in (("blur", len(blurs)), ("noise", len(noises))):
            if given != count:
                raise SettingsError(
                    f"{name}: {given} are given for {count} frame(s); give one, or one for each with --frames"
                )
        return replace(self, blur=blurs[index], noise=noises[index])

    def for_simulating(self) -> Settings:
        """Return the settings as `simulate` takes them."""
        return replace(self.for_frame(0, 1), simulate=True)

    def for_estimating(self) -> Settings:
        """Return the settings as `estimate` takes them."""
        return replace(self.for_frame(0, 1), simulate=False, lambda_="auto")

    def with_frames(self, blurs: Sequence[BlurSpec], noises: Sequence[NoiseSpec]) -> Settings:
        """Return the settings with a blur and a noise for each frame. It undoes `for_frame`."""
        if len(blurs) == 1:
            return replace(self, blur=blurs[0], noise=noises[0])
        return replace(
            self, blur=BlurSpec("frames", cells=tuple(blurs)), noise=NoiseSpec("frames", cells=tuple(noises))
        )

    def to_config(self) -> dict[str, Any]:
        """Return plain data that `parse_layer` reads back as the same settings."""
        config: dict[str, Any] = {"version": CONFIG_VERSION}
        for name, value in vars(self).items():
            if value is not None and name not in ("methods", "draws", "memory"):
                is_path = name in FILE_KEYS and isinstance(value, str)
                config[name.rstrip("_")] = os.path.abspath(value) if is_path else _plain(value)
        return config


def _plain(value: Any) -> Any:
    match value:
        case BlurSpec() | NoiseSpec():
            return value.to_config()
        case Curve():
            return [value.gamma, value.shoulder]
        case tuple():
            return [each if math.isfinite(each) else str(each) for each in value]
    return dict(value) if isinstance(value, Mapping) else value


OPTIONS: dict[str, Field[Any]] = {parsers.word(f.name.rstrip("_")): f for f in fields(Settings)}
_EXTRA_KEYS: dict[str, Parser] = {"psf": parse_psf, "version": _version, "program": str, "description": str}
CONFIG_KEYS = (*OPTIONS, *_EXTRA_KEYS)
SIDECAR_KEYS = ("version", "simulate", "blur", "psf", "noise", "boundary", "reference")


def parse_layer(
    given: Mapping[Any, Any],
    allowed: tuple[str, ...] = CONFIG_KEYS,
    prefix: str = "",
    lines: Mapping[str, int] | None = None,
) -> Layer:
    """Validate raw values. None stands for "not given"."""
    layer: Layer = {}
    seen: dict[str, str] = {}
    for raw, value in given.items():
        key = parsers.word(str(raw).rstrip("_"))
        place = f"line {lines[raw]}: " if lines and raw in lines else ""
        if key not in allowed:
            hint = f"only {', '.join(allowed)} belong here" if key in CONFIG_KEYS else suggest(key, allowed)
            raise SettingsError(f"{place}unknown key {short_repr(raw)}; {hint}")
        if value is None:
            continue
        name = "blur" if key == "psf" else OPTIONS[key].name if key in OPTIONS else key
        if name in seen:
            raise SettingsError(f"{place}{prefix}{seen[name]} and {prefix}{raw} say the same thing; keep one")
        seen[name] = raw
        with about(f"{place}{prefix}{key}"):
            parsed = (_EXTRA_KEYS.get(key) or OPTIONS[key].metadata["parse"])(value)
        if key in (*OPTIONS, "psf"):
            layer[name] = parsed
    return layer


def combine(*layers: Layer) -> Settings:
    """Merge layers into settings. Later ones win, and their `set` keys add to the earlier ones."""
    merged: Layer = {}
    for layer in layers:
        merged |= layer | {"set": {**merged.get("set", {}), **layer.get("set", {})}}
    merged.pop("label", None)
    return Settings(**merged)

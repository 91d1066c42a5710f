"""Read configs and sidecars as layers of settings, and load the PSF files that they name."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from deblur_cli.base import bundled, limits
from deblur_cli.base.errors import SettingsError, about, suggest
from deblur_cli.files.text import read_text
from deblur_cli.files.yaml import parse_mapping
from deblur_cli.jobs.loading import load_psf
from deblur_cli.jobs.origin import sidecar_path
from deblur_cli.methods.choice import is_retired_key
from deblur_cli.psf.build import build_blur
from deblur_cli.psf.spec import BlurSpec
from deblur_cli.settings.options import CONFIG_KEYS, FILE_KEYS, SIDECAR_KEYS, Layer, parse_layer


def config_path(name: str) -> Path:
    """Return the file of this name, or else the bundled config."""
    if os.path.lexists(name):
        return Path(name)
    short = name.replace("\\", "/").removeprefix("configs/").removesuffix(".yaml")
    if short not in (names := bundled.config_names()):
        raise SettingsError(f"{name}: no such file or bundled config; {suggest(short, names)}")
    return bundled.CONFIGS / f"{short}.yaml"


def read_config(path: Path, allowed: tuple[str, ...] = CONFIG_KEYS) -> Layer:
    """Read a YAML config, or the settings in a run's JSON report."""
    with about(path, SettingsError):
        given, lines = parse_mapping(read_text(path, limits.CONFIG_BYTES))
        match given:
            case {"runs": [{"settings": dict(settings)}]}:
                given, lines = settings, {}
            case {"runs": list()}:
                raise SettingsError(
                    "this report does not cover just one finished run; give one image's own report"
                )
            case {"settings": dict(settings)}:
                given, lines = settings, {}
        return anchor_paths(_migrate(parse_layer(given, allowed, lines=lines)), path.parent)


def _migrate(layer: Layer) -> Layer:
    """Remove the `set` keys that 0.1.0's multilevel accepted and ignored."""
    entries = layer.get("methods", ())
    if entries:
        layer["methods"] = tuple(map(_migrate, entries))
    names = {each["method"] for each in ([layer] if "method" in layer else entries)}
    if "set" in layer:
        layer["set"] = {key: value for key, value in layer["set"].items() if not is_retired_key(key, names)}
    return layer


def read_sidecar(image: Path) -> Layer:
    """Read an image's sidecar. With none, the layer is empty."""
    path = sidecar_path(image)
    return read_config(path, SIDECAR_KEYS) if os.path.exists(path) else {}


def with_psfs(layer: Layer) -> Layer:
    """Load the PSF files, and build every kernel once, so that a bad one fails before any work."""

    def load(spec: BlurSpec) -> BlurSpec:
        with about(spec.path or "blur", SettingsError):
            if spec.path and spec.values is None:
                values, voxel_size = load_psf(Path(spec.path))
                spec = replace(spec, values=values, params=voxel_size)
            if not spec.needs_picture:
                build_blur(spec)
        return spec

    return _map_blurs(layer, load)


def files_named(layer: Layer) -> Iterator[Path]:
    """Yield the paths of the PSFs, masks and reference that a layer names."""
    yield from map(Path, file_options(layer).values())
    yield from (Path(leaf.path) for leaf in layer.get("blur", BlurSpec("none")).leaves() if leaf.path)


def anchor_paths(layer: Layer, folder: Path) -> Layer:
    """Return the layer with its relative paths taken from `folder`."""

    def anchor(text: str) -> str:
        found = folder / os.path.expanduser(text)
        # A config saved on Windows has backslashes.
        return str(found if os.path.exists(found) or "\\" not in text else folder / text.replace("\\", "/"))

    layer = layer | {key: anchor(text) for key, text in file_options(layer).items()}
    return _map_blurs(layer, lambda spec: replace(spec, path=anchor(spec.path)) if spec.path else spec)


def file_options(layer: Layer) -> dict[str, str]:
    """Return the options of a layer that name a mask or a reference, with their paths."""
    return {key: layer[key] for key in FILE_KEYS if isinstance(layer.get(key), str)}


def _map_blurs(layer: Layer, change: Callable[[BlurSpec], BlurSpec]) -> Layer:
    return layer | {"blur": layer["blur"].with_leaves(change)} if "blur" in layer else layer

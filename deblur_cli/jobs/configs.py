"""Configs and sidecars as layers of settings, with the PSF files that they name loaded."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from deblur_cli.base import bundled, limits
from deblur_cli.base.errors import SettingsError, about, suggest
from deblur_cli.files.origin import SIDECAR_SUFFIX
from deblur_cli.files.text import read_text
from deblur_cli.files.yaml import parse_mapping
from deblur_cli.jobs.loading import load_psf, voxel_size
from deblur_cli.methods.choice import is_retired_key
from deblur_cli.psf.build import build_blur
from deblur_cli.psf.spec import BlurSpec
from deblur_cli.settings.options import CONFIG_KEYS, FILE_KEYS, SIDECAR_KEYS, Layer, parse_layer


def config_path(name: str) -> Path:
    """Return the file of this name, or else the bundled config."""
    if os.path.lexists(name):
        return Path(name)
    short = name.replace("\\", "/").removeprefix("configs/").removesuffix(".yaml")
    if short not in bundled.config_names():
        raise SettingsError(
            f"{name}: no such file or bundled config; {suggest(short, bundled.config_names())}"
        )
    return bundled.CONFIGS / f"{short}.yaml"


def read_config(path: Path, allowed: tuple[str, ...] = CONFIG_KEYS) -> Layer:
    """Read a YAML config, or the settings in a run's JSON report."""
    with about(path, SettingsError):
        given, lines = parse_mapping(read_text(path, limits.CONFIG_BYTES))
        if isinstance(given.get("runs"), list):
            if len(given["runs"]) != 1:
                raise SettingsError("this report covers several runs; give one image's own report")
            given = given["runs"][0]
        if isinstance(given, Mapping) and isinstance(given.get("settings"), Mapping):
            given, lines = dict(given["settings"]), {}
        return anchored(_migrate(parse_layer(given, allowed, lines=lines)), path.parent)


def _migrate(layer: Layer) -> Layer:
    """Remove the `set` keys that 0.1.0's multilevel accepted and ignored."""
    names = (
        {layer["method"]} if "method" in layer else {entry["method"] for entry in layer.get("methods", ())}
    )
    keys = {key: value for key, value in layer.get("set", {}).items() if not is_retired_key(key, names)}
    layer = layer | ({"set": keys} if "set" in layer else {})
    return layer | ({"methods": tuple(map(_migrate, layer["methods"]))} if "methods" in layer else {})


def sidecar_path(image: Path) -> Path:
    """Return where an image's sidecar would be."""
    return image.with_name(image.name + SIDECAR_SUFFIX)


def read_sidecar(image: Path) -> Layer:
    """Read an image's sidecar. With none, the layer is empty."""
    path = sidecar_path(image)
    return read_config(path, SIDECAR_KEYS) if os.path.exists(path) else {}


def with_psfs(layer: Layer) -> Layer:
    """Load the PSF files, and build every kernel once, so that a bad one fails before any work."""

    def loaded(spec: BlurSpec) -> BlurSpec:
        with about(spec.path or "blur", SettingsError):
            if spec.path and spec.values is None:
                spec = replace(spec, values=load_psf(Path(spec.path)), params=voxel_size(Path(spec.path)))
            if not spec.needs_picture:
                build_blur(spec)
        return spec

    return layer | {"blur": layer["blur"].with_leaves(loaded)} if "blur" in layer else layer


def files_named(layer: Layer) -> Iterator[Path]:
    """Yield the paths of the PSFs, masks and reference that a layer names."""
    yield from (Path(layer[key]) for key in FILE_KEYS if isinstance(layer.get(key), str))
    yield from (Path(leaf.path) for leaf in layer.get("blur", BlurSpec("none")).leaves() if leaf.path)


def relative_to(config: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return a config to save in `folder`, with its absolute paths made relative where that is possible."""

    def moved(key: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            return relative_to(value, folder)
        if key == "cells" and isinstance(value, list):
            return [moved(key, item) for item in value]
        is_path = key in ("psf", *FILE_KEYS) and isinstance(value, str)
        if is_path and Path(value).anchor == folder.absolute().anchor:
            return Path(os.path.relpath(os.path.realpath(value), os.path.realpath(folder))).as_posix()
        return value

    return {key: moved(key, value) for key, value in config.items()}


def anchored(layer: Layer, folder: Path) -> Layer:
    """Return the layer with its relative paths taken from `folder`."""

    def path(text: str) -> str:
        found = folder / os.path.expanduser(text)
        # A config saved on Windows has backslashes.
        return str(found if os.path.exists(found) or "\\" not in text else folder / text.replace("\\", "/"))

    layer = layer | {key: path(layer[key]) for key in FILE_KEYS if isinstance(layer.get(key), str)}
    if "blur" in layer:
        layer["blur"] = layer["blur"].with_leaves(
            lambda spec: replace(spec, path=path(spec.path)) if spec.path else spec
        )
    return layer

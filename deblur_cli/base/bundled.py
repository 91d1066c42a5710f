"""The bundled configs and samples: beside the package in a checkout, inside it in a wheel."""

from __future__ import annotations

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_HOME = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent
CONFIGS, SAMPLES = _HOME / "configs", _HOME / "sample_images"


def config_names() -> list[str]:
    """Return the names that `--config` accepts for the bundled configs."""
    return sorted(path.relative_to(CONFIGS).with_suffix("").as_posix() for path in CONFIGS.rglob("*.yaml"))

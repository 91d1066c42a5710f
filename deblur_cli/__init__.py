"""Restore blurred images. The names in `__all__` are the public API; the rest is internal."""

from __future__ import annotations

import importlib
import os
from typing import TYPE_CHECKING, Any

from deblur_cli.base.errors import DeblurError
from deblur_cli.base.version import __version__

if TYPE_CHECKING:
    from deblur_cli.api.public import Result, compare, estimate, restore, simulate

__all__ = ["DeblurError", "Result", "__version__", "compare", "estimate", "restore", "simulate"]

# Importing onnxruntime would else store an identifier and start an uploader, whoever imports it: a
# plug-in or the calling program may do so before any network runs.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"


def __getattr__(name: str) -> Any:
    # Imported on use, so that `deblur --help` does not load NumPy.
    if name in __all__:
        return getattr(importlib.import_module("deblur_cli.api.public"), name)
    raise AttributeError(f"module 'deblur_cli' has no attribute {name!r}")

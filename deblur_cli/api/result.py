"""What the API returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from deblur_cli.base.types import Array


@dataclass(frozen=True)
class Result:
    """`image` is None for an estimate, and for a method of a comparison that failed."""

    image: Array | None
    psf: Array | None
    report: dict[str, Any]
    degraded: Array | None = None
    """The blurred, noisy picture that a simulation restored."""

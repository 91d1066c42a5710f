"""All that a method in another package needs. See `docs/plugins.md`."""

from __future__ import annotations

from deblur_cli.base.parsers import number
from deblur_cli.methods.method import Method
from deblur_cli.methods.options import Stopping, key
from deblur_cli.methods.problem import Problem, Step

__all__ = ["Method", "Problem", "Step", "Stopping", "key", "number"]

"""The methods by name. A solver's module, with its `Options` and `solve`, is imported on use."""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from typing import Any

from deblur_cli.base.errors import SettingsError, shown, suggest

FEATURES = {
    "colour": "colour",
    "depth": "16-bit and float data",
    "alpha": "alpha",
    "gaps": "NaN and masks",
    "tiles": "tiles",
    "photons": "Poisson noise",
    "light": "linear light",
    "varying": "a varying blur",
    "frames": "several frames",
    "volume": "a 3-D blur",
    "pixel-bounds": "per-pixel bounds",
}


@dataclass(frozen=True)
class Method:
    name: str
    file: str
    summary: str
    source: str = ""
    rule: str | None = None
    """Which rule chooses λ; None where the method has no λ."""
    scale: float = 255
    """The value of white while solving: λ, `--set` and the objective are on this scale."""
    dtype: str = "float64"
    arrays: int = 34
    """How many arrays of the grid's size it holds at most, for the memory budget."""
    stops_early: bool = False
    one_sided: bool = False
    """Takes clipped pixels as "at least this bright"."""
    lacks: tuple[str, ...] = ()

    @property
    def module(self) -> Any:
        return importlib.import_module(f"deblur_cli.methods.{self.file}")


_MORINI, _CHAN = "Morini, Porcelli and Chan (2010)", "Chan, Tao and Yuan (2012)"
_MORIGI, _WANG = "Morigi, Plemmons, Reichel and Sgallari (2011)", "Wang and Ma (2009)"
METHODS = {
    method.name: method
    for method in (
        Method(
            "learned",
            "learned",
            "Best for photographs and text: a small trained prior",
            scale=1,
            dtype="float32",
            arrays=95,
            one_sided=True,
            lacks=("volume", "pixel-bounds"),
        ),
        Method(
            "tv",
            "tv",
            "Sharp edges without a trained prior; any noise model",
            "Rudin, Osher and Fatemi (1992)",
            "tv",
            1,
            "float32",
            one_sided=True,
        ),
        Method(
            "wiener",
            "wiener",
            "The fastest: one linear filter, with clean borders",
            "Wiener (1949)",
            "wiener",
            1,
            "float32",
            arrays=22,
        ),
        Method(
            "rl",
            "rl",
            "Stars and fluorescence: keeps flux, stays above the background",
            "Richardson (1972), Lucy (1974)",
            None,
            1,
            "float32",
            stops_early=True,
            one_sided=True,
            lacks=("pixel-bounds",),
        ),
        Method(
            "rn",
            "rn",
            "Bounded least squares by reduced Newton; gains most on black backgrounds",
            _MORINI,
            "quadratic",
        ),
        Method("in", "interior", "The same problem as rn, by interior Newton", _MORINI, "quadratic"),
        Method(
            "projection", "projection", "The baseline: solve without bounds, then clip", _MORINI, "quadratic"
        ),
        Method("tv-split", "tv_split", "rn and TV denoising in turn", _MORINI, "coupling", arrays=40),
        Method(
            "admm1",
            "admm1",
            "The same problem as rn, by ADMM with the penalty linearised",
            _CHAN,
            "quadratic",
        ),
        Method(
            "admm2", "admm2", "The same problem as rn, by ADMM with the fit linearised", _CHAN, "quadratic"
        ),
        Method(
            "as",
            "affine_scaling",
            "The same problem as rn, by affine scaling",
            "Hager, Mair and Zhang (2009)",
            "quadratic",
        ),
        Method(
            "multilevel",
            "multilevel",
            "LSQR from coarse to fine, stopped at the noise level",
            _MORIGI,
            stops_early=True,
        ),
        Method(
            "hybrid",
            "hybrid",
            "multilevel, then active-set steps inside the bounds",
            _MORIGI,
            stops_early=True,
        ),
        Method(
            "hq",
            "hq",
            "Edge-preserving potentials by preconditioned Newton",
            "Bai, Huang, Ng and Yang (2010)",
            "half-quadratic",
            1,
            arrays=40,
            lacks=("pixel-bounds",),
        ),
        Method(
            "subspace",
            "subspace",
            "A two-dimensional trust region, stopped at the noise level",
            _WANG,
            stops_early=True,
        ),
        Method(
            "pbb",
            "pbb",
            "Projected Barzilai-Borwein, stopped at the noise level",
            "Dai and Fletcher (2005)",
            stops_early=True,
        ),
    )
}


def find_method(name: str) -> Method:
    if name not in METHODS:
        raise SettingsError(f"method {shown(name)} is not known; {suggest(name, ['auto', *METHODS])}")
    return METHODS[name]

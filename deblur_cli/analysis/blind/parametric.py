"""The best PSF of each parametric family: the spectrum proposes it, and the scorer corrects its width."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from deblur_cli.analysis.blind.scorer import Scorer
from deblur_cli.analysis.blind.spectrum_fit import Params, Proposal, SpectrumFit
from deblur_cli.base.types import Array
from deblur_cli.image.tone import Curve
from deblur_cli.psf.build import family_kernel
from deblur_cli.psf.spec import BlurSpec

FAMILIES = ("defocus", "motion", "gaussian", "moffat")
# These have no zeros in their spectrum to fix their width.
_SMOOTH = ("gaussian", "moffat", "airy")
# The spectrum overrates a smooth blur, so mostly narrower ones are tried.
_SCALES = (0.68, 0.88, 1.08)
_SCALE_LIMITS = (0.5, 1.2)
_BETAS = (1.7, 4.0)
# The scorer and the spectrum err independently, so a width between theirs beats either.
_SCORER_SHARE = 0.75
# A smooth blur that trails the others by more dB than this is not tuned.
_HOPELESS = 1.5
# A worse fit of the spectrum costs this many dB for each unit of log(1 + lost likelihood / the unit).
_SPECTRUM_WEIGHT = 0.6
_LIKELIHOOD_UNIT = 25
_MOST_MISFIT = 4
# The scorer hardly sees a profile's wings, so there each unit of likelihood counts this many dB.
_WINGS_WEIGHT = 0.01
# Each parameter must earn this many dB.
_PARAMETER_COST = 0.15


def fit_families(
    spectrum: SpectrumFit, scorer: Scorer, curve: Curve, families: Sequence[str]
) -> list[tuple[BlurSpec, float]]:
    """List each family's fits with their predicted gains in dB, likeliest first, in the scorer's pixels."""
    proposals = [each for family in families for each in spectrum.propose(family)]
    fits = [(each, scorer.preview(_kernel(each), curve)) for each in proposals if each.family not in _SMOOTH]
    lead = max((gain for _, gain in fits), default=-np.inf)
    if smooth := [each for each in proposals if each.family in _SMOOTH]:
        # Smooth blurs all expect much the same past the border, so they share one guess.
        completed = scorer.complete(_kernel(smooth[0], _SCALES[1]), curve)
        fits += [_tune(each, spectrum, scorer, curve, completed, lead) for each in smooth]
    least = min((each.cost for each, _ in fits), default=0)

    def loss(fit: tuple[Proposal, float]) -> float:
        proposal, gain = fit
        misfit = min(math.log1p((proposal.cost - least) / _LIKELIHOOD_UNIT), _MOST_MISFIT)
        return _SPECTRUM_WEIGHT * misfit + _PARAMETER_COST * len(proposal.params) - gain

    fits.sort(key=loss)
    return [(BlurSpec(each.family, each.params), gain) for each, gain in fits]


def enlarge_spec(spec: BlurSpec, factor: int) -> BlurSpec:
    """Restate a parametric blur that was fitted to binned pixels in the picture's own."""
    params = _scale(dict(spec.params), factor)
    if "length" in params:
        # A line's ends are one pixel closer than its length, at any scale.
        params["length"] = round(params["length"] - factor + 1, 2)
    return BlurSpec(spec.family, params)


def _tune(
    proposal: Proposal,
    spectrum: SpectrumFit,
    scorer: Scorer,
    curve: Curve,
    completed: list[Array],
    lead: float,
) -> tuple[Proposal, float]:
    """Move a smooth blur's width to the vertex of a parabola through the predicted gains."""

    def gain_at(each: Proposal, scale: float) -> float:
        return scorer.preview(_kernel(each, scale), curve, completed)

    narrow, scale, wide = _SCALES
    gain = gain_at(proposal, scale)
    if gain > lead - _HOPELESS:
        gains = gain_at(proposal, narrow), gain, gain_at(proposal, wide)
        curvature, slope, _ = np.polyfit(_SCALES, gains, 2)
        scale = float(
            np.clip(-slope / (2 * curvature), *_SCALE_LIMITS) if curvature < 0 else _SCALES[np.argmax(gains)]
        )
        others = [spectrum.with_beta(proposal, beta) for beta in _BETAS if proposal.family == "moffat"]
        tried = [(each, gain_at(each, scale)) for each in (proposal, *others)]
        proposal, gain = max(tried, key=lambda fit: fit[1] - _WINGS_WEIGHT * fit[0].cost)
    return Proposal(proposal.family, _scale(proposal.params, scale**_SCORER_SHARE), proposal.cost), gain


def _kernel(proposal: Proposal, scale: float = 1) -> Array:
    return family_kernel(proposal.family, _scale(proposal.params, scale))


def _scale(params: Params, scale: float) -> Params:
    """Scale the size, which is the first parameter of every family."""
    return params | {key: round(params[key] * scale, 2) for key in list(params)[:1]}

"""One blur, a field of disks and lines, a rolling camera, or nothing: the choice for a photograph."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from deblur_cli.analysis.blind.contest import Candidate
from deblur_cli.analysis.blind.finding import NO_BLUR, Finding
from deblur_cli.analysis.blind.places import telling_places
from deblur_cli.analysis.blind.shake import Shake
from deblur_cli.analysis.field.frame import Frame
from deblur_cli.analysis.field.roll import find_roll
from deblur_cli.analysis.field.traits import Traits
from deblur_cli.analysis.field.trials import Jury
from deblur_cli.analysis.survey import Survey
from deblur_cli.base.errors import InputError
from deblur_cli.image.part import Part
from deblur_cli.image.tone import Curve
from deblur_cli.psf.build import build_blur
from deblur_cli.settings.blur import BlurSpec
from deblur_cli.settings.options import Settings

_VARYING = ("auto", "shake", "motion", "defocus")
_LEAST_SIDE, _MOST_PIXELS = 96, 400_000_000
# All set by hand. A picture is plainly in parts with these shares of sharp and of blurred cells.
_SOME_SHARP, _SOME_BLURRED, _SOME_SUPPORT = 0.15, 0.15, 0.15
# A field is worth undoing where one blur is not, with this share of blurred cells.
_MUCH_BLURRED = 0.25
# One blur stays if the map is this uniform and this blurred, or if its trial convinces.
_UNIFORM, _MOSTLY_BLURRED = 0.92, 0.6
# A free-form kernel on a map of disks is only their average.
_SOME_MOVED = 0.2
# A field must lead one path by so many dB.
_LEAD = 0.3
# A map of lines is good with this support, if few paths are bent. Roll needs a share of a poor one's.
_WELL_MAPPED, _FEW_BENT, _CREDIBLE = 0.15, 0.35, 0.1
# Its kernels are trusted by the dB that each gains in its place; less so where no noise hides their errors.
_SUPPORT_BY_GAIN, _SUPPORT_BY_NOISE = ((0, 2), (0.15, 0.85)), ((1 / 255, 4 / 255), (0.2, 0.85))
# The search for roll has room for paths of this size.
_ROLL_ROOM = 30
_MEANT = (
    "the subject is sharp and its blurred background looks meant, so the picture was left as it is; "
    "--vary yes restores the background too"
)
_NOTHING = "no blurred part was found, so the picture was left as it is; try --blur with --only X,Y,W,H"


def blur_of(
    survey: Survey,
    settings: Settings,
    only: Part | None,
    is_photograph: bool,
    one_blur: Callable[[], Finding],
) -> Finding:
    """`one_blur` searches for a single blur, as the settings direct."""
    plane, family = survey.planes[0], settings.blur.family
    is_asked = family == "field" or (
        settings.vary == "yes" and family in _VARYING and not survey.is_star_field
    )
    is_single = len(survey.planes) == survey.source.length("C") == 1
    fits = is_single and min(plane.shape) >= _LEAST_SIDE and math.prod(plane.shape) <= _MOST_PIXELS
    if is_asked and not fits:
        raise InputError(
            f"a field of blurs is found only in a single picture, from {_LEAST_SIDE} pixels a side to "
            f"{_MOST_PIXELS // 10**6} megapixels; leave out --vary yes or --blur field"
        )
    is_open = settings.vary == family == "auto" and not (settings.region or settings.streak)
    if not (is_asked or (is_open and fits and is_photograph and not survey.is_star_field)):
        return one_blur()
    place = telling_places(settings, survey.planes, survey.full_scale, survey.ceiling)[0]
    return _chosen(Frame.at_a_glance(place, only), one_blur, is_asked)


def _chosen(frame: Frame, one_blur: Callable[[], Finding], is_asked: bool) -> Finding:
    traits = Traits.of(frame)
    if traits.sharp > _SOME_SHARP and traits.blurred > _SOME_BLURRED and traits.support > _SOME_SUPPORT:
        if traits.has_sharp_subject and not (is_asked or frame.part):
            return Finding([NO_BLUR, *_mapped(frame).candidates[:1]], 0.9, warnings=[_MEANT])
        return _mapped(frame.at_its_best)
    if is_asked:
        return _shaken(Jury(frame), None, True) if traits.moved > 0.5 else _mapped(frame.at_its_best)
    found = one_blur()
    is_sure, is_blurred = not found.leaves_alone and found.doubt < 1, traits.blurred > _MUCH_BLURRED
    is_shaken = _is_path(found) or (found.is_unexplained and not is_blurred)
    if traits.moved > 0.5 and (is_shaken or is_blurred):
        return _shaken(Jury(frame, found.curve), found, is_blurred)
    if not is_blurred or (is_sure and traits.uniform > _UNIFORM and traits.blurred > _MOSTLY_BLURRED):
        return found
    is_credible = is_sure and (traits.moved > _SOME_MOVED or not _is_path(found))
    if is_credible and Jury(frame, found.curve).trial(found.spec).convinces:
        return found
    return _before(_mapped(frame.at_its_best), found)


def _mapped(frame: Frame) -> Finding:
    layers = frame.layers
    if not layers.labels.any():
        return Finding([NO_BLUR], float(layers.support.mean()), warnings=[_NOTHING])
    weights = frame.beliefs.structure * (layers.labels > 0)
    return _finding(
        layers.spec(frame.scale), float(np.average(layers.support, weights=weights + 1e-9)), layers.curve
    )


def _finding(spec: BlurSpec, confidence: float, curve: Curve) -> Finding:
    return Finding(
        [Candidate("field", spec, build_blur(spec).typical), NO_BLUR], float(confidence), 0.5, [], curve
    )


def _before(winner: Finding, other: Finding | None) -> Finding:
    if other is None or winner is other or winner.leaves_alone:
        return other or winner
    return replace(winner, candidates=[winner.candidates[0], *other.candidates])


def _shaken(jury: Jury, found: Finding | None, is_blurred: bool) -> Finding:
    """One path, a rolling camera, or lines that differ as they please."""
    tried = jury.trial(found.spec) if found and not found.leaves_alone else None
    if found and tried and tried.convinces:
        return found
    frame, rivals, map_support = jury.frame.at_its_best if is_blurred else jury.frame, [], 0.0
    if is_blurred and not (mapped := _mapped(frame)).leaves_alone:
        rivals.append((jury.trial(mapped.spec).gain - _LEAD, mapped))
        map_support = frame.support_for(build_blur(mapped.spec))
    # The critic sees a linear restoration, and so underrates a map, whose errors the prior was trained on.
    is_well_mapped = map_support > _WELL_MAPPED and Traits.of(frame).bent < _FEW_BENT
    if found and (not rivals or (tried and tried.holds) or (_is_path(found) and not is_well_mapped)):
        rivals.append((tried.gain if tried else 0.0, found))
    if frame.part is None and not is_well_mapped:
        roll = find_roll(Shake(jury.view, jury.curve), _ROLL_ROOM)
        if frame.support_for(build_blur(spec := roll.spec(jury.scale))) >= _CREDIBLE * map_support:
            tried, most = jury.trial(spec), np.interp(frame.place.noise, *_SUPPORT_BY_NOISE)
            support = np.interp(tried.gains(roll.counts), *_SUPPORT_BY_GAIN).clip(max=most)
            rolled = _finding(roll.spec(jury.scale, support), support.mean(), jury.curve)
            rivals.append((tried.gain - _LEAD, rolled))
    return _before(max(rivals, key=lambda each: each[0])[1], found) if rivals else _mapped(frame)


def _is_path(found: Finding) -> bool:
    return found.spec.family in ("psf", "motion")

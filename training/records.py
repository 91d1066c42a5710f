"""Run the estimator on a case, and record what it saw and how well it did."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from deblur_cli.analysis.blind import judge
from deblur_cli.analysis.blind.finding import hold_contest
from deblur_cli.analysis.blind.places import telling_places
from deblur_cli.analysis.survey import Survey
from deblur_cli.base.types import Array
from deblur_cli.engine.analyse import analyse
from deblur_cli.engine.analysis import Inputs
from deblur_cli.engine.decide import decide
from deblur_cli.engine.render import render
from deblur_cli.image.planes import planes_of
from deblur_cli.image.tone import Curve
from deblur_cli.operators.bases import Fourier
from deblur_cli.psf import kernels
from deblur_cli.settings.options import Settings
from training.cases import Case
from training.rivals import offset

_BASIS = Fourier((192, 192), np.float32)


@dataclass(frozen=True)
class Record:
    kind: str
    true: Array
    found: Array
    """Moved to where it lies best on the true kernel."""
    is_path: bool
    curves: tuple[Curve, Curve]
    """The true one, and the one found."""
    ranking_signs: Array
    errors: Array
    """In dB, for each row of the ranking."""
    verdict_signs: Array
    gain: float
    """In dB, of the restoration under the best blur, whatever the verdict."""
    seconds: float


def record(case: Case) -> Record:
    began, planes, settings = time.process_time(), planes_of(case.source), Settings()
    contest = hold_contest(settings, telling_places(settings, planes, 255, Survey(planes, 255).ceiling), True)
    best, entries, seconds = contest.candidates()[0], contest.entries, time.process_time() - began
    settings = replace(settings, blur=best.spec, doubt=0.7 if case.source.lossy else 0.5).under(
        entries[0].curve
    )
    analysis = analyse(Inputs((case.source,)), settings)
    restored = np.asarray(render(analysis, decide(analysis, settings)).image.pixels) / 255
    restored = restored if restored.ndim == 2 else np.moveaxis(restored, 2, 0)
    true, shift = _BASIS.response(case.kernel), _offset(best.kernel, case.kernel)
    before = _error(case.shot.data, _offset(np.ones((1, 1)), case.kernel), case)
    factor = contest.bench.factor
    kernels_found = (kernels.zoomed(each.kernel, factor) if factor > 1 else each.kernel for each in entries)
    return Record(
        case.kind,
        case.kernel,
        kernels.shifted(best.kernel, -shift),
        best.label == "shake",
        (case.shot.curve, entries[0].curve),
        judge.ranking_signs(entries),
        np.array([_wiener_error(each, true, case) for each in kernels_found]),
        contest.signs(),
        before - _error(restored, shift, case),
        seconds,
    )


def _offset(kernel: Array, true: Array) -> Array:
    return offset(_BASIS, _BASIS.response(kernel), _BASIS.response(true))


def _error(image: Array, shift: Array, case: Case) -> float:
    """Where only a subject is blurred, the rest has not moved."""
    shift = 0 * shift if case.kind == "subject" else shift
    planes = image.reshape(-1, *image.shape[-2:])
    moved = np.array([ndimage.shift(plane, shift, mode="nearest") for plane in planes]).reshape(image.shape)
    return 10 * float(np.log10(np.mean((moved - case.shot.sharp)[..., 16:-16, 16:-16] ** 2) + 255**-2))


def _wiener_error(kernel: Array, true: Array, case: Case) -> float:
    """What a Wiener filter under this kernel leaves of a typical scene."""
    response = _BASIS.response(kernels.shifted(kernel, -_offset(kernel, case.kernel)))
    noise = (case.shot.noise / case.shot.data.std()) ** 2 + 0.001
    gain = response.conj() / (abs(response) ** 2 + noise * _BASIS.laplacian)
    error = abs(gain * true - 1) ** 2 / (_BASIS.laplacian + 0.003) + 0.3 * noise * abs(gain) ** 2
    return 10 * float(np.log10(error.mean() + 0.02))

"""The four public functions and their result. Their keywords are the command line's options."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deblur_cli.api.arrays import per_pixel_of, psf_array, source_of, with_layout
from deblur_cli.base.errors import SettingsError
from deblur_cli.base.parallel import Workers, usable_cores
from deblur_cli.base.parsers import integer
from deblur_cli.base.types import Array
from deblur_cli.engine.analyse import analyse
from deblur_cli.engine.analysis import Analysis, Inputs
from deblur_cli.engine.comparison import Comparison
from deblur_cli.engine.conflicts import reconcile
from deblur_cli.engine.decisions.blurs import analysed_blur
from deblur_cli.engine.describe import describe_pages, describe_simulation, is_left_alone
from deblur_cli.engine.pipeline import Restored, estimate_pages, restore_pages
from deblur_cli.engine.render import Context
from deblur_cli.engine.report import Failure
from deblur_cli.engine.selection import several_methods, single_method
from deblur_cli.settings.options import Layer, combine, parse_layer


@dataclass(frozen=True)
class Result:
    """What each of the four functions returns.

    Attributes
    ----------
    image : ndarray or None
        The restored picture, or the blurred one of `simulate`. None for `estimate`, and for a method of
        `compare` that failed.
    psf : ndarray or None
        The point-spread function (PSF), which sums to 1 and can be passed back as ``psf=``. Of a blur that
        was mapped across the frame, it is the PSF that covers the most.
    report : dict
        The keys of the command's JSON report. Passing its ``"settings"`` as keywords repeats the run.
    degraded : ndarray or None
        With ``simulate=True``, the blurred and noisy picture that was restored.
    """

    image: Array | None
    psf: Array | None
    report: dict[str, Any]
    degraded: Array | None = None


def restore(image: Any, **options: Any) -> Result:
    """Deconvolve an image, estimating whatever of its blur and noise is not given.

    Parameters
    ----------
    image : array_like
        Real numbers, as (rows, columns), (rows, columns, 3 or 4), or any layout that `axes` names. NaN and
        masked pixels are left out of the fit. With ``frames=True``, a list of such arrays of one scene.
    blur : str or dict, default "auto"
        A spec in pixels and degrees, such as ``"defocus:radius=3"`` or ``"motion:length=15,angle=30"``.
        A family's name alone, or ``"auto"``, estimates the blur by blind deconvolution.
    psf : array_like, optional
        The point-spread function instead of `blur`, centred at ``(rows // 2, columns // 2)``.
    noise : float or str, default "auto"
        The standard deviation in the image's units, or a spec such as ``"1%"`` or ``"poisson:gain=2"``.
    method : str, default "auto"
        A name that ``deblur methods`` lists. Float arrays count as measurements, and get a classical method.
    strength : float, default 1
        Scales the automatic regularisation: above 1 is sharper, below 1 smoother.
    lambda_ : float or {"auto", "best"}, default "auto"
        The regularisation weight, on the method's own scale. ``"best"`` needs a `reference`.
    axes : str, optional
        One letter of ``"TCZYXS"`` for each axis, where S is colour.
    reference : array_like, optional
        The sharp image, for the PSNR and SSIM in the report.
    mask, only : array_like, optional
        Of shape (rows, columns): non-zero at dead pixels, and where to restore. `only` may also be a box,
        (x, y, width, height).
    bounds : tuple or str, default "auto"
        Limits (low, high) on the result, each a number or an array like the image.
    target : array_like, optional
        The d of a quadratic method's penalty ‖Bx − d‖².
    jobs : int, optional
        How many threads to use; by default, one for each usable core.
    **options
        Any other config key of ``deblur restore``, such as `amount`, `boundary` or `depth`.

    Returns
    -------
    Result
        Its image has the input's shape, and its dtype unless `depth` is given.

    Raises
    ------
    DeblurError
        If the image or an option cannot be used. It is a `ValueError`.

    See Also
    --------
    estimate : Find the blur without restoring.
    compare : Run several methods on one image.

    Examples
    --------
    >>> from skimage import data
    >>> from deblur_cli import restore, simulate
    >>> sharp = data.camera()[100:228, 180:308]
    >>> blurred = simulate(sharp, blur="defocus:radius=3", noise="1%").image
    >>> result = restore(blurred, blur="defocus:radius=3", reference=sharp)
    >>> result.image.shape, result.image.dtype.name
    ((128, 128), 'uint8')
    >>> result.report["psnr"] > result.report["psnr_input"] + 3
    True
    """
    call = _Call(image, options, one_method=True)
    settings = single_method([], call.flags)
    whole = restore_pages(call.inputs, settings, call.context)
    leading = min(whole.pages, key=lambda page: is_left_alone(page.report))
    report = describe_pages([page.report for page in whole.pages], settings)
    return _result(whole.analysis, Restored(replace(leading.outcome, image=whole.image), report))


def simulate(image: Any, **options: Any) -> Result:
    """Convolve a sharp image with a point-spread function, and add noise.

    Parameters
    ----------
    image : array_like
        The sharp image, laid out as for `restore`.
    blur : str or dict, default "defocus:radius=3"
        A spec in pixels and degrees.
    psf : array_like, optional
        The point-spread function instead of `blur`.
    noise : float or str, default "1%"
        The standard deviation in the image's units, or a spec such as ``"40dB"`` or ``"poisson:gain=2"``.
    seed : int, default 0
        The seed of the noise.
    quantize : bool, default True
        Whether to round and clip the result to the image's dtype.
    **options
        `axes`, or any other config key of ``deblur simulate``, such as `boundary` or `light`.

    Returns
    -------
    Result
        Its image is the blurred one, of the input's shape.

    Raises
    ------
    DeblurError
        If the image or an option cannot be used.

    Examples
    --------
    >>> import numpy as np
    >>> from deblur_cli import simulate
    >>> point = np.pad([[90.0]], 8)
    >>> simulate(point, blur="box:size=3", noise=0).image[8, 6:11].round().astype(int)
    array([ 0, 10, 10, 10,  0])
    """
    call = _Call(image, options)
    settings = combine(call.flags).for_simulating()
    analysis = analyse(Inputs(call.inputs.frames[:1]), settings)
    report = describe_simulation(analysis, settings).to_json()
    return Result(np.asarray(analysis.observed[0].pixels), psf_array(analysed_blur(analysis)), report)


def estimate(image: Any, **options: Any) -> Result:
    """Estimate an image's point-spread function and noise from the image alone.

    Parameters
    ----------
    image : array_like
        The blurred image, laid out as for `restore`.
    blur : str, default "auto"
        What to look for: a family such as ``"motion"``, ``"shake"`` for a non-parametric kernel,
        ``"stars"``, or ``"auto"`` for the best of all.
    region : tuple of int, optional
        The box (x, y, width, height) to estimate in.
    vary : {"auto", "yes", "no"}, default "auto"
        Whether the blur may be spatially varying.
    **options
        `axes`, `mask` and `only` as for `restore`, or any other config key of ``deblur estimate``.

    Returns
    -------
    Result
        It has no image. Its ``psf``, or ``report["blur"]``, can be passed to `restore`. The report also has
        ``"verdict"``, ``"confidence"``, ``"noise"`` in the image's units, and ``"blur_size"``, the PSF's RMS
        radius in pixels.

    Raises
    ------
    DeblurError
        If the image or an option cannot be used.

    Examples
    --------
    >>> from skimage import data
    >>> from deblur_cli import estimate, simulate
    >>> blurred = simulate(data.camera()[100:228, 180:308], blur="defocus:radius=3").image
    >>> estimate(blurred, blur="defocus", vary="no").report["blur_name"]
    'out of focus, about 6 px'
    """
    call = _Call(image, options)
    settings = combine(call.flags).for_estimating()
    analysis, report = estimate_pages([Inputs(call.inputs.frames[:1], only=call.inputs.only)], settings)
    return Result(None, psf_array(analysed_blur(analysis)), report.to_json())


def compare(image: Any, **options: Any) -> list[Result]:
    """Deconvolve one image by several methods, under the same blur and noise.

    Parameters
    ----------
    image : array_like
        The image, laid out as for `restore`. If it looks sharp and no blur is given, it is blurred first.
    methods : str or list, optional
        Names as in ``"wiener,tv"``, ``"all"``, or dicts that give a ``"method"`` its own settings.
    simulate : bool, default False
        Whether to blur the image first, and score each result against it.
    draws : int, default 1
        How many draws of simulated noise to average the scores over.
    **options
        Any other keyword of `restore`.

    Returns
    -------
    list of Result
        One for each method, in order. One that failed has no image, and ``"error"`` in its report.

    Raises
    ------
    DeblurError
        If the image or an option suits no method.

    Examples
    --------
    >>> from skimage import data
    >>> from deblur_cli import compare
    >>> results = compare(data.camera()[100:228, 180:308], simulate=True, methods="wiener,tv")
    >>> [(each.report["method"], each.report["isnr"] > 2) for each in results]
    [('wiener', True), ('tv', True)]
    """
    call = _Call(image, options)
    choices = several_methods([], call.flags)
    comparison = Comparison.of(call.inputs, combine(call.flags))
    return [_result(comparison.draws[0], row) for row in comparison.rows(choices, call.context)]


class _Call:
    """A call's keywords, sorted into inputs and settings."""

    def __init__(self, image: Any, options: dict[str, Any], one_method: bool = False) -> None:
        axes, mask, reference, jobs, target = (
            options.pop(name, None) for name in ("axes", "mask", "reference", "jobs", "target")
        )
        if any(map(str.isdigit, str(axes))):
            raise SettingsError("axes: the API takes one letter for each axis; reshape the array to part one")
        only = np.asarray(options.pop("only")) != 0 if np.ndim(options.get("only", ())) > 1 else None
        bounds = options.get("bounds")
        if isinstance(bounds, Sequence) and len(bounds) == 2 and any(np.ndim(end) for end in bounds):
            options["bounds"] = "none"
        else:
            bounds = None
        self.flags: Layer = parse_layer(options)
        settings = combine(self.flags)
        if any(leaf.path for leaf in settings.blur.leaves()):
            raise SettingsError("psf: the API reads no files; pass the PSF as an array")
        if isinstance(settings.only, str):
            raise SettingsError("only: the API reads no files; pass a box, or the mask as an array")
        self.flags["blur"] = settings.blur.with_leaves(with_layout)
        # Only a report's settings name the program, and they are as good as a stored config.
        if "program" in options:
            (self.flags,), _ = reconcile([self.flags], {}, one_method)
        else:
            reconcile([], self.flags | ({} if reference is None else {"reference": "array"}), one_method)
        several = settings.frames and not settings.simulate
        frames = tuple(source_of(each, axes, mask) for each in (image if several else [image]))
        sharp = None if reference is None else source_of(reference, axes)
        self.inputs = Inputs(frames, sharp, per_pixel_of(bounds, target, frames[0]), only)
        self.context = Context(Workers(usable_cores() if jobs is None else integer(1, 4096)(jobs)))


def _result(analysis: Analysis, row: Restored | Failure) -> Result:
    if isinstance(row, Failure):
        return Result(None, None, row.to_json())
    degraded = None
    if row.report.simulated:
        frames = [np.asarray(source.pixels) for source in analysis.observed]
        degraded = frames[0] if len(frames) == 1 else np.stack(frames)
    return Result(
        np.asarray(row.outcome.image.pixels), psf_array(row.outcome.plan.blur), row.report.to_json(), degraded
    )

"""Fluorescence stacks with a camera's offset, and nothing given but the PSF."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.signal import fftconvolve

from deblur_cli import restore
from tests.scenes import beads_and_fibres, widefield

OFFSET, SHAPE = 100, (28, 68, 68)
KERNEL = widefield()
INSIDE = tuple(slice(size // 2, -(size // 2)) for size in KERNEL.shape)


def recorded(scene, peak):
    blurred = fftconvolve(scene, KERNEL, "valid").clip(0)
    rng, scale = np.random.default_rng(0), peak / blurred.max()
    data = rng.poisson(blurred * scale) + rng.normal(OFFSET, 1.5, blurred.shape)
    return data.round().astype(np.uint16), scene[INSIDE] * scale


def error(image, truth):
    return 10 * np.log10(np.mean((image - truth) ** 2.0))


def best_richardson_lucy(data, truth):
    """The textbook's, told the offset and stopped by the truth."""
    counts, back = (data - (OFFSET - 2.25)).clip(0), KERNEL[::-1, ::-1, ::-1]
    seen, x, errors = fftconvolve(np.ones(data.shape), back).clip(1e-4), np.full(SHAPE, counts.mean()), []
    while len(errors) < 80 and errors[-2:] == sorted(errors[-2:], reverse=True):
        x = x * fftconvolve(counts / (fftconvolve(x, KERNEL, "valid") + 2.25), back).clip(0) / seen
        errors.append(error(x[INSIDE], truth))
    return min(errors)


def texture(width):
    noise = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=SHAPE), width, mode="wrap")
    return noise / noise.std()


SCENES = {
    "fibres": lambda: beads_and_fibres(SHAPE) - 5,
    "nuclei": lambda: ndimage.gaussian_filter((texture((4, 8, 8)) > 0.3) * np.exp(0.3 * texture(1.5)), 0.8),
    "smooth": lambda: np.exp(0.5 * texture((3, 6, 6))),
}


@pytest.mark.parametrize(
    ("scene", "peak"), [("fibres", 1000), ("nuclei", 1000), ("nuclei", 40), ("smooth", 40)]
)
def test_the_default_beats_richardson_lucy_at_its_best(scene, peak):
    data, truth = recorded(SCENES[scene](), peak)
    result = restore(data, psf=KERNEL, axes="ZYX", depth="float")
    assert (result.report["method"], result.report["warnings"]) == ("rl-tv", [])
    assert error(result.image - OFFSET, truth) < best_richardson_lucy(data, truth)


@pytest.mark.parametrize("method", ["rl", "rl-tv"])
def test_haze_is_not_taken_for_the_camera_s_offset(method):
    crowd = ndimage.gaussian_filter(1.0 * (np.random.default_rng(2).random(SHAPE) < 0.004), 0.9)
    data, _ = recorded(crowd, 2000)
    assert np.quantile(data, 0.01) > OFFSET + 100
    assert restore(data, psf=KERNEL, axes="ZYX", method=method, depth="float").image.min() < OFFSET + 25


def test_a_wrong_psf_ends_soon_and_leaves_no_speckle():
    data, truth = recorded(SCENES["nuclei"](), 300)
    result = restore(data, blur="gaussian:sigma=2.5,sigma-z=3", axes="ZYX", depth="float")
    assert result.report["iterations"] < 30
    assert error(result.image - OFFSET, truth) < error(data - float(OFFSET), truth)

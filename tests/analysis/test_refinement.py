import numpy as np
import pytest
from scipy import ndimage

from deblur_cli.analysis.blind.kernel_fit import KernelFit
from deblur_cli.analysis.blind.multiscale import Multiscale
from deblur_cli.analysis.blind.patches import GreyPatch
from deblur_cli.analysis.blind.refinement import refine_psf
from deblur_cli.image.tone import IDENTITY
from deblur_cli.operators.bases import Fourier
from deblur_cli.psf import kernels
from tests.scenes import hook, observe, photo

TRUE = hook(2.5)


def view_of(pixels):
    return GreyPatch.of(pixels[None] / np.float32(255), IDENTITY, 2 / 255)


@pytest.fixture(scope="module")
def shake():
    return Multiscale(view_of(observe(photo(260), TRUE, 2)[0]), IDENTITY)


def test_the_sharp_picture_gives_the_true_kernel():
    sharp = np.random.default_rng(0).random((64, 64), np.float32)
    true = kernels.crop_or_pad(hook(1), (11, 11))
    start = np.full(true.shape, 1 / true.size, np.float32)
    residual = ndimage.convolve(sharp, true - start, mode="wrap")
    fit = KernelFit(Fourier(sharp.shape, np.float32), sharp, residual, true.shape)
    np.testing.assert_allclose(fit.solve(start, 1e-6), true, atol=0.02 * true.max())


@pytest.mark.parametrize(
    "spoiled",
    [
        ndimage.gaussian_filter(np.pad(TRUE, 4), 1.2),
        TRUE * np.linspace(0.05, 1, TRUE.shape[1]) ** 2,
        TRUE + (np.random.default_rng(0).random(TRUE.shape) < 0.05) * TRUE.max() / 2,
    ],
    ids=["thick", "faint end", "specks"],
)
def test_refinement_mends_a_spoiled_kernel(shake, spoiled):
    kernel = refine_psf(shake, spoiled / spoiled.sum(), 3)
    assert 1 - kernels.correlation(kernel, TRUE) < (1 - kernels.correlation(spoiled, TRUE)) / 2


def test_refinement_keeps_the_true_kernel(shake):
    assert kernels.correlation(refine_psf(shake, TRUE, 1), TRUE) > 0.96

import numpy as np
import pytest
from scipy import ndimage

from deblur_cli.analysis.blind.critic import Critic
from deblur_cli.analysis.blind.kernel_fit import Match
from deblur_cli.analysis.blind.polish import polished
from deblur_cli.analysis.blind.shake import Shake
from deblur_cli.analysis.blind.view import View
from deblur_cli.image.tone import STRAIGHT
from deblur_cli.operators.bases import Fourier
from deblur_cli.psf import families, kernels
from tests.scenes import hook, observe, photo

TRUE = hook(2.5)


def view_of(pixels):
    return View.of(pixels[None] / np.float32(255), STRAIGHT, 2 / 255)


@pytest.fixture(scope="module")
def shake():
    return Shake(view_of(observe(photo(260), TRUE, 2)[0]), STRAIGHT)


def test_the_sharp_picture_gives_the_true_kernel():
    sharp = np.random.default_rng(0).random((64, 64), np.float32)
    true = kernels.resized(hook(1), (11, 11))
    start = np.full(true.shape, 1 / true.size, np.float32)
    residual = ndimage.convolve(sharp, true - start, mode="wrap")
    match = Match(Fourier(sharp.shape, np.float32), sharp, residual, true.shape)
    np.testing.assert_allclose(match.fitted(start, 1e-6), true, atol=0.02 * true.max())


@pytest.mark.parametrize(
    "spoiled",
    [
        ndimage.gaussian_filter(np.pad(TRUE, 4), 1.2),
        TRUE * np.linspace(0.05, 1, TRUE.shape[1]) ** 2,
        TRUE + (np.random.default_rng(0).random(TRUE.shape) < 0.05) * TRUE.max() / 2,
    ],
    ids=["thick", "faint end", "specks"],
)
def test_polishing_mends_a_spoiled_kernel(shake, spoiled):
    kernel, _ = polished(shake, spoiled / spoiled.sum(), 3)
    assert 1 - kernels.likeness(kernel, TRUE) < (1 - kernels.likeness(spoiled, TRUE)) / 2


def test_polishing_keeps_the_true_kernel_and_distrusts_a_wrong_one(shake):
    kept, little = polished(shake, TRUE, 1)
    _, much = polished(shake, np.flip(TRUE), 1)
    assert kernels.likeness(kept, TRUE) > 0.96
    assert much > 2 * little


def test_the_critic_sees_where_a_kernel_helps_and_where_it_harms():
    disk = families.defocus(4)
    blurred, sharp = observe(photo(200), disk, 2)
    critic = Critic([view_of(np.hstack([blurred, sharp]))])
    before, after = (
        np.array([side.mean() for side in np.array_split(opinion.errors[0], 3, axis=1)[::2]])
        for opinion in (critic.untouched, critic.opinion(disk, STRAIGHT))
    )
    left, right = 10 * np.log10(after / before)
    assert left < -1 and right > 1
    wide, narrow = np.array_split(critic.untouched.spreads[0], 2, axis=1)
    assert wide.mean() > narrow.mean() + 0.5

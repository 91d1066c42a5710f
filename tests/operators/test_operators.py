import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.signal import convolve

from deblur_cli.operators.bases import Cosine, Fourier
from deblur_cli.operators.gradient import gradient, gradient_adjoint
from deblur_cli.operators.layout import Layout
from deblur_cli.psf import families, kernels
from deblur_cli.psf.blur import Blur
from deblur_cli.settings.options import BOUNDARIES

MODES = {"reflect": "reflect", "periodic": "wrap", "zero": "constant"}
SIDES = st.integers(1, 9)


def blur_of(kernel):
    return Blur.uniform(kernels.trim(kernel, kernel.ndim))


@given(
    st.sampled_from(BOUNDARIES),
    st.lists(st.tuples(SIDES, SIDES), min_size=2, max_size=3),
    st.integers(1, 2),
    st.integers(1, 2),
)
def test_adjoint_identity(boundary, sizes, cells, frames):
    rng, (shape, reach) = np.random.default_rng(0), zip(*sizes, strict=True)
    blurs = [Blur(kernels.trim(rng.random((cells, cells, 2, *reach)), len(reach))) for _ in range(frames)]
    layout = Layout.of(shape, blurs[0].shape, boundary)
    operator = layout.operator(blurs, [0.6, 0.8][:frames], float)
    x = rng.normal(size=(2, *layout.grid))
    y = rng.normal(size=operator.forward(x).shape)
    assert np.vdot(operator.forward(x), y) == pytest.approx(
        np.vdot(x, operator.adjoint(y)), rel=1e-9, abs=1e-9
    )


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize(
    "kernel", [np.random.default_rng(1).random(size) for size in ((5, 3), (4, 6))] + [families.defocus(2)]
)
def test_forward_is_scipys_convolution(boundary, kernel):
    x = np.random.default_rng(0).random((11, 14))
    blur = blur_of(kernel)
    ours = Layout.of(x.shape, blur.shape, boundary).operator([blur], [1], float).forward(x[None])[0]
    np.testing.assert_allclose(ours, ndimage.convolve(x, kernel, mode=MODES[boundary]), atol=1e-12)


def test_unknown_border_sees_only_the_valid_convolution():
    rng = np.random.default_rng(0)
    kernel, layout = rng.random((5, 7)), Layout.of((10, 12), (5, 7), "unknown")
    scene = rng.random(layout.grid)
    ours = layout.crop(layout.operator([blur_of(kernel)], [1], float).forward(scene[None]))[0]
    top, left = layout.before
    np.testing.assert_allclose(
        ours, convolve(scene[top - 2 : top + 12, left - 3 : left + 15], kernel, "valid")
    )


def test_each_region_has_its_own_kernel():
    x, cells = np.random.default_rng(0).random((12, 16)), [families.gaussian(s, size=7) for s in (0.7, 2)]
    blur = Blur(np.array(cells)[None, :, None], "regions")
    ours = Layout.of(x.shape, blur.shape, "zero").operator([blur], [1], float).forward(x[None])[0]
    left, right = (ndimage.convolve(x, cell, mode="constant") for cell in cells)
    np.testing.assert_allclose(ours, np.hstack([left[:, :8], right[:, 8:]]), atol=1e-12)


def test_light_is_spread_by_the_kernel_of_its_source():
    rng, cells = np.random.default_rng(0), [families.gaussian(s, size=7) for s in (0.7, 2)]
    (x, y), blur = rng.random((2, 1, 12, 16)), Blur(np.array(cells)[None, :, None], "sources")
    operator, right = (
        Layout.of((12, 16), blur.shape, "zero").operator([blur], [1], float),
        (np.arange(16) + 0.5) / 16,
    )
    parts = (
        ndimage.convolve(w * x[0], cell, mode="constant")
        for w, cell in zip((1 - right, right), cells, strict=True)
    )
    np.testing.assert_allclose(operator.forward(x)[0], sum(parts), atol=1e-12)
    assert np.vdot(operator.forward(x), y) == pytest.approx(np.vdot(x, operator.adjoint(y)))


@given(st.sampled_from([Fourier, Cosine]), st.lists(SIDES, min_size=1, max_size=3))
def test_gradient_has_its_adjoint_and_its_eigenvalues(kind, shape):
    rng, basis = np.random.default_rng(0), kind(shape)
    x, y = rng.normal(size=(2, *shape)), rng.normal(size=(len(shape), 2, *shape))
    assert np.vdot(gradient(x, basis), y) == pytest.approx(np.vdot(x, gradient_adjoint(y, basis)), abs=1e-9)
    laplacian = gradient_adjoint(gradient(x, basis), basis)
    np.testing.assert_allclose(laplacian, basis.filter(x, basis.laplacian), atol=1e-10)

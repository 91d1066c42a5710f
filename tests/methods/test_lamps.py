"""Lamps grown on windows come out as they do on the whole tile."""

import numpy as np
import pytest

from deblur_cli.methods.parts import saturation
from deblur_cli.methods.problem import DataTerm, Problem
from deblur_cli.operators.layout import Layout
from deblur_cli.psf import families
from deblur_cli.psf.blur import Blur
from tests.scenes import photo


@pytest.mark.parametrize("corner", [(100, 120), (0, 250)], ids=["inside", "across the ends"])
def test_a_window_grows_the_same_lamp(corner, monkeypatch):
    kernel, lamp = families.motion(9, 30), np.zeros((1, 256, 256), np.float32)
    lamp[:, :10, :10] = 6
    lamp = np.roll(lamp, corner, (1, 2))
    operator = Layout.of((256, 256), kernel.shape, "periodic").operator(
        [Blur.uniform(kernel)], [1], np.float32
    )
    light = operator.forward(photo(256) / np.float32(600) + lamp)
    problem = Problem(operator, DataTerm(light.clip(0, 1), clipped=light >= 1), noise=0.01, lower=0)
    hidden = operator.adjoint(np.float32(light >= 1)) > 0.65
    assert list(saturation._windows(problem, hidden))
    local = saturation._recover(problem, hidden, 1)
    monkeypatch.setattr(saturation, "_windows", lambda *_: [])
    whole = saturation._recover(problem, hidden, 1)
    assert whole.max() > 3
    np.testing.assert_allclose(local[light > 0.6], whole[light > 0.6], rtol=0.05, atol=0.06)

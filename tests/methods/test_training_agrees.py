"""The learned method feeds and reads its networks as their training did. Needs PyTorch."""

import numpy as np
import pytest

from deblur_cli.methods import learned
from deblur_cli.methods.parts import stages
from deblur_cli.methods.parts.data_term import DataTerm
from deblur_cli.methods.parts.normal import linear_estimate
from deblur_cli.methods.parts.unrolled import conditions, first_penalty
from deblur_cli.methods.problem import Problem
from deblur_cli.operators.layout import Layout
from deblur_cli.psf import families
from deblur_cli.psf.blur import Blur
from tests.scenes import photo

torch = pytest.importorskip("torch")


@pytest.mark.parametrize("name", ["camera", "coffee"])
def test_the_stages_agree(name, monkeypatch):
    from training.network import Unrolled

    torch.manual_seed(0)
    network, kernel, noise, doubt = Unrolled().requires_grad_(False), families.motion(5, 30), 0.02, 0.2

    def run_network(name, **inputs):
        part = network.settings if name == "schedule" else network.stages[int(name[-1])]
        return [each.numpy() for each in part(*map(torch.tensor, inputs.values()))]

    for module in (learned, stages):
        monkeypatch.setattr(module, "run_network", run_network)
    operator = Layout.of((48, 48), kernel.shape, "periodic").operator([Blur.uniform(kernel)], [1], np.float32)
    data = operator.forward(np.moveaxis(np.atleast_3d(photo(48, name)), -1, 0) / np.float32(255))
    problem = Problem(operator, DataTerm(data), noise=noise * len(data) ** 0.5, doubt=doubt)
    batch = {
        "data": data,
        "start": linear_estimate(problem, first_penalty(operator.basis, noise, doubt)).astype(np.float32),
        "clipped": np.zeros(data.shape, bool),
        "seen": np.ones((48, 48), np.float32),
        "response": operator.basis.response(kernel),
        "conditions": conditions(noise, operator.power, doubt),
        "curve": np.float32([1, 0]),
    }
    theirs = network({key: torch.tensor(value[None]) for key, value in batch.items()})
    # The method levels its last stage, which training does not.
    for ours, expected in zip(learned.solve(problem, learned.Options()), theirs[:-1], strict=False):
        np.testing.assert_allclose(ours.x, expected[0], atol=2e-4)

"""The learned method feeds and reads its networks as their training did. Needs PyTorch."""

import numpy as np
import pytest

from deblur_cli.base import networks
from deblur_cli.image.tone import TYPICAL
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


@pytest.mark.parametrize("curve", [None, TYPICAL])
@pytest.mark.parametrize("name", ["camera", "coffee"])
def test_the_stages_agree(name, curve, monkeypatch):
    from training.network import Unrolled

    torch.manual_seed(0)
    network, kernel, noise, doubt = Unrolled().requires_grad_(False), families.motion(5, 30), 0.02, 0.5

    def run_network(name, **inputs):
        part = network.settings if name == "schedule" else network.stages[int(name[-1])]
        return [each.numpy() for each in part(*map(torch.tensor, inputs.values()))]

    for module in (learned, stages):
        monkeypatch.setattr(module, "run_network", run_network)
    operator = Layout.of((48, 48), kernel.shape, "periodic").operator([Blur.uniform(kernel)], [1], np.float32)
    data = operator.forward(np.moveaxis(np.atleast_3d(photo(48, name)), -1, 0) / np.float32(255))
    problem = Problem(operator, DataTerm(data), noise=noise * len(data) ** 0.5, doubt=doubt, curve=curve)
    noise = float(np.hypot(noise, doubt**2 / 255))
    batch = {
        "data": data,
        "start": linear_estimate(problem, first_penalty(operator.basis, noise, doubt)).astype(np.float32),
        "clipped": np.zeros(data.shape, bool),
        "seen": np.ones((48, 48), np.float32),
        "response": operator.basis.response(kernel),
        "conditions": conditions(noise, operator.power, doubt),
        "curve": np.float32([TYPICAL.gamma, TYPICAL.shoulder]),
    }
    theirs = network({key: torch.tensor(value[None]) for key, value in batch.items()}, linear=bool(curve))
    # The method levels its last stage, which training does not.
    for ours, expected in zip(learned.solve(problem, learned.Options()), theirs[:-1], strict=False):
        np.testing.assert_allclose(
            curve.to_stored(ours.x) if curve else ours.x, expected[0].clip(-0.1), atol=2e-4
        )


def test_the_exported_graphs_round_as_training_does(tmp_path, monkeypatch):
    from training.integer_graph import stage_models
    from training.integers import calibrated
    from training.network import Unrolled

    def answers(network, planes):
        found, features = [], []
        for stage in network.stages:
            answer, *features = stage(planes, *features)
            found.append(answer.detach().numpy())
        return found

    torch.manual_seed(0)
    network, planes = Unrolled(), torch.randn(4, 24, 16, 24)
    rounded = calibrated(network, lambda each: answers(each, planes))
    for number, model in enumerate(stage_models(list(rounded.stages))):
        (tmp_path / f"trial{number}.onnx").write_bytes(model.SerializeToString())
    monkeypatch.setattr(networks, "WEIGHTS", tmp_path)
    features = {}
    for number, (exact, trained) in enumerate(
        zip(answers(network, planes), answers(rounded, planes), strict=True)
    ):
        answer, *handed = networks.run_network(f"trial{number}", planes=planes.numpy(), **features)
        features = dict(zip(("fine", "middle"), handed, strict=False))
        assert np.std(trained - exact) < 0.06 * exact.std()
        assert np.std(answer - trained) < 0.5 * np.std(trained - exact)


@pytest.mark.parametrize("stage", range(4))
def test_no_weight_can_saturate_a_processor_without_vnni(stage):
    onnx = pytest.importorskip("onnx")
    tensors = onnx.load(networks.WEIGHTS / f"stage{stage}.onnx").graph.initializer
    weights = [onnx.numpy_helper.to_array(each).astype(int) for each in tensors if len(each.dims) == 4]
    assert 2 * 255 * max(abs(each).max() for each in weights) < 2**15

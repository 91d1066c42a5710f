"""The learned method feeds and reads its networks as their training did. Needs PyTorch."""

import numpy as np
import pytest

from deblur_cli.base import networks
from deblur_cli.image.tone import TYPICAL
from deblur_cli.methods import learned
from deblur_cli.methods.parts import field_prior, unrolled
from deblur_cli.methods.parts.normal import linear_estimate
from deblur_cli.methods.parts.unrolled import conditions, first_penalty
from deblur_cli.methods.problem import DataTerm, Problem
from deblur_cli.operators.layout import Layout
from deblur_cli.psf import families
from deblur_cli.psf.blur import Blur
from deblur_cli.psf.build import build_blur
from deblur_cli.psf.spec import parse_blur
from tests.scenes import given_field, photo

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

    for module in (learned, unrolled):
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
            curve.to_encoded(ours.x) if curve else ours.x, expected[0].clip(-0.1), atol=2e-4
        )


@pytest.mark.parametrize("name", ["camera", "coffee"])
def test_the_stages_agree_under_a_field(name, monkeypatch):
    from training import field_prior as training
    from training.network import Unrolled

    torch.manual_seed(0)
    network = training.FieldPrior(Unrolled()).requires_grad_(False)
    for stage in network.prior.stages:
        # The added planes and the added answer begin at zero.
        stage.head.weight += 0.02 * torch.randn_like(stage.head.weight)
        stage.tail.weight += 0.002 * torch.randn_like(stage.tail.weight)

    def run_network(name, **inputs):
        part = network.prior.settings if name.endswith("schedule") else network.prior.stages[int(name[-1])]
        return [each.numpy() for each in part(*map(torch.tensor, inputs.values()))]

    for module in (field_prior, unrolled):
        monkeypatch.setattr(module, "run_network", run_network)
    cells = given_field([[0, 1, 2, 1], [2, 2, 0, 1]], "defocus:radius=2", "motion:length=5,angle=30")
    blur, noise = build_blur(parse_blur(cells)), 0.02
    pixels = np.moveaxis(np.atleast_3d(photo(192, name)), -1, 0).clip(10, 240)
    example = training.shown(pixels / np.float32(255), np.ones((1, 192, 192), bool), blur, TYPICAL, noise)
    operator = Layout.of((192, 192), blur.shape, "periodic").operator([blur], [1], np.float32)
    data, sigma = DataTerm(TYPICAL.to_linear(pixels / np.float32(255))), (noise**2 - (0.5 / 255) ** 2) ** 0.5
    problem = Problem(operator, data, noise=sigma * len(pixels) ** 0.5, curve=TYPICAL)
    for ours, theirs in zip(field_prior.solve_field(problem, operator), network([example]), strict=True):
        ours = pixels / 255 + operator.shares * (TYPICAL.to_encoded(ours.x) - pixels / 255)
        # The method clips what training leaves out of range.
        assert np.quantile(abs(ours - theirs[0].numpy().clip(-0.1)), 0.95) < 2e-4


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
        assert np.std(answer - trained) < 0.7 * np.std(trained - exact)


@pytest.mark.parametrize("stage", range(4))
def test_no_weight_can_saturate_a_processor_without_vnni(stage):
    onnx = pytest.importorskip("onnx")
    tensors = onnx.load(networks.WEIGHTS / f"stage{stage}.onnx").graph.initializer
    weights = [onnx.numpy_helper.to_array(each).astype(int) for each in tensors if len(each.dims) == 4]
    assert 2 * 255 * max(abs(each).max() for each in weights) < 2**15


def test_gradients_pass_through_a_tone_curve():
    stored = torch.linspace(-0.11, 1.2, 14, requires_grad=True)
    curve = type(TYPICAL)(torch.tensor([1.9]), torch.tensor([0.3]))
    curve.to_encoded(curve.to_linear(stored)).sum().backward()
    np.testing.assert_allclose(stored.grad, 1, atol=1e-3)

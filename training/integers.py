"""The prior's U-Nets in 8-bit arithmetic, as PyTorch can train them.

Every tensor is whole numbers times a step for each channel. The steps are calibrated, and then learned
with the weights (Esser, McKinstry, Bablani, Appuswamy and Modha, 2020).
"""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from training.network import Stage, Unrolled

# Without VNNI, x86 adds two products of a byte and a weight in 16 bits: 2 · 255 · 64 just fits.
LARGEST_WEIGHT = 64
# The answer is given twice, the second time in steps this much larger, for what the first would clip.
COARSER = 16
# Steps and gains are held as logarithms over this, so that they learn faster than the biases beside them.
_PACE = 30


class Counts(NamedTuple):
    """A tensor, as multiples of each channel's step. `whole` may also be its name in an ONNX graph."""

    whole: Any
    step: Tensor


def wired(
    stage: Stage, layer: Callable[..., Any], planes: Any, fine: Any, middle: Any
) -> tuple[Any, Any, Any]:
    """`Stage.forward`, where `layer(name, x, onto)` convolves x and adds the result onto a tensor."""

    def residual(name: str, x: Any) -> Any:
        if isinstance(stage.get_submodule(name), nn.Identity):
            return x
        return layer(f"{name}.second", layer(f"{name}.first", x), x)

    fine = residual("encode", layer("head", planes, fine))
    middle = layer("down", fine, middle)
    middle = residual("middle", layer("lower.2", residual("lower.1", layer("lower.0", middle)), middle))
    fine = residual("decode", layer("up", middle, fine))
    return layer("tail", fine), fine, middle


def is_rectified(name: str) -> bool:
    """Say whether a ReLU follows the named layer."""
    return name.endswith("first")


def is_enlarged(name: str) -> bool:
    """Say whether the named layer's output is doubled in size."""
    return name in ("lower.2", "up")


def _is_summed(name: str) -> bool:
    return name not in ("planes", "tail") and not is_rectified(name)


class RoundedStage(nn.Module):
    """A sum takes one scale for each term, so all tensors of a width share their channels' `gains`."""

    def __init__(self, stage: Stage, steps: dict[str, Tensor], gains: nn.ParameterDict) -> None:
        super().__init__()
        self.stage, self.gains = stage, gains
        self.steps = nn.ParameterDict({name.replace(".", "_"): step for name, step in steps.items()})

    def step(self, name: str, width: int = 0) -> Tensor:
        """Give the quantisation step of each channel of the named tensor."""
        step = self.steps[name.replace(".", "_")]
        return (_PACE * (step + self.gains[str(width)] if _is_summed(name) else step)).exp()

    def weights(self, name: str, given: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For inputs with these steps: whole weights, whole biases, their worth, and the output's steps."""
        conv = self.stage.get_submodule(name)
        weight = conv.weight * given[:, None, None]
        worth = weight.detach().abs().amax((1, 2, 3)).clamp(min=1e-12) / LARGEST_WEIGHT
        bias = torch.zeros_like(worth) if conv.bias is None else conv.bias
        whole = _rounded(weight / worth[:, None, None, None], -LARGEST_WEIGHT - 1, LARGEST_WEIGHT + 1)
        return whole, _rounded(bias / worth, -(2**24), 2**24), worth, self.step(name, len(worth))

    def forward(self, planes: Tensor, fine: Counts | None = None, middle: Counts | None = None) -> tuple:
        """Compute what `Stage.forward` does, with every tensor rounded."""
        step = self.step("planes")
        answer, *features = wired(
            self.stage, self._layer, Counts(_rounded(planes / step[:, None, None]), step), fine, middle
        )
        return answer.whole * answer.step[:, None, None], *features

    def _layer(self, name: str, x: Counts, onto: Counts | None = None) -> Counts:
        conv = self.stage.get_submodule(name)
        weight, bias, worth, step = self.weights(name, x.step)
        factor = worth / step
        y = F.conv2d(x.whole, weight * factor[:, None, None, None], bias * factor, conv.stride, conv.padding)
        if name == "tail":
            coarse = COARSER * _rounded(y / COARSER)
            return Counts(_rounded(y) + coarse - coarse.clamp(-128, 127), step)
        y = _rounded(y, 0, 255) if is_rectified(name) else _rounded(y)
        if onto is None:
            return Counts(y, step)
        total = self.step(f"{name}+", len(step))
        y = y * (step[0] / total[0])
        y = F.interpolate(y, scale_factor=2.0) if is_enlarged(name) else y
        return Counts(_rounded(y + onto.whole * (onto.step[0] / total[0])), total)


def _rounded(x: Tensor, low: int = -128, high: int = 127) -> Tensor:
    """The gradient passes straight through the rounding."""
    x = F.hardtanh(x, low, high)
    x.data.round_()
    return x


@torch.no_grad()
def calibrated(network: Unrolled, run: Callable[[Unrolled], object]) -> Unrolled:
    """Make a copy with 8-bit stages, whose steps suit what they meet during `run`."""
    network, seen = copy.deepcopy(network), defaultdict(list)

    def watch(stage: Stage, inputs: tuple[Tensor, ...]) -> None:
        def kept(name: str, x: Tensor) -> Tensor:
            seen[stage, name].append(x.abs().amax((2, 3)))
            return x

        def layer(name: str, x: Tensor, onto: Tensor | None = None) -> Tensor:
            y = stage.get_submodule(name)(x)
            y = kept(name, y.relu() if is_rectified(name) else y)
            y = F.interpolate(y, scale_factor=2.0) if is_enlarged(name) else y
            return y if onto is None else kept(f"{name}+", y + onto)

        wired(stage, layer, kept("planes", inputs[0]), *(inputs[1:] or (None, None)))

    hooks = [stage.register_forward_pre_hook(watch) for stage in network.stages]
    run(network)
    for hook in hooks:
        hook.remove()
    steps = {}
    for (stage, name), parts in seen.items():
        largest = torch.cat(parts)
        # The share of the examples that do not clip: less where rounding hurts most.
        reach = largest.quantile(0.5 if name == "tail" else 0.9 if _is_summed(name) else 0.98, 0)
        reach = reach.clamp(min=0.1 * reach.mean() + 1e-2)
        steps[stage, name] = (reach / (255 if is_rectified(name) else 127)).log() / _PACE
    summed = {key: step for key, step in steps.items() if _is_summed(key[1])}
    gains = nn.ParameterDict()
    for width in sorted({len(step) for step in summed.values()}):
        alike = torch.stack([step - step.mean() for step in summed.values() if len(step) == width])
        gains[str(width)] = alike.mean(0)
    steps |= {key: (step - gains[str(len(step))]).quantile(0.8) for key, step in summed.items()}
    network.stages = nn.ModuleList(
        RoundedStage(stage, {name: step for (owner, name), step in steps.items() if owner is stage}, gains)
        for stage in network.stages
    )
    return network

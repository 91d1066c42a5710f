"""Write the trained networks as ONNX files, with their weights stored in half precision."""

from __future__ import annotations

import copy
import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor, nn

from deblur_cli.networks import WEIGHTS
from training.critic import Critic
from training.network import Stage, Unrolled


class _Part(nn.Module):
    def __init__(self, owner: nn.Module, call: Callable[..., Any]) -> None:
        super().__init__()
        self.owner, self.call = owner, call

    def forward(self, *inputs: Tensor) -> Any:
        return self.call(*inputs)


def export_prior(network: Unrolled) -> None:
    _export("schedule", _Part(network, network.damping), {"conditions": torch.zeros(1, 3)})
    for name, stages in (("stage", network.stages), ("chroma", network.chroma_stages)):
        inputs = {"planes": torch.zeros(1, stages[0].head.in_channels, 16, 16)}
        for number, stage in enumerate(stages):
            stage = _with_coarse_tail(stage) if name == "stage" else stage
            is_last = number == len(stages) - 1
            _export(f"{name}{number}", _Part(stage, partial(_outputs, stage, 1 if is_last else 3)), inputs)
            with torch.no_grad():
                inputs |= zip(("fine", "middle"), stage(*inputs.values())[1:], strict=True)


def _outputs(stage: Stage, count: int, *inputs: Tensor) -> tuple[Tensor, ...]:
    return stage(*inputs)[:count]


def _with_coarse_tail(stage: Stage) -> Stage:
    """The same values, as 4×4 pixels a place instead of 2×2: onnxruntime computes 16 channels anyway."""
    stage, tail = copy.deepcopy(stage), stage.tail
    stage.tail = nn.Conv2d(tail.in_channels, 16, 4, stride=2, padding=1)
    weight = torch.zeros(2, 2, 2, 2, tail.in_channels, 4, 4)
    for row, col in np.ndindex(2, 2):
        weight[row, :, col, :, :, row : row + 3, col : col + 3] = tail.weight.data.unflatten(0, (2, 2))
    stage.tail.weight.data = weight.flatten(0, 3)
    stage.tail.bias.data = tail.bias.data.view(2, 2).repeat(2, 2).flatten()
    return stage


def export_critic(critic: Critic) -> None:
    _export("critic", critic, {"planes": torch.zeros(2, 9, 32, 32)})


def _export(name: str, module: nn.Module, inputs: dict[str, Tensor]) -> None:
    free = {
        key: {axis: f"{key}{axis}" for axis in (0, 2, 3)} for key, value in inputs.items() if value.ndim == 4
    }
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.onnx.export(
            module,
            tuple(inputs.values()),
            file,
            input_names=list(inputs),
            dynamic_axes=free,
            opset_version=17,
            dynamo=False,
        )
    model = onnx.load_from_string(file.getvalue())
    for tensor in model.graph.initializer:
        if len(tensor.dims) == 4:
            # onnxruntime folds the cast away when it loads the file.
            cast = helper.make_node("Cast", [f"{tensor.name}.half"], [tensor.name], to=onnx.TensorProto.FLOAT)
            tensor.CopyFrom(
                numpy_helper.from_array(numpy_helper.to_array(tensor).astype(np.float16), cast.input[0])
            )
            model.graph.node.insert(0, cast)
    onnx.save(model, WEIGHTS / f"{name}.onnx")

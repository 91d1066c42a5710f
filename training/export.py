"""Write the trained networks as ONNX files, with their weights stored in half precision."""

from __future__ import annotations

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

from deblur_cli.analysis.blind import critic_input, polish
from deblur_cli.base.networks import WEIGHTS
from training.critic import Critic
from training.network import Unrolled
from training.polish import Polisher


class _Part(nn.Module):
    def __init__(self, owner: nn.Module, call: Callable[..., Any]) -> None:
        super().__init__()
        self.owner, self.call = owner, call

    def forward(self, *inputs: Tensor) -> Any:
        return self.call(*inputs)


def export_prior(network: Unrolled) -> None:
    _export("schedule", _Part(network, network.settings), {"conditions": torch.zeros(1, 3)})
    inputs = {"planes": torch.zeros(1, network.stages[0].head.in_channels, 16, 16)}  # type: ignore[union-attr, arg-type]
    for number, stage in enumerate(network.stages):
        is_last = number == len(network.stages) - 1
        _export(f"stage{number}", _Part(stage, partial(_outputs, stage, 1 if is_last else 3)), inputs)
        with torch.no_grad():
            inputs |= zip(("fine", "middle"), stage(*inputs.values())[1:], strict=True)


def _outputs(stage: nn.Module, count: int, *inputs: Tensor) -> tuple[Tensor, ...]:
    return stage(*inputs)[:count]


def export_polisher(polisher: Polisher) -> None:
    _export("polish", polisher, {"planes": torch.zeros(1, polish.PLANES, 32, 32)})


def export_critic(critic: Critic) -> None:
    _export("critic", critic, {"planes": torch.zeros(1, critic_input.PLANES, 32, 32)})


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

"""Write the trained networks as ONNX files, with their weights stored in half precision."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor, nn

from deblur_cli.networks import WEIGHTS
from training.critic import Critic
from training.network import Unrolled


class _Part(nn.Module):
    def __init__(self, owner: nn.Module, call: Callable[..., Any]) -> None:
        super().__init__()
        self.owner, self.call = owner, call

    def forward(self, *inputs: Tensor) -> Any:
        return self.call(*inputs)


def export_prior(network: Unrolled) -> None:
    _export("schedule", _Part(network, network.damping), {"conditions": torch.zeros(1, 3)})
    first, *middle, last = network.stages
    planes = torch.zeros(1, 16, 16, 16)
    _, fine, half = first(planes)
    inputs = {"planes": planes, "fine": fine.detach(), "middle": half.detach()}
    _export("stage0", first, {"planes": planes})
    for number, stage in enumerate(middle, 1):
        _export(f"stage{number}", stage, inputs)
    _export(f"stage{len(middle) + 1}", _Part(last, lambda *given: last(*given)[0]), inputs)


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

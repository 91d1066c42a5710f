"""Write the trained networks as ONNX files: the prior's stages in 8 bits, other weights in half precision."""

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

from deblur_cli.analysis.blind import critic_input, polish
from deblur_cli.analysis.field.mapper_io import mapper_inputs
from deblur_cli.base.networks import WEIGHTS
from training.critic import Critic
from training.integer_graph import stage_models
from training.mapper import Mapper
from training.network import Unrolled
from training.polish import Polisher


class _Part(nn.Module):
    def __init__(self, owner: nn.Module, call: Callable[..., Any]) -> None:
        super().__init__()
        self.owner, self.call = owner, call

    def forward(self, *inputs: Tensor) -> Any:
        return self.call(*inputs)


def export_prior(network: Unrolled, prefix: str = "") -> None:
    """Takes the network that `prior.in_eight_bits` gives."""
    _export(f"{prefix}schedule", _Part(network, network.settings), {"conditions": torch.zeros(1, 3)})
    for number, model in enumerate(stage_models(list(network.stages))):  # type: ignore[arg-type]
        onnx.save(model, WEIGHTS / f"{prefix}stage{number}.onnx")


def export_polisher(polisher: Polisher) -> None:
    _export("polish", polisher, {"planes": torch.zeros(1, polish.PLANES, 32, 32)})


def export_critic(critic: Critic) -> None:
    _export("critic", critic, {"planes": torch.zeros(1, critic_input.PLANES, 32, 32)})


def export_mapper(mapper: Mapper) -> None:
    inputs = mapper_inputs(np.zeros((128, 128), np.float32))
    _export("mapper", mapper.frozen(), {key: torch.from_numpy(each[None]) for key, each in inputs.items()})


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

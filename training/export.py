"""Write the trained networks as ONNX files: the prior's stages in 8 bits, other weights in half precision."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor, nn

from deblur_cli.analysis.blind import refinement, scorer
from deblur_cli.analysis.field.mapper_io import mapper_inputs
from training.integer_graph import stage_models
from training.mapper import Mapper
from training.network import Unrolled
from training.refiner import Refiner
from training.scorer import Scorer
from training.verdict import Verdict


class _Part(nn.Module):
    def __init__(self, owner: nn.Module, call: Callable[..., Any]) -> None:
        super().__init__()
        self.owner, self.call = owner, call

    def forward(self, *inputs: Tensor) -> Any:
        return self.call(*inputs)


def export_prior(network: Unrolled, folder: Path, prefix: str = "") -> None:
    """Write the schedule and the stages of a network that `integers.calibrated` has rounded."""
    _export(folder / f"{prefix}schedule", _Part(network, network.settings), {"conditions": torch.zeros(1, 3)})
    for number, model in enumerate(stage_models(list(network.stages))):  # type: ignore[arg-type]
        onnx.save(model, folder / f"{prefix}stage{number}.onnx")


def export_refiner(network: Refiner, folder: Path) -> None:
    """Write the network that refines a PSF."""
    _export(folder / "refiner", network, {"planes": torch.zeros(1, refinement.PLANES, 32, 32)})


def export_scorer(network: Scorer, folder: Path) -> None:
    """Write the network that scores a restoration."""
    _export(folder / "scorer", network, {"planes": torch.zeros(1, scorer.PLANES, 32, 32)})


def export_verdict(network: Verdict, folder: Path) -> None:
    """Write the network that gives the confidence."""
    _export(folder / "verdict", network, {"features": torch.zeros(1, network.linear.in_features)})


def export_mapper(mapper: Mapper, folder: Path) -> None:
    """Write the network that maps spatially varying blur."""
    inputs = mapper_inputs(np.zeros((128, 128), np.float32))
    _export(
        folder / "mapper", mapper.frozen(), {key: torch.as_tensor(each[None]) for key, each in inputs.items()}
    )


def _export(stem: Path, module: nn.Module, inputs: dict[str, Tensor]) -> None:
    free = {
        key: {axis: f"{key}{axis}" for axis in (0, 2, 3) if axis < value.ndim}
        for key, value in inputs.items()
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
    onnx.save(model, stem.with_suffix(".onnx"))

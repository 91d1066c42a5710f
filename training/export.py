"""Write the trained networks as ONNX files: the large ones in 8 bits, other weights in half precision."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from onnxruntime import quantization
from torch import Tensor, nn

from deblur_cli.analysis.blind import refinement, scorer
from training.integer_graph import stage_models
from training.intent import Intent
from training.network import Unrolled
from training.refiner import Refiner
from training.restorer.network import Restorer
from training.scorer import Scorer
from training.verdict import Verdict

# Rounding the finest level, or the path that passes it by, would cost two grey levels of noise.
_ROUNDED = r"(coders\.[123]\..*|downs\.[12]|ups\.[12]|map_head)/(Conv|Relu)$"
# Lists of rows, of cells, and pictures may have any size.
_FREE_AXES = {2: (0,), 3: (0, 1), 4: (0, 2, 3)}


class _Part(nn.Module):
    def __init__(self, owner: nn.Module, call: Callable[..., Any]) -> None:
        super().__init__()
        self.owner, self.call = owner, call

    def forward(self, *inputs: Tensor) -> Any:
        return self.call(*inputs)


def export_prior(network: Unrolled, folder: Path) -> None:
    """Write the schedule and the stages of a network that `integers.calibrated` has rounded."""
    _export(folder / "schedule", _Part(network, network.settings), {"conditions": torch.zeros(1, 3)})
    for number, model in enumerate(stage_models(list(network.stages))):  # type: ignore[arg-type]
        onnx.save(model, folder / f"stage{number}.onnx")


def export_refiner(network: Refiner, folder: Path) -> None:
    """Write the network that refines a PSF."""
    _export(folder / "refiner", network, {"planes": torch.zeros(1, refinement.PLANES, 32, 32)})


def export_scorer(network: Scorer, folder: Path) -> None:
    """Write the network that scores a restoration."""
    _export(folder / "scorer", network, {"planes": torch.zeros(1, scorer.PLANES, 32, 32)})


def export_intent(network: Intent, folder: Path) -> None:
    """Write the network that tells whether a picture is blurred."""
    _export(folder / "intent", network, {"cells": torch.zeros(1, 8, len(network.mean))})


def export_verdict(network: Verdict, folder: Path) -> None:
    """Write the network that gives the confidence."""
    _export(folder / "verdict", network, {"features": torch.zeros(1, network.outcome.in_features)})


def export_restorer(network: Restorer, examples: Iterable[dict[str, Tensor]], folder: Path) -> None:
    """Write the restorer. Its coarser levels are rounded to 8 bits, over the range that the examples span."""
    feeds = ({key: each.numpy(force=True) for key, each in inputs.items()} for inputs in examples)
    model = _traced(network, {key: torch.zeros(1, 3, 32, 32) for key in ("photo", "guide")})
    quantization.quantize_static(
        model,
        folder / "restorer.onnx",
        SimpleNamespace(get_next=lambda: next(feeds, None)),
        quantization.QuantFormat.QOperator,
        per_channel=True,
        # With 7-bit weights, a processor without VNNI cannot overflow.
        reduce_range=True,
        activation_type=quantization.QuantType.QUInt8,
        nodes_to_quantize=[each.name for each in model.graph.node if re.search(_ROUNDED, each.name)],
    )


def _traced(module: nn.Module, inputs: dict[str, Tensor]) -> onnx.ModelProto:
    free = {key: {axis: f"{key}{axis}" for axis in _FREE_AXES[value.ndim]} for key, value in inputs.items()}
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
    return onnx.load_from_string(file.getvalue())


def _export(stem: Path, module: nn.Module, inputs: dict[str, Tensor]) -> None:
    model = _traced(module, inputs)
    for tensor in model.graph.initializer:
        if len(tensor.dims) == 4:
            # onnxruntime folds the cast away when it loads the file.
            cast = helper.make_node("Cast", [f"{tensor.name}.half"], [tensor.name], to=onnx.TensorProto.FLOAT)
            tensor.CopyFrom(
                numpy_helper.from_array(numpy_helper.to_array(tensor).astype(np.float16), cast.input[0])
            )
            model.graph.node.insert(0, cast)
    onnx.save(model, stem.with_suffix(".onnx"))

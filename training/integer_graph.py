"""A rounded stage as an ONNX graph of onnxruntime's 8-bit operators.

Bytes are laid out with the channels last, and signed ones are stored 128 higher.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper, numpy_helper
from torch import Tensor

from training.integers import COARSER, Counts, RoundedStage, is_enlarged, is_rectified, wired

_RUNTIME = "com.microsoft"


@torch.no_grad()
def stage_models(stages: list[RoundedStage]) -> list[onnx.ModelProto]:
    """Build one ONNX model for each stage. Each hands its features to the next as bytes."""
    models, handed = [], {}
    for stage in stages:
        graph, step = _Graph(stage), stage.step("planes")
        planes = graph.node("QuantizeLinear", "planes", step, np.full(len(step), 128, np.uint8))
        planes = graph.node("Transpose", planes, perm=[0, 2, 3, 1])
        given = [Counts(key, handed[key]) if handed else None for key in ("fine", "middle")]
        answer, *features = wired(stage.stage, graph.layer, Counts(planes, step), *given)
        inputs = [_described("planes", TensorProto.FLOAT)] + [_described(key) for key in handed]
        outputs = [_described(answer.whole, TensorProto.FLOAT)]
        outputs += [_described(each.whole) for each in features if stage is not stages[-1]]
        handed = {key: each.step for key, each in zip(("fine", "middle"), features, strict=True)}
        models.append(
            helper.make_model(
                helper.make_graph(graph.nodes, "stage", inputs, outputs, graph.constants),
                ir_version=8,
                opset_imports=[helper.make_opsetid("", 17), helper.make_opsetid(_RUNTIME, 1)],
            )
        )
    return models


def _described(name: str, kind: int = TensorProto.UINT8) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, kind, [f"{name}{axis}" for axis in range(4)])


class _Graph:
    def __init__(self, stage: RoundedStage) -> None:
        self.stage = stage
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[TensorProto] = []

    def node(self, kind: str, *inputs: Any, **attributes: Any) -> str:
        """Inputs are names or constants. Returns the output's name."""
        names = [each if isinstance(each, str) else self._constant(each) for each in inputs]
        self.nodes.append(helper.make_node(kind, names, [f"t{len(self.nodes)}_"], **attributes))
        return self.nodes[-1].output[0]

    def layer(self, name: str, x: Counts, onto: Counts | None = None) -> Counts:
        conv = self.stage.stage.get_submodule(name)
        weight, bias, worth, step = self.stage.weights(name, x.step)
        factor = worth / step
        if name == "tail" or is_enlarged(name):
            # Twice the channels are two pixels side by side, or the answer in two sizes of step.
            weight, bias = torch.cat([weight, weight]), torch.cat([bias, bias])
            factor = torch.cat([factor, factor / (COARSER if name == "tail" else 1)])
        one, centre = np.float32(1), np.uint8(128)
        y = self.node(
            "QLinearConv",
            *(x.whole, one, np.uint8(0) if name.endswith("second") else centre),
            *(weight.to(torch.int8), factor, np.zeros(len(factor), np.int8)),
            *(one, np.uint8(0) if is_rectified(name) else centre),
            bias.to(torch.int32),
            pads=2 * conv.padding,
            strides=conv.stride,
            channels_last=1,
            domain=_RUNTIME,
        )
        if name == "tail":
            return Counts(self._answer(y, step), step)
        if onto is None:
            return Counts(y, step)
        if is_enlarged(name):
            # Copying whole rows is ten times as fast as Resize.
            y = self.node("Reshape", self.node("Concat", y, y, axis=2), self.node("Shape", onto.whole))
        total = self.stage.step(f"{name}+", len(step))
        terms = (y, step[0], centre, onto.whole, onto.step[0], centre)
        return Counts(self.node("QLinearAdd", *terms, total[0], centre, domain=_RUNTIME), total)

    def _answer(self, both: str, step: Tensor) -> str:
        both, count = self.node("Transpose", both, perm=[0, 3, 1, 2]), len(step)
        fine, coarse = (
            self.node(
                "DequantizeLinear",
                self.node("Slice", both, *np.array([[first], [first + count], [1]], np.int64)),
                np.float32(size),
                np.uint8(128),
            )
            for first, size in ((0, 1), (count, COARSER))
        )
        beyond = self.node("Sub", coarse, self.node("Clip", coarse, np.float32(-128), np.float32(127)))
        return self.node("Mul", self.node("Add", fine, beyond), step[:, None, None])

    def _constant(self, value: Any) -> str:
        array = value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
        self.constants.append(numpy_helper.from_array(array, f"c{len(self.constants)}"))
        return self.constants[-1].name

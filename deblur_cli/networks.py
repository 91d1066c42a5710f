"""Running the bundled ONNX networks."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import Any

from deblur_cli.model import Array

WEIGHTS = Path(__file__).with_name("weights")


def run_network(name: str, **inputs: Array) -> list[Array]:
    return _session(name).run(None, inputs)


@cache
def _session(name: str) -> Any:
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    # Tiles and files are what run side by side; one thread each also keeps the pixels repeatable.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.enable_cpu_mem_arena = options.enable_mem_pattern = False
    options.log_severity_level = 3
    model = (WEIGHTS / f"{name}.onnx").read_bytes()
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])

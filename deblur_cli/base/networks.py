"""Running the bundled ONNX networks."""

from __future__ import annotations

import os
import threading
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from deblur_cli.base.types import Array, Shape

WEIGHTS = Path(os.environ.get("DEBLUR_WEIGHTS") or Path(__file__).parents[1] / "weights")
"""The folder of trained models. The variable names another, such as one that a training wrote."""
# The caches below do not lock, and the pool of memory can be registered only once.
_LOADING = threading.Lock()
# These networks meet too many sizes of input to have a session for each.
_ANY_SIZE = ("restorer", "intent")


def run_network(name: str, **inputs: Array) -> list[Array]:
    """Run a bundled network on named inputs, on one thread, and return its outputs."""
    shapes = () if name in _ANY_SIZE else tuple((key, value.shape) for key, value in inputs.items())
    with _LOADING:
        session = _session(name, shapes)
    return session.run(None, inputs)


@lru_cache(32)
def _session(name: str, shapes: tuple[tuple[str, Shape], ...]) -> Any:
    onnxruntime = _runtime()
    options = onnxruntime.SessionOptions()
    # Tiles and files are what run side by side; one thread each also keeps the pixels repeatable.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.enable_mem_pattern = False
    options.log_severity_level = 3
    options.add_session_config_entry("session.use_env_allocators", "1")
    # Only with the sizes known are the residual sums fused into the convolutions.
    for key, shape in shapes:
        for axis, size in enumerate(shape):
            options.add_free_dimension_override_by_name(f"{key}{axis}", size)
    model = (WEIGHTS / f"{name}.onnx").read_bytes()
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


@cache
def _runtime() -> Any:
    """Import onnxruntime with one pool of memory for all sessions. Fresh pages would triple the time."""
    import onnxruntime

    # The package's ORT_DISABLE_TELEMETRY comes too late if the caller loaded onnxruntime first.
    onnxruntime.disable_telemetry_events()
    memory = onnxruntime.OrtMemoryInfo(
        "Cpu", onnxruntime.OrtAllocatorType.ORT_ARENA_ALLOCATOR, 0, onnxruntime.OrtMemType.DEFAULT
    )
    onnxruntime.create_and_register_allocator(memory, onnxruntime.OrtArenaCfg({"arena_extend_strategy": 0}))
    return onnxruntime

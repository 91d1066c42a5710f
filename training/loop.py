"""The training loop. Every batch is seeded by its step, and a run resumes from its checkpoint."""

from __future__ import annotations

import time
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from training.optimiser import Muon

HALF_PRECISION = torch.get_default_device().type == "cuda" or torch.cpu._is_avx512_bf16_supported()


def fit(
    network: nn.Module,
    loss_at: Callable[[int], Tensor],
    validate: Callable[[], str],
    checkpoint: Path,
    steps: int,
    rate: float,
    side_rate: float = 1.5e-3,
) -> None:
    """Minimise `loss_at(step)`, with Muon at `rate` for inner convolutions and Adam for the rest."""
    weights = {name: weight for name, weight in network.named_parameters() if weight.requires_grad}
    inner = {name: weight for name, weight in weights.items() if weight.ndim == 4 and "tail" not in name}
    others = [weight for name, weight in weights.items() if name not in inner]
    optimisers: dict[torch.optim.Optimizer, float] = {
        Muon(inner.values(), rate, torch.bfloat16 if HALF_PRECISION else torch.float32): rate,
        torch.optim.Adam(others, betas=(0.9, 0.98), fused=True): side_rate,
    }
    done = 0
    if checkpoint.exists():
        saved = torch.load(checkpoint)
        done = saved["step"]
        network.load_state_dict(saved["network"])
        for optimiser, state in zip(optimisers, saved["optimisers"], strict=True):
            optimiser.load_state_dict(state)
    began = time.process_time()
    for step in range(done + 1, steps + 1):
        network.zero_grad()
        loss_at(step).backward()
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 3.0, foreach=True).isfinite():
            for optimiser, peak in optimisers.items():
                for group in optimiser.param_groups:
                    group["lr"] = peak * min(step / 100, 1, 1.3 * (1.005 - step / steps))
                optimiser.step()
        if step % 500 == 0 or step == steps:
            states = [optimiser.state_dict() for optimiser in optimisers]
            partial = checkpoint.with_suffix(".partial")
            torch.save({"step": step, "network": network.state_dict(), "optimisers": states}, partial)
            partial.replace(checkpoint)
            with torch.no_grad():
                score, minutes = validate(), (time.process_time() - began) / 60
            print(f"{checkpoint.stem}, step {step}: {score}, {minutes:.1f} min", flush=True)

"""The unrolled network: exact data steps in turn with small U-Nets, one U-Net per stage."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from deblur_cli.solvers.parts.unrolled import DARKEST, STAGES


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.second.weight.data *= 0.3

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(F.relu(self.first(x)))


class Stage(nn.Module):
    """Works at 1/2, 1/4 and 1/8 of the resolution, and hands its features to the next stage."""

    def __init__(self, widths: tuple[int, int, int], encoder: int, decoder: int) -> None:
        super().__init__()
        fine, middle, coarse = widths
        self.head = nn.Conv2d(16, fine, 3, padding=1)
        self.encode = nn.Sequential(*(Residual(fine) for _ in range(encoder)))
        self.down = nn.Conv2d(fine, middle, 2, stride=2)
        self.middle = Residual(middle)
        self.lower = nn.Sequential(
            nn.Conv2d(middle, coarse, 2, stride=2), Residual(coarse), nn.Conv2d(coarse, middle, 1)
        )
        self.up = nn.Conv2d(middle, 4 * fine, 1, bias=False)
        self.decode = nn.Sequential(*(Residual(fine) for _ in range(decoder)))
        self.tail = nn.Conv2d(fine, 4, 3, padding=1)
        self.tail.weight.data *= 0.1

    def forward(
        self, planes: Tensor, fine: Tensor | None = None, middle: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        fine = self.encode(self.head(planes) if fine is None else self.head(planes) + _blocked(fine))
        middle = self.down(fine) if middle is None else self.down(fine) + _blocked(middle)
        middle = self.middle(middle + F.interpolate(self.lower(middle), scale_factor=2.0))
        fine = self.decode(fine + _blocked(F.pixel_shuffle(self.up(middle), 2)))
        return self.tail(fine), fine, middle


class Unrolled(nn.Module):
    def __init__(self, widths: tuple[int, int, int], encoder: int = 0, decoder: int = 1) -> None:
        super().__init__()
        self.stages = nn.ModuleList(Stage(widths, encoder, decoder) for _ in range(STAGES))
        self.schedule = nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, STAGES * 4))
        self.schedule[2].weight.data *= 0.1  # type: ignore[operator]

    def damping(self, conditions: Tensor) -> Tensor:
        """For each stage and each of its two data steps, a and b in the damping a + b·Laplacian."""
        usual = torch.tensor([[-5.0, -5.5], [-7.5, -8.0]]) + 0.4 * torch.arange(STAGES)[:, None, None]
        learned = 2 * self.schedule(conditions).view(-1, STAGES, 2, 2)
        return (usual + learned + 2.2 * conditions[:, 0, None, None, None]).exp()

    def forward(
        self, batch: dict[str, Tensor], half_precision: bool = False, linear: bool = False
    ) -> list[Tensor]:
        """The estimate after each stage."""
        data, seen, z, response = (batch[k][:, None] for k in ("data", "seen", "start", "response"))
        conditions, shape = batch["conditions"], data.shape[-2:]
        rows, cols = torch.fft.fftfreq(shape[0]), torch.fft.rfftfreq(shape[1])
        laplacian = 4 - 2 * (2 * torch.pi * rows[:, None]).cos() - 2 * (2 * torch.pi * cols).cos()
        power, clipped = response.abs() ** 2, data > 0.999
        scale = 0.1 * (0.75 * conditions[:, 0, None, None, None]).exp()
        context = conditions[:, :, None, None].expand(-1, -1, shape[0] // 2, shape[1] // 2)
        context = torch.cat([1 - F.avg_pool2d(seen, 2), context], 1)
        damping = self.damping(conditions)[..., None, None]
        fine = middle = None
        z, estimates = _to_stored(z) if linear else z, []
        for number, stage in enumerate(self.stages):
            light = _to_linear(z) if linear else z
            residual = seen * (data - torch.fft.irfft2(torch.fft.rfft2(light) * response, shape))
            residual = torch.where(clipped, residual.relu(), residual)
            gain = 1 / (power + damping[:, number, :, 0] + damping[:, number, :, 1] * laplacian)
            steps = torch.fft.irfft2(torch.fft.rfft2(residual) * response.conj() * gain, shape)
            if linear:
                steps = _to_stored(light + steps) - z
            x = z + steps[:, :1]
            images = torch.cat([4 * x.clamp(max=1.5) - 2, (steps / scale).clamp(-6, 6)], 1)
            planes = torch.cat([F.pixel_unshuffle(images, 2), context], 1)
            with torch.autocast("cpu", enabled=half_precision):
                planes = planes.contiguous(memory_format=torch.channels_last)
                change, fine, middle = stage(planes, fine, middle)
            z = x + scale * F.pixel_shuffle(change.float(), 2)
            estimates.append(z)
        return estimates


def _blocked(x: Tensor) -> Tensor:
    """Changes no value. It puts x in onnxruntime's blocked layout, where sums fuse into convolutions."""
    return F.max_pool2d(x, 1) if torch.onnx.is_in_onnx_export() else x


def _to_linear(stored: Tensor) -> Tensor:
    curved = ((stored.clamp(min=0.04045) + 0.055) / 1.055) ** 2.4
    return torch.where(stored > 0.04045, curved, stored / 12.92)


def _to_stored(linear: Tensor) -> Tensor:
    curved = 1.055 * linear.clamp(min=0.0031308) ** (1 / 2.4) - 0.055
    return torch.where(linear > 0.0031308, curved, linear * 12.92).clamp(min=DARKEST)

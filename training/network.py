"""The unrolled network: exact data steps in turn with small U-Nets, one U-Net per stage."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from deblur_cli.model import Array
from deblur_cli.solvers.parts.colour import OPPONENT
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
    """Works at 1/2, 1/4 and 1/8 of the resolution, and hands its features to the next stage.

    A `slim` one has no encoder block, and enlarges by repeating pixels, which onnxruntime does far
    faster than shuffling them.
    """

    def __init__(self, inputs: int, outputs: int, slim: bool) -> None:
        super().__init__()
        fine, middle, coarse = 32, 48, 64
        self.head = nn.Conv2d(inputs, fine, 3, padding=1)
        self.encode = nn.Sequential() if slim else nn.Sequential(Residual(fine))
        self.down = nn.Conv2d(fine, middle, 2, stride=2)
        self.middle = Residual(middle)
        self.lower = nn.Sequential(
            nn.Conv2d(middle, coarse, 2, stride=2), Residual(coarse), nn.Conv2d(coarse, middle, 1)
        )
        self.up = nn.Conv2d(middle, fine if slim else 4 * fine, 1, bias=False)
        self.enlarge = nn.Upsample(scale_factor=2.0) if slim else nn.PixelShuffle(2)
        self.decode = nn.Sequential(Residual(fine))
        self.tail = nn.Conv2d(fine, outputs, 3, padding=1)
        self.tail.weight.data *= 0.1

    def forward(
        self, planes: Tensor, fine: Tensor | None = None, middle: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        fine = self.encode(self.head(planes) if fine is None else self.head(planes) + _blocked(fine))
        middle = self.down(fine) if middle is None else self.down(fine) + _blocked(middle)
        middle = self.middle(middle + F.interpolate(self.lower(middle), scale_factor=2.0))
        fine = self.decode(fine + self.enlarge(self.up(middle)))
        return self.tail(fine), fine, middle


class Unrolled(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.stages = nn.ModuleList(Stage(16, 4, slim=False) for _ in range(STAGES))
        self.chroma_stages = nn.ModuleList()
        self.schedule = nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, STAGES * 4))
        self.schedule[2].weight.data *= 0.1  # type: ignore[operator]

    def add_chroma(self) -> None:
        """Each starts from the inner layers of its stage's luminance network. Only they learn."""
        for stage in self.stages:
            chroma = Stage(32, 16, slim=True)
            inner = {
                key: value for key, value in stage.state_dict().items() if key[:4] not in ("head", "tail")
            }
            inner["up.weight"] = inner["up.weight"].unflatten(0, (-1, 4)).mean(1)
            chroma.load_state_dict(inner, strict=False)
            self.chroma_stages.append(chroma)
        self.stages.requires_grad_(False)
        self.schedule.requires_grad_(False)

    def damping(self, conditions: Tensor) -> Tensor:
        """For each stage and each of its two data steps, a and b in the damping a + b·Laplacian."""
        usual = torch.tensor([[-5.0, -5.5], [-7.5, -8.0]]) + 0.4 * torch.arange(STAGES)[:, None, None]
        learned = 2 * self.schedule(conditions).view(-1, STAGES, 2, 2)
        return (usual + learned + 2.2 * conditions[:, 0, None, None, None]).exp()

    def forward(
        self, batch: dict[str, Tensor], half_precision: bool = False, linear: bool = False
    ) -> list[Tensor]:
        """The estimate after each stage, as (examples, channels, rows, columns)."""
        data, z = (batch[k].view(len(batch[k]), -1, *batch[k].shape[-2:]) for k in ("data", "start"))
        seen, response = batch["seen"][:, None], batch["response"][:, None]
        conditions, shape, is_colour = batch["conditions"], data.shape[-2:], data.shape[1] == 3
        rows, cols = torch.fft.fftfreq(shape[0]), torch.fft.rfftfreq(shape[1])
        laplacian = 4 - 2 * (2 * torch.pi * rows[:, None]).cos() - 2 * (2 * torch.pi * cols).cos()
        power, clipped = response.abs() ** 2, data > 0.999
        scale = 0.1 * (0.75 * conditions[:, 0, None, None, None]).exp()
        context = conditions[:, :, None, None].expand(-1, -1, shape[0] // 2, shape[1] // 2)
        context = torch.cat([1 - F.avg_pool2d(seen, 2), context], 1)
        damping = self.damping(conditions)[..., None, None]
        features: dict[str, list[Tensor]] = {"luminance": [], "chroma": []}

        def change(name: str, stage: nn.Module, *images: Tensor) -> Tensor:
            planes = torch.cat([F.pixel_unshuffle(torch.cat(images, 1), 2), context], 1)
            with torch.autocast("cpu", enabled=half_precision):
                planes = planes.contiguous(memory_format=torch.channels_last)
                folded, *features[name] = stage(planes, *features[name])
            return F.pixel_shuffle(folded.float(), 2)

        z, estimates = _to_stored(z) if linear else z, []
        for number, stage in enumerate(self.stages):
            light = _to_linear(z) if linear else z
            residual = seen * (data - torch.fft.irfft2(torch.fft.rfft2(light) * response, shape))
            residual = torch.where(clipped, residual.relu(), residual)
            gain = 1 / (power + damping[:, number, :, 0] + damping[:, number, :, 1] * laplacian)
            pull = torch.fft.rfft2(residual) * response.conj()
            steps = torch.fft.irfft2(pull[:, :, None] * gain[:, None], shape)
            if linear:
                steps = _to_stored(light[:, :, None] + steps) - z[:, :, None]
            x = z + steps[:, :, 0]
            if is_colour:
                x, steps = _mixed(OPPONENT, x), _mixed(OPPONENT, steps)
            steps = (steps / scale[:, None]).clamp(-6, 6)
            with torch.set_grad_enabled(torch.is_grad_enabled() and not is_colour):
                z = x[:, :1] + scale * change(
                    "luminance", stage, 4 * x[:, :1].clamp(max=1.5) - 2, steps[:, 0]
                )
            if is_colour:
                guide = (z - F.avg_pool2d(F.pad(z, (1,) * 4, "circular"), 3, 1)).clamp(-0.25, 0.25)
                images = 4 * z.clamp(max=1.5) - 2, 8 * x[:, 1:].clamp(-0.7, 0.7), *steps[:, 1:].unbind(2)
                offset, slope = change("chroma", self.chroma_stages[number], *images).chunk(2, 1)
                z = _mixed(3 * OPPONENT.T, torch.cat([z, x[:, 1:] + scale * offset + slope * guide], 1))
            estimates.append(z)
        return estimates


def _mixed(matrix: Array, channels: Tensor) -> Tensor:
    return torch.einsum("ij,bj...->bi...", torch.tensor(matrix), channels)


def _blocked(x: Tensor) -> Tensor:
    """Changes no value. It puts x in onnxruntime's blocked layout, where sums fuse into convolutions."""
    return F.max_pool2d(x, 1) if torch.onnx.is_in_onnx_export() else x


def _to_linear(stored: Tensor) -> Tensor:
    curved = ((stored.clamp(min=0.04045) + 0.055) / 1.055) ** 2.4
    return torch.where(stored > 0.04045, curved, stored / 12.92)


def _to_stored(linear: Tensor) -> Tensor:
    curved = 1.055 * linear.clamp(min=0.0031308) ** (1 / 2.4) - 0.055
    return torch.where(linear > 0.0031308, curved, linear * 12.92).clamp(min=DARKEST)

"""The unrolled network: exact data steps in turn with small U-Nets, one U-Net per stage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from deblur_cli.base.types import Array
from deblur_cli.image.tone import Curve
from deblur_cli.methods.parts.unrolled import BRIGHTEST, DARKEST, GREY_STAGES, OPPONENT, PLANES, STAGES


class Residual(nn.Module):
    """Two 3×3 convolutions around a ReLU, added to their input."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.second.weight.data *= 0.3

    def forward(self, x: Tensor) -> Tensor:
        """Add the correction to the features."""
        return x + self.second(F.relu(self.first(x)))


class Stage(nn.Module):
    """A U-Net that works at 1/2, 1/4 and 1/8 of the resolution."""

    def __init__(self, inputs: int, outputs: int, widths: tuple[int, ...] = (32, 48, 64)) -> None:
        super().__init__()
        fine, middle, coarse = widths
        self.head = nn.Conv2d(inputs, fine, 3, padding=1)
        self.encode = Residual(fine)
        self.down = nn.Conv2d(fine, middle, 2, stride=2)
        self.middle = Residual(middle)
        self.lower = nn.Sequential(
            nn.Conv2d(middle, coarse, 2, stride=2), Residual(coarse), nn.Conv2d(coarse, middle, 1)
        )
        self.up = nn.Conv2d(middle, fine, 1, bias=False)
        self.decode = Residual(fine)
        self.tail = nn.Conv2d(fine, outputs, 3, padding=1)
        self.tail.weight.data *= 0.1

    def forward(
        self, planes: Tensor, fine: Tensor | None = None, middle: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        """Give the answer, and the features at two scales for the next stage."""
        fine = self.encode(self.head(planes) if fine is None else self.head(planes) + _blocked(fine))
        middle = self.down(fine) if middle is None else self.down(fine) + _blocked(middle)
        middle = self.middle(middle + _repeated(self.lower(middle)))
        # onnxruntime repeats pixels far faster than it shuffles them.
        fine = self.decode(fine + _repeated(self.up(middle)))
        return self.tail(fine), fine, middle


@dataclass
class Corrector:
    """Shows each stage in turn its planes, and applies its answer. `scale` is the unit of a correction."""

    blurred: Tensor
    scale: Tensor
    context: Tensor
    half_precision: bool
    features: Sequence[Tensor] = ()

    def __call__(
        self, stage: nn.Module, x: Tensor, steps: list[Tensor], kept: Tensor, *more: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The better estimate, and whatever else the stage answers."""
        is_colour, scale = x.shape[1] == 3, self.scale
        if is_colour:
            x, *steps = (_mixed(OPPONENT, each) for each in (x, *steps))
            tints = halved(x[:, 1:])
            colours = [8 * tints.clamp(-0.7, 0.7), *((halved(s[:, 1:]) / scale).clamp(-6, 6) for s in steps)]
        else:
            colours = [torch.zeros(len(x), 6, *self.context.shape[2:])]
        images = [4 * x[:, :1].clamp(max=1.5) - 2, *((step[:, :1] / scale).clamp(-6, 6) for step in steps)]
        change = (8 * (halved(x[:, :1]) - self.blurred)).clamp(-4, 4)
        planes = torch.cat(
            [F.pixel_unshuffle(torch.cat(images, 1), 2), change, *colours, self.context, *more], 1
        )
        with torch.autocast(torch.get_default_device().type, torch.bfloat16, self.half_precision):
            answer, *self.features = stage(
                planes.contiguous(memory_format=torch.channels_last), *self.features
            )
        phases, offset, slope, rest = answer.float().contiguous().tensor_split([4, 6, 8], 1)
        z = x[:, :1] + scale * F.pixel_shuffle(phases, 2)
        if is_colour:
            share = kept[:, None, None, None]
            guide = (z - enlarged(halved(z))).clamp(-0.25, 0.25)
            chroma = share * x[:, 1:] + enlarged((1 - share) * tints + scale * offset)
            z = _mixed(3 * OPPONENT.T, torch.cat([z, chroma + _repeated(slope) * guide], 1))
        return z, rest


class Unrolled(nn.Module):
    """Unrolled half-quadratic splitting, with a perceptron that sets each stage's weights."""

    def __init__(self) -> None:
        super().__init__()
        self.stages = nn.ModuleList(Stage(PLANES, 8) for _ in range(STAGES))
        for stage in self.stages[:2]:
            # These blocks learn nothing so early.
            stage.middle = nn.Identity()
        self.schedule = nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, STAGES * 5))
        self.schedule[2].weight.data *= 0.1  # type: ignore[operator]

    def settings(self, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """Give each stage's damping, and the share of the chroma's finest detail that it keeps.

        The damping is a and b in a + b·Laplacian, for each of its two data steps.
        """
        usual = torch.tensor([[-5.0, -5.5], [-7.5, -8.0]]) + 0.4 * torch.arange(STAGES)[:, None, None]
        learned = 2 * self.schedule(conditions).view(-1, STAGES, 5)
        damping = usual + learned[..., :4].unflatten(2, (2, 2)) + 2.2 * conditions[:, 0, None, None, None]
        return damping.exp(), learned[..., 4].sigmoid()

    def forward(
        self, batch: dict[str, Tensor], half_precision: bool = False, linear: bool = False
    ) -> list[Tensor]:
        """Give the estimate after each stage, as (examples, channels, rows, columns)."""
        data, z, clipped = (
            batch[key].view(len(batch[key]), -1, *batch[key].shape[-2:])
            for key in ("data", "start", "clipped")
        )
        seen, response = batch["seen"][:, None], batch["response"][:, None]
        conditions, shape = batch["conditions"], data.shape[-2:]
        rows, cols = torch.fft.fftfreq(shape[0]), torch.fft.rfftfreq(shape[1])
        laplacian = 4 - 2 * (2 * torch.pi * rows[:, None]).cos() - 2 * (2 * torch.pi * cols).cos()
        power, scale = response.abs() ** 2, 0.1 * (0.75 * conditions[:, 0, None, None, None]).exp()
        curve = Curve(*batch["curve"].T[..., None, None, None])

        def to_encoded(light: Tensor) -> Tensor:
            return curve.to_encoded(light).clamp(DARKEST, BRIGHTEST) if linear else light

        context = conditions[:, :, None, None].expand(-1, -1, shape[0] // 2, shape[1] // 2)
        context = torch.cat([1 - halved(seen), halved(clipped.float().mean(1, keepdim=True)), context], 1)
        blurred, (damping, kept) = halved(to_encoded(data).mean(1, keepdim=True)), self.settings(conditions)
        z, estimates, corrector = to_encoded(z), [], Corrector(blurred, scale, context, half_precision)
        for number, stage in enumerate(self.stages):
            light = curve.to_linear(z.clamp(DARKEST, BRIGHTEST)) if linear else z
            residual = seen * (data - torch.fft.irfft2(torch.fft.rfft2(light) * response, shape))
            pull = torch.fft.rfft2(torch.where(clipped, residual.relu(), residual)) * response.conj()
            firm, loose = (
                torch.fft.irfft2(each * (1 / (power + a + b * laplacian)), shape)
                for each, (a, b) in zip(
                    (grey(pull) if number in GREY_STAGES else pull, grey(pull)),
                    damping[:, number].permute(1, 2, 0)[..., None, None, None],
                    strict=True,
                )
            )
            step = to_encoded(light + firm) - z
            steps = [step, step + to_encoded(grey(light) + loose) - to_encoded(grey(light + firm))]
            z, _ = corrector(stage, z + step, steps, kept[:, number])
            estimates.append(z)
        return estimates


def grey(x: Tensor) -> Tensor:
    """Average the channels."""
    return x.mean(1, keepdim=True)


def halved(x: Tensor) -> Tensor:
    """Bin by two."""
    return F.avg_pool2d(x, 2)


def _repeated(x: Tensor) -> Tensor:
    return F.interpolate(x, scale_factor=2.0)


def enlarged(x: Tensor) -> Tensor:
    """Double the size by bilinear interpolation."""
    return F.interpolate(x, scale_factor=2.0, mode="bilinear")


def _mixed(matrix: Array, channels: Tensor) -> Tensor:
    return torch.einsum("ij,bj...->bi...", torch.tensor(matrix), channels)


def _blocked(x: Tensor) -> Tensor:
    """Changes no value. It puts x in onnxruntime's blocked layout, where sums fuse into convolutions."""
    return F.max_pool2d(x, 1) if torch.onnx.is_in_onnx_export() else x

"""The mapper: a U-Net on pixels and local spectra that names the blur of each cell."""

from __future__ import annotations

from copy import deepcopy
from functools import cache
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn
from torch.nn import functional as F

from deblur_cli.analysis.field import mapper_io as io
from deblur_cli.analysis.field.matching import ANGLES, LENGTHS, POOLS, RADII
from deblur_cli.base.types import Array
from deblur_cli.image.resampling import block_means
from training.layered import layered_shot
from training.loop import HALF_PRECISION, fit
from training.network import Residual
from training.scenes import Scenes

_SIDE, _BATCH, _DEEP = 256, 6, 96
_BINS = len(RADII) + len(LENGTHS) + len(ANGLES)
# Making a shot costs about as much as learning from it twice, so each is used several times.
_NEW_SHOTS_PER_STEP, _FIRST_SHOTS = 1.1, 200


class Cepstral(nn.Module):
    """A linear map of a log spectrum. It is learned on the cepstrum, where the inputs are nearly white."""

    def __init__(self, side: int) -> None:
        super().__init__()
        self.side, self.map = side, nn.Conv2d(side * (side // 2 + 1), _DEEP, 1)
        lags = torch.hypot(side * torch.fft.fftfreq(side)[:, None], torch.arange(side // 2 + 1.0))
        self.gain = (0.5 + 1.5 * lags).clamp(max=side / 3) * (lags < 0.48 * side) * 2 / side**2

    def on_spectrum(self) -> Tensor:
        """Give the same map as weights on the spectrum."""
        lags = self.map.weight.reshape(_DEEP, self.side, -1) * self.gain
        waves = torch.fft.rfft2(lags, (self.side, self.side)).real
        return waves.reshape(_DEEP, -1, 1, 1)

    def forward(self, spectra: Tensor) -> Tensor:
        """Map each cell's log spectrum to features."""
        return F.conv2d(spectra, self.on_spectrum(), self.map.bias)


class Mapper(nn.Module):
    """A U-Net on pixels and local spectra, which names the blur of each cell."""

    def __init__(self) -> None:
        super().__init__()
        self.stem = nn.Conv2d(2, 48, 8, stride=4, padding=2, bias=False)
        self.fine = nn.Sequential(nn.Conv2d(48 + 3, 40, 3, padding=1), nn.ReLU())
        self.cells = nn.Sequential(nn.Conv2d(40, 64, 4, stride=2, padding=1), Residual(64))
        self.spectra = nn.ModuleList(
            [
                Cepstral(io.SPECTRUM_SIDE),
                *(nn.Conv2d(len(POOLS) * (_BINS + len(RADII)), _DEEP, 1) for _ in range(2)),
            ]
        )
        self.down = nn.ModuleList(nn.Conv2d(width, _DEEP, 2, stride=2) for width in (64, _DEEP, _DEEP))
        self.mix = nn.ModuleList(nn.Conv2d(_DEEP, _DEEP, 1) for _ in range(3))
        self.encode = nn.ModuleList(Residual(_DEEP) for _ in range(3))
        self.decode = nn.ModuleList(Residual(_DEEP) for _ in range(2))
        self.up = nn.Conv2d(_DEEP, 64, 1)
        self.last = Residual(64)
        self.tail = nn.Conv2d(64, sum(io.ANSWERS), 1)
        self.trust_tail = nn.Conv2d(64, 2 * 2 * len(POOLS), 1)

    def frozen(self) -> Mapper:
        """A copy whose map of the spectra is a plain convolution."""
        copy = deepcopy(self)
        cepstral = copy.spectra[0]
        cepstral.map.weight.data = cepstral.on_spectrum().detach()
        copy.spectra[0] = cepstral.map
        return copy.eval()

    def forward(self, pixels: Tensor, *spectra: Tensor) -> Tensor:
        """Give the outputs that `analysis/field/mapper_io.py` lays out."""
        detail, grey = pixels.split(1, 1)
        finest = detail - F.avg_pool2d(detail, 3, 1, 1)
        bands = torch.cat([detail, 3 * finest], 1)
        sizes = (F.avg_pool2d(F.avg_pool2d(bands**2, 4), 5, 1, 2) + 0.004**2).sqrt()
        bands = bands / F.interpolate(sizes, scale_factor=4.0)
        context = torch.cat([sizes.log() + 3.8, 3 * F.avg_pool2d(grey, 4) - 1.5], 1)
        with torch.autocast(
            torch.get_default_device().type, torch.bfloat16, self.training and HALF_PRECISION
        ):
            edges = self.stem(bands.contiguous(memory_format=torch.channels_last)).abs()
            x = cells = self.cells(self.fine(torch.cat([edges, context.to(edges.dtype)], 1)))
            levels = []
            for down, read, mix, encode, spectrum in zip(
                self.down, self.spectra, self.mix, self.encode, spectra, strict=True
            ):
                levels.append(x := encode(down(x) + mix(F.relu(read(spectrum)))))
            for decode, level in zip(self.decode, levels[1::-1], strict=True):
                x = decode(level + F.interpolate(x, scale_factor=2.0))
            above = F.interpolate(self.up(x), scale_factor=2.0, mode="bilinear")
            x = F.relu(self.last(cells + above))
            answer, trusts = self.tail(x), self.trust_tail(x) + 0.3
            families, radii, paths, optics = answer.split(
                [4, len(RADII), _BINS - len(RADII), len(io.OPTICS)], 1
            )
            # The matches go straight to the answer, as far as each cell trusts each pool.
            shares = iter(trusts.split(1, 1))
            for scale, found in zip((4.0, 8.0), spectra[1:], strict=True):
                for pool in found.to(x.dtype).split(_BINS + len(RADII), 1):
                    radii = radii + next(shares) * _enlarged(pool[:, : len(RADII)], scale)
                    paths = paths + next(shares) * _enlarged(pool[:, len(RADII) : _BINS], scale)
        return torch.cat([families, radii, paths, optics], 1).float()


def _enlarged(x: Tensor, scale: float) -> Tensor:
    return F.interpolate(x.contiguous(memory_format=torch.channels_last), scale_factor=scale, mode="bilinear")


def train(scenes: Scenes, held_back: Scenes, checkpoint: Path, steps: int, seed: int) -> Mapper:
    """Train the mapper from random weights, on scenes in layers."""
    torch.manual_seed(seed)
    mapper = Mapper().to(memory_format=torch.channels_last)

    @cache
    def shot(number: int) -> tuple[Array, ...]:
        return _example(scenes, np.random.default_rng([seed, 7, number]))

    def loss_at(step: int) -> Tensor:
        rng = np.random.default_rng([seed, step])
        count = _FIRST_SHOTS + int(_NEW_SHOTS_PER_STEP * step)
        # The newer shots have been seen less.
        numbers = (count * rng.random(_BATCH) ** 0.6).astype(int)
        return sum(_losses(mapper, [_shuffled(*shot(int(number)), rng) for number in numbers]))

    tests = [_example(held_back, np.random.default_rng([0, 8, number])) for number in range(min(steps, 60))]

    def validate() -> str:
        return "family, radius, length, angle, optics " + " ".join(f"{x:.3f}" for x in _losses(mapper, tests))

    fit(mapper, loss_at, validate, checkpoint, steps, rate=0.008)
    return mapper.eval()


def _example(scenes: Scenes, rng: np.random.Generator) -> tuple[Array, ...]:
    """The pixels; each cell's label and weight; the optics."""
    made = layered_shot(scenes, rng, _SIDE, is_colour=False)
    sharp = made.shot.sharp[0]
    # Where the scene itself is smooth or out of focus, the label is doubtful and hardly matters.
    edges = block_means((sharp - ndimage.uniform_filter(sharp, 3, mode="wrap")) ** 2, io.CELL)
    weight = (ndimage.uniform_filter(edges, 3, mode="wrap").clip(0) ** 0.5 / 0.015).clip(0.08, 1.5)
    cells = np.concatenate([made.labels[:, io.CELL // 2 :: io.CELL, io.CELL // 2 :: io.CELL], weight[None]])
    return (
        (255 * made.shot.data[0]).round().astype(np.uint8),
        cells.astype(np.float32),
        np.float32(made.optics),
    )


def _shuffled(pixels: Array, cells: Array, optics: Array, rng: np.random.Generator) -> tuple[Array, ...]:
    shift = rng.integers(len(cells[0]), size=2)
    pixels, cells = np.roll(pixels, io.CELL * shift, (0, 1)), np.roll(cells, shift, (1, 2))
    for axis in (-2, -1):
        if rng.random() < 0.5:
            pixels, cells = np.flip(pixels, axis), np.flip(cells, axis)
            cells[2] *= -1
    if rng.random() < 0.5:
        pixels, cells = pixels.T, cells.swapaxes(1, 2)
        cells[2] = 90 - cells[2]
    return pixels, cells, optics


def _losses(mapper: Mapper, examples: list[tuple[Array, ...]]) -> list[Tensor]:
    pixels, cells, optics = (np.stack(each) for each in zip(*examples, strict=True))
    shown = [io.mapper_inputs(each / np.float32(255)) for each in pixels]
    inputs = (np.stack([np.moveaxis(each[key], 0, 2) for each in shown]) for key in shown[0])
    answer = mapper(*(torch.as_tensor(each).permute(0, 3, 1, 2) for each in inputs))
    families, radii, lengths, angles, guessed = answer.permute(0, 2, 3, 1).split(io.ANSWERS, 3)
    family, size, angle, weight = cells.swapaxes(0, 1)

    def mean(losses: Tensor, where: Array | float) -> Tensor:
        return (losses * torch.as_tensor(np.float32(weight * where))).mean()

    def surprise(logits: Tensor, place: Array, wraps: bool = False) -> Tensor:
        """The truth is shared between the two nearest bins."""
        below, count = torch.as_tensor(place.astype(int))[..., None], logits.shape[-1]
        above = (below + 1) % count if wraps else (below + 1).clamp(max=count - 1)
        both = logits.log_softmax(-1).gather(-1, torch.cat([below % count, above], -1))
        return -both[..., 0].lerp(both[..., 1], torch.as_tensor(np.float32(place % 1)))

    is_path, is_disk = family >= io.LINE, family == io.DISK
    misses = (guessed - torch.as_tensor(optics)[:, None, None]) ** 2 * torch.tensor([3, 0.5, 0.5, 2])
    return [
        2 * mean(surprise(families, family), 1),
        mean(surprise(radii, np.interp(size, RADII, range(len(RADII)))), is_disk),
        mean(surprise(lengths, np.interp(size, LENGTHS, range(len(LENGTHS)))), is_path),
        mean(surprise(angles, angle % 180 / ANGLES[1], wraps=True), is_path),
        mean(misses[..., :2].sum(-1), is_disk) + mean(misses[..., 2:].sum(-1), family != io.SHARP),
    ]

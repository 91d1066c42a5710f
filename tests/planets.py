"""Planets with known truth, and videos of them under seeing."""

import struct

import numpy as np
from scipy import ndimage
from scipy.signal import fftconvolve

from tests.scenes import photo


def planet(side=128, radius=40, phase=0, darkening=0.5, rings=False, centre=None):
    """A marked ball on a black sky, lit from `phase` degrees to the side, from 0 to about 1."""
    row, col = centre or (side / 2, side / 2)
    y, x = (np.indices((2 * side, 2 * side)) - 0.5) / 2
    y, x = (y - row) / radius, (x - col) / radius
    facing = np.sqrt((1 - x**2 - (y / 0.95) ** 2).clip(0))
    lit = (facing * np.cos(np.radians(phase)) + x * np.sin(np.radians(phase))).clip(0)
    noise = np.random.default_rng(3).normal(size=(2 * side, 2 * side))
    spots = sum(ndimage.gaussian_filter(noise, sigma) * sigma for sigma in (2, 4, 8))
    spots = ndimage.shift(spots, (2 * row - side, 2 * col - side), order=1, mode="wrap")
    scene = (facing > 0) * (2 * lit / (lit + facing + 1e-9)).clip(0, 1.3) * lit**darkening
    scene *= 0.75 + 0.1 * np.sin(11 * y) + 0.12 * spots
    if rings:
        across = np.hypot(x, y / 0.4)
        bands = 0.7 * ((across > 1.5) & (across < 1.95)) + 0.45 * ((across > 2.03) & (across < 2.27))
        scene = np.where((bands > 0) & ((y > 0) | (facing == 0)), bands, scene)
        scene += 0.8 * (np.hypot(x - 1.6, y + 1.6) < 0.05)
    return scene.reshape(side, 2, side, 2).mean((1, 3))


def surface(side=128):
    """Craters that fill the frame, from 0 to 1."""
    return (photo(side, "moon").clip(70, 160) - 50) / 120


def seen(scene, fwhm=4.0, shift=(0, 0)):
    """The scene under a PSF with a core and a wide halo, which is none of the program's families."""
    distance = np.hypot(*(np.mgrid[-24:25, -24:25] - np.reshape(shift, (2, 1, 1))))
    core, halo = np.exp(-((distance / (0.58 * fwhm)) ** 2.3)), np.exp(-distance / fwhm)
    return fftconvolve(
        np.pad(scene, 24, "symmetric"), 0.7 * core / core.sum() + 0.3 * halo / halo.sum(), "valid"
    )


def video(scene, count, noise=3.0, ripple=0.8, seed=0):
    """8-bit frames that drift, ripple and go in and out of focus; their drifts (y, x); and their FWHMs."""
    rng = np.random.default_rng(seed)
    drifts, widths = rng.uniform(-4, 4, (count, 2)), 3.5 * np.exp(abs(rng.normal(0, 0.4, count)))
    frames = []
    for drift, width in zip(drifts, widths, strict=True):
        waves = ripple * ndimage.zoom(rng.normal(size=(2, 4, 4)), (1, *np.divide(scene.shape, 4)))
        places = np.indices(scene.shape) + waves - drift[:, None, None]
        frames.append(ndimage.map_coordinates(seen(scene, width), places, mode="nearest"))
    levels = 10 + 200 * np.array(frames) + rng.normal(0, noise, (count, *scene.shape))
    return levels.round().clip(0, 255).astype(np.uint8), drifts, widths


def ser(frames, colour=0, bits=8, flag=0):
    """The bytes of a SER file, with the frames' samples in their own byte order."""
    count, rows, cols = frames.shape[:3]
    header = b"LUCAM-RECORDER" + struct.pack("<7i", 0, colour, flag, cols, rows, bits, count)
    return header.ljust(178, b"\0") + frames.tobytes()

"""Stars, lamps, lenses, frames and stacks."""

import numpy as np
import pytest
from scipy import ndimage
from skimage.restoration import richardson_lucy

from deblur_cli import restore, simulate
from deblur_cli.psf import families
from deblur_cli.psf.build import family_kernel
from tests.scenes import beads_and_fibres, observe, photo, psnr, satellite, star_field

SEEING = families.moffat(4)


def width(image, place):
    core = image[place[0] - 6 : place[0] + 7, place[1] - 6 : place[1] + 7]
    return 2 * np.sqrt(np.count_nonzero(ndimage.zoom(core, 5, order=1) > core.max() / 2) / 25 / np.pi)


@pytest.mark.parametrize(
    ("sky", "options"),
    [(1000, {}), (0, {}), (1000, {"psf": SEEING}), (0, {"psf": SEEING, "noise": "poisson:gain=2,read=3"})],
)
def test_stars_tighten_and_keep_their_flux(sky, options):
    data, places, fluxes = star_field(SEEING)
    data += sky - 1000
    result = restore(data, **options)
    stars, sigma = result.image - sky, 502**0.5
    assert result.report["method"] == "stellar"
    assert stars.min() > -5 * sigma
    assert stars.sum() == pytest.approx(fluxes.sum(), rel=0.01)
    assert result.report["flux_out"] == pytest.approx(result.report["flux_in"], rel=0.01)
    # The default is a Gaussian of 0.55 times the FWHM. Between pixels, `width` reads any star a little wider.
    promised = width(np.pad(families.gaussian(0.55 * 4 / 2.355), 6), (10, 10))
    assert np.median([width(stars, place) for place in places]) == pytest.approx(promised, rel=0.1)
    for (row, col), flux in zip(places[fluxes > 2e5], fluxes[fluxes > 2e5], strict=True):
        assert stars[row - 12 : row + 13, col - 12 : col + 13].sum() == pytest.approx(flux, rel=0.01)


def test_stars_can_be_narrowed_to_half_their_width():
    data, places, _ = star_field(SEEING, sky=0.0, read=20)
    stars = restore(data, psf=SEEING, star_width=1.7).image
    assert np.median([width(stars, place) / width(data, place) for place in places]) < 0.5


@pytest.mark.parametrize("kernel", [families.gaussian(2), families.moffat(5, 3)])
def test_faint_stars_gain_no_light_from_their_sky(kernel):
    scene = np.zeros((160, 160))
    scene[20:-10:25, 20:-10:25] = 4e4
    data = np.random.default_rng(0).poisson(ndimage.convolve(scene, kernel) + 500).astype(np.float32) - 500
    result = restore(data, psf=kernel).image
    assert result.sum() == pytest.approx(data.sum(), rel=0.004)
    assert result.max() > 2 * data.max()


def test_stars_on_a_nebula_do_not_dig_through_it():
    nebula = 600 * np.exp(-(np.hypot(*np.ogrid[-100:100, -90:110]) ** 2) / (2 * 25**2))
    data, _, fluxes = star_field(SEEING, sky=1000 + nebula)
    stars = restore(data, psf=SEEING, method="rl", background="auto").image - 1000 - nebula
    assert stars.min() > -0.25 * nebula.max()
    assert stars.max() > 2 * data.max()
    assert stars.sum() == pytest.approx(fluxes.sum(), rel=0.01)


def test_a_bright_16_bit_star_keeps_its_flux_as_float_and_warns_as_integers():
    star = np.pad(SEEING, 34) * 59500 / SEEING.max()
    data = np.random.default_rng(0).poisson(star + 500).astype(np.uint16)
    as_float = restore(data, psf=SEEING, depth="float")
    assert as_float.image.max() > 65535
    assert (as_float.image - 500).sum() == pytest.approx(star.sum(), rel=0.01)
    assert not as_float.report["warnings"]
    assert any("clipped" in text for text in restore(data, psf=SEEING).report["warnings"])


@pytest.mark.parametrize("method", ["auto", "tv"])
@pytest.mark.parametrize("kernel", [families.gaussian(2), families.defocus(4), families.motion(15, 30)])
def test_a_lamp_costs_its_surroundings_little(method, kernel):
    scene, distance = 0.8 * photo(256), np.hypot(*np.ogrid[-110:146, -120:136])
    (plain, sharp), lit = (
        observe(scene, kernel, 2),
        observe(np.where(distance <= 5, 20 * 255, scene), kernel, 2)[0],
    )
    without, with_it = (restore(each, psf=kernel, method=method).image for each in (plain, lit))
    assert psnr(with_it[lit < 255], sharp[lit < 255]) > psnr(without[lit < 255], sharp[lit < 255]) - 0.5
    assert psnr(without, sharp) > psnr(plain, sharp) + 1
    near = ndimage.binary_dilation(lit == 255, iterations=5) & (lit < 255)
    assert np.mean(with_it[near] - sharp[near]) > -0.04 * 255
    assert (with_it[observe(distance, kernel, 0)[1] <= 3] == 255).all()


def test_blur_in_linear_light_is_better_undone_there():
    blurred = simulate(photo(128), blur="defocus:radius=4", light="linear", noise="0.5%").image
    for method in ("learned", "tv"):
        linear, stored = (
            psnr(restore(blurred, blur="defocus:radius=4", light=light, method=method).image, photo(128))
            for light in ("linear", "stored")
        )
        assert linear > stored + 1.5


def test_a_varying_blur_gains_everywhere_and_beats_any_single_psf():
    sharp = photo(192, "coins")
    result = restore(sharp, simulate=True, blur="gaussian:sigma=1,corner=2", noise="0.2%")
    for ninth in (np.s_[row : row + 64, col : col + 64] for row in (0, 64, 128) for col in (0, 64, 128)):
        assert psnr(result.image[ninth], sharp[ninth]) > psnr(result.degraded[ninth], sharp[ninth]) + 1
    single = max(
        psnr(restore(result.degraded, blur=f"gaussian:sigma={sigma}").image, sharp)
        for sigma in (1.2, 1.3, 1.4, 1.5, 1.6)
    )
    assert result.report["psnr"] > single + 1.5


def test_each_colour_can_have_its_own_psf():
    sharp, sigmas = photo(96, "coffee"), (0.8, 1.4, 2.0)
    blurred = (
        np.dstack(
            [
                ndimage.gaussian_filter(sharp[..., number].astype(float), sigma)
                for number, sigma in enumerate(sigmas)
            ]
        )
        .round()
        .astype(np.uint8)
    )
    own = restore(
        blurred, blur={"type": "channels", "cells": [f"gaussian:sigma={sigma}" for sigma in sigmas]}
    )
    assert psnr(own.image, sharp) > psnr(blurred, sharp) + 4
    np.testing.assert_array_equal(restore(blurred, psf=own.psf).image, own.image)


@pytest.mark.parametrize(("method", "gain"), [("auto", 2), ("tv", 1.5)])
def test_two_moved_frames_are_registered_and_beat_either(method, gain):
    scene, specs = photo(192).astype(float), ["motion:length=15,angle=0", "motion:length=15,angle=90"]
    views = [
        ndimage.convolve(ndimage.shift(scene, shift, mode="nearest"), families.motion(15, angle))
        for shift, angle in (((0, 0), 0), ((-2.5, 4), 90))
    ]
    frames = [
        (view + np.random.default_rng(seed).normal(0, 2.5, view.shape))[16:-16, 16:-16]
        .round()
        .clip(0, 255)
        .astype(np.uint8)
        for seed, view in enumerate(views)
    ]
    both = restore(frames, frames=True, blur=specs, method=method)
    np.testing.assert_allclose(both.report["frame_shifts"][1], [4, -2.5], atol=0.2)
    alone = [
        restore(photo(192)[16:-16, 16:-16], simulate=True, blur=spec, method=method).report["psnr"]
        for spec in specs
    ]
    assert psnr(both.image, scene[16:-16, 16:-16]) > max(alone) + gain


@pytest.mark.parametrize("method", ["rl", "wiener", "tv"])
def test_the_top_of_a_stack_leaves_no_ghost_at_the_bottom(method):
    kernel, volume = family_kernel("gaussian", {"sigma": 1.2, "sigma-z": 1.75}), np.zeros((8, 32, 32))
    volume[0, 14:18, 14:18] = 5000
    data = (
        np.random.default_rng(0)
        .poisson(ndimage.convolve(volume, kernel, mode="constant") + 10)
        .astype(np.float32)
    )
    restored = restore(data, psf=kernel, axes="ZYX", method=method).image
    assert len(kernel) == 15
    assert restored[0].max() > 1.2 * data.max()
    assert restored[-2:].max() - 10 < 0.06 * restored[0].max()


@pytest.mark.parametrize(
    ("truth", "spec", "margin"),
    [
        (0.4 * photo(128), {"sigma": 1.6}, 1.3),
        (1.0 * satellite(), {"sigma": 1.6}, 0),
        (beads_and_fibres((16, 40, 40)), {"sigma": 1.3, "sigma-z": 2}, 0),
    ],
)
def test_on_photons_auto_beats_richardson_lucy_at_its_best(truth, spec, margin):
    kernel = family_kernel("gaussian", spec)
    data = (
        np.random.default_rng(0)
        .poisson(
            ndimage.gaussian_filter(truth, [*spec.values()][::-1][: truth.ndim - 2] + [spec["sigma"]] * 2)
        )
        .astype(np.float32)
    )
    theirs = max(psnr(richardson_lucy(data, kernel, count, clip=False), truth) for count in (3, 10, 30, 90))
    assert psnr(restore(data, psf=kernel, axes="ZYX"[-truth.ndim :]).image, truth) > theirs + margin


def test_the_poisson_term_beats_the_gaussian_one_on_dark_and_bright():
    truth = 2.0 * photo(96) + np.where(np.arange(96) < 48, 0, 8000)
    data = np.random.default_rng(0).poisson(ndimage.gaussian_filter(truth, 1.5)).astype(np.float32)
    options = {"blur": "gaussian:sigma=1.5", "method": "tv", "lambda_": "best", "reference": truth}
    poisson, gaussian = (
        restore(data, noise=noise, **options).image for noise in ("poisson:gain=1", float(data.mean() ** 0.5))
    )
    assert psnr(poisson, truth) > psnr(gaussian, truth)
    assert psnr(poisson[:, :42], truth[:, :42]) > psnr(gaussian[:, :42], truth[:, :42]) + 0.2


def test_channels_and_time_points_are_restored_one_by_one():
    plane = simulate(photo(48)).image
    stack = np.array([[plane, plane // 2], [plane, plane // 2]])
    restored = restore(
        stack, axes="TCYX", blur="defocus:radius=3", method="tv", noise=2, lambda_=1e-3, bounds=(0, 255)
    ).image
    assert psnr(restored[0, 0], photo(48)) > psnr(plane, photo(48)) + 1
    for channel in (0, 1):
        alone = restore(stack[0, channel], blur="defocus:radius=3", method="tv", noise=2, lambda_=1e-3).image
        np.testing.assert_array_equal(restored[:, channel], [alone, alone])

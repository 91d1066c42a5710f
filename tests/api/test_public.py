import json
import pickle

import numpy as np
import pytest
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import deblur_cli
from deblur_cli import DeblurError, compare, restore, simulate
from tests.scenes import photo, satellite

KEYS = (
    "version input output method blur noise lambda boundary psnr psnr_input isnr ssim seconds "
    "solve_seconds iterations converged objective transforms warnings settings full_scale"
)


def test_the_public_names_are_few_and_stay_functions():
    restore(photo(40))
    assert deblur_cli.__all__ == [
        "DeblurError",
        "Result",
        "__version__",
        "compare",
        "estimate",
        "restore",
        "simulate",
    ]
    assert all(callable(getattr(deblur_cli, name)) for name in ("restore", "simulate", "estimate", "compare"))


def test_it_is_silent_and_leaves_its_arguments_alone(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image, psf = photo(48).astype(np.float32), np.ones((3, 3))
    image.flags.writeable = psf.flags.writeable = False
    report = restore(image, psf=psf).report
    assert set(KEYS.split()) <= set(json.loads(json.dumps(report, allow_nan=False)))
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


def test_scores_are_scikit_images():
    sharp = photo(64, "coffee")
    result = restore(sharp, simulate=True, method="wiener")
    assert result.report["psnr"] == pytest.approx(peak_signal_noise_ratio(sharp, result.image))
    assert result.report["psnr_input"] == pytest.approx(peak_signal_noise_ratio(sharp, result.degraded))
    assert result.report["ssim"] == pytest.approx(structural_similarity(sharp, result.image, channel_axis=2))
    error = result.image - sharp.astype(float)
    assert result.report["error_variation"] == pytest.approx(
        sum(np.sum(np.diff(error, axis=axis) ** 2) for axis in (0, 1))
    )


@pytest.mark.parametrize("spec", [3, "3", "2%", "relative:0.05", "25dB"])
def test_each_spelling_of_noise_means_what_it_says(spec):
    clean = ndimage.uniform_filter(photo(128).astype(float), 3)
    expected = {
        "2%": 5.1,
        "relative:0.05": 0.05 * np.sqrt(np.mean(clean**2)),
        "25dB": clean.std() / 10**1.25,
    }.get(spec, 3)
    noisy = simulate(photo(128), blur="box:size=3", noise=spec, quantize=False).image
    assert (noisy - clean).std() == pytest.approx(expected, rel=0.02)
    assert restore(noisy, blur="box:size=3", noise=spec, full_scale=255, method="wiener").report[
        "noise"
    ] == pytest.approx(expected, rel=0.01)


def test_the_seed_decides_the_noise():
    first, again, other = (simulate(photo(32), seed=seed).image for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


@pytest.mark.parametrize("dtype", ["uint8", ">u2", "int16", "int32", "uint64", "float16", "float64"])
def test_no_blur_and_no_noise_pass_through(dtype):
    image = photo(16).astype(dtype)
    np.testing.assert_array_equal(restore(image, blur="none", noise=0).image, image)


@pytest.mark.parametrize("axes", ["CYX", "YXC", "XYT"])
def test_named_axes_may_come_in_any_order(axes):
    stack, options = (
        np.stack([photo(32)[:, :24], photo(32)[:, 8:]]),
        {
            "blur": "motion:length=5,angle=20",
            "method": "wiener",
            "lambda_": 0.1,
            "doubt": 0,
            "bounds": "none",
        },
    )
    order = [{"Y": 1, "X": 2}.get(axis, 0) for axis in axes]
    np.testing.assert_array_equal(
        restore(stack.transpose(order), axes=axes, **options).image,
        restore(stack, axes="TYX", **options).image.transpose(order),
    )


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        (np.zeros((5, 8, 8)), {}, "axes='ZYX'"),
        (np.zeros((8, 8), complex), {}, "real numbers"),
        (np.ma.masked_equal(np.arange(128).reshape(2, 8, 8), 5), {"axes": "TYX"}, "with NaN instead"),
        (photo(16), {"blurr": "none"}, "did you mean 'blur'"),
        (photo(16), {"psf": np.zeros((3, 3))}, "all zero"),
        (photo(16), {"psf": [[1, 2], [3]]}, "equal length"),
        (photo(16), {"psf": "psf.png"}, "reads no files"),
        (photo(16), {"psf": np.ones((5, 5, 5))}, "no Z axis"),
        (photo(16), {"lambda_": "best", "blur": "box:size=3"}, "needs the sharp image"),
        (photo(16), {"reference": photo(20)}, "same size"),
        (photo(16), {"method": "rn", "set": {"taux": 1}}, "did you mean 'tau'"),
    ],
)
def test_mistakes_are_explained(image, options, words):
    with pytest.raises(DeblurError, match=words):
        restore(image, **options)


def test_compare_gives_every_method_the_same_data_and_survives_a_refusal():
    volume = np.stack([photo(24)] * 6)
    learned, wiener, tv = compare(
        volume, axes="ZYX", simulate=True, blur="gaussian:sigma=1,sigma-z=1", methods="learned,wiener,tv"
    )
    assert learned.image is None
    assert "3-D" in learned.report["error"]
    np.testing.assert_array_equal(wiener.degraded, tv.degraded)
    assert tv.report["history"][-1]["objective"] == pytest.approx(tv.report["objective"])


@pytest.mark.parametrize("axes", ["YX", "XY", "YXS", "SYX", "TYX"])
def test_a_masked_array_keeps_its_mask(axes):
    dead, order = np.eye(24, 32, 5, bool), "S" * (len(axes) - 2) + "YX"
    image = np.where(dead, 255, np.moveaxis(photo(32, "coffee")[:24], -1, 0))
    mask = np.stack([dead, dead & ("T" in axes), dead & ("T" in axes)])
    turn = [order.index(axis.replace("T", "S")) for axis in axes]
    image, mask = ((each if len(axes) == 3 else each[0]).transpose(turn) for each in (image, mask))
    options = {"axes": axes, "blur": "box:size=3", "method": "wiener"}
    np.testing.assert_array_equal(
        restore(np.ma.array(image, mask=mask), **options).image, restore(image, mask=dead, **options).image
    )


LEFT, RIGHT = "motion:length=7", "motion:length=7,angle=90"


@pytest.mark.parametrize(
    ("shape", "axes", "blur"),
    [
        *(
            ((), "YX", {"type": "grid", "layout": each, "cells": [[LEFT, RIGHT]]})
            for each in ("regions", "corners", "centres")
        ),
        ((2,), "CYX", {"type": "channels", "cells": [LEFT, RIGHT]}),
        ((3,), "SYX", {"type": "channels", "cells": [LEFT, RIGHT, LEFT]}),
        (
            (3,),
            "SYX",
            {"type": "channels", "cells": [f"gaussian:sigma=0.6,corner={size}" for size in (0.7, 0.9, 1)]},
        ),
        ((4,), "ZYX", "gaussian:sigma=0.6,sigma-z=0.5,corner=1"),
    ],
)
def test_a_results_psf_is_the_same_blur_when_handed_back(shape, axes, blur):
    image = np.broadcast_to(photo(32), (*shape, 32, 32))
    first = simulate(image, axes=axes, blur=blur, noise=0)
    for psf in (first.psf, pickle.loads(pickle.dumps(first.psf.copy()))):
        assert abs(simulate(image, axes=axes, psf=psf, noise=0).image.astype(int) - first.image).max() <= 1


def test_a_given_background_is_the_results_floor():
    options = {"simulate": True, "method": "rl", "bounds": "none"}
    free, floored = (
        restore(np.maximum(satellite(48), 40), background=each, **options) for each in ("none", 40)
    )
    assert free.image.min() < 38
    assert floored.image.min() == 40
    assert floored.report["psnr"] > free.report["psnr"]


def test_draws_are_averaged():
    (mean,) = compare(photo(48), simulate=True, methods="wiener", draws=3, seed=5)
    each = [
        restore(photo(48), simulate=True, method="wiener", seed=seed).report["psnr"] for seed in (5, 6, 7)
    ]
    assert mean.report["psnr"] == pytest.approx(np.mean(each))


def test_compare_blurs_a_sharp_picture_and_says_so():
    (result,) = compare(photo(128), methods="wiener")
    assert result.report["simulated"]
    assert "simulated" in result.report["warnings"][0]

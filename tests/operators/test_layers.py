"""The operator of a field, and the field's stored form."""

import base64
import zlib

import numpy as np
import pytest
from scipy import ndimage

from deblur_cli.base.errors import SettingsError
from deblur_cli.operators.layout import Layout
from deblur_cli.psf import families
from deblur_cli.psf.build import build_blur
from deblur_cli.psf.field import Field
from deblur_cli.psf.spec import parse_blur

CELLS = [
    "motion:length=9,angle=30",
    "defocus:radius=2.5,soft=0.3",
    {"psf": [[0, 1, 2], [0, 3, 0], [0, 0, 0]]},
]


def config(labels):
    labels = np.asarray(labels, np.uint8)
    return {"type": "field", "cells": CELLS, **Field(labels, np.full(labels.shape, 0.8)).to_params()}


def operator_of(labels, shape, window=None, boundary="unknown"):
    blur = build_blur(parse_blur(config(labels)))
    layout = Layout.of(shape, blur.shape, boundary, window)
    return layout, layout.operator([blur], [1], np.float64)


def random_labels(seed):
    """Widespread layers, and one so small that it has a window of its own."""
    labels = np.random.default_rng(seed).integers(3, size=(12, 15))
    labels[2, 3] = 3
    return labels


@pytest.mark.parametrize("seed", range(3))
def test_the_adjoint_is_exact_and_a_flat_scene_stays_flat(seed):
    layout, operator = operator_of(random_labels(seed), (93, 121))
    x, y = np.random.default_rng(seed).normal(size=(2, 3, *layout.grid))
    assert np.vdot(operator.forward(x), y) == pytest.approx(np.vdot(x, operator.adjoint(y)), rel=1e-9)
    np.testing.assert_allclose(operator.forward(np.ones_like(x)), 1, atol=1e-6)


def test_one_layer_is_a_convolution():
    layout, operator = operator_of(np.ones((3, 3)), (40, 50))
    x = np.random.default_rng(0).random(layout.grid)
    np.testing.assert_allclose(
        operator.forward(x), ndimage.convolve(x, families.motion(9, 30), mode="wrap"), atol=1e-6
    )


def test_a_blurred_subject_spills_over_its_sharp_background_as_a_real_one_does():
    labels = np.zeros((60, 60))
    labels[20:40, 15:45] = 1
    layout, operator = operator_of(labels, labels.shape)
    scene, mask, kernel = np.random.default_rng(0).random(labels.shape), labels > 0, families.motion(9, 30)
    photographed = ndimage.convolve(mask * scene, kernel) + (1 - ndimage.convolve(mask * 1.0, kernel)) * scene
    predicted = layout.crop(operator.forward(layout.extend(scene)))
    np.testing.assert_allclose(predicted[~mask], photographed[~mask], atol=1e-5)
    assert abs(photographed - scene)[~mask].max() > 0.1


def test_a_tile_blurs_its_middle_as_the_whole_frame_does():
    scene, window = np.random.default_rng(0).random((96, 120)), np.s_[31:90, 7:80]
    whole, tile = (operator_of(random_labels(0), scene.shape, each) for each in (None, window))
    expected = whole[0].crop(whole[1].forward(whole[0].extend(scene)))[window]
    found = tile[0].crop(tile[1].forward(tile[0].extend(scene[window])))
    np.testing.assert_allclose(found[6:-6, 6:-6], expected[6:-6, 6:-6], atol=1e-5)


def test_a_field_survives_its_text():
    spec = parse_blur(config(random_labels(1)))
    field = build_blur(parse_blur(str(spec))).field
    np.testing.assert_array_equal(field.labels, random_labels(1))
    np.testing.assert_allclose(field.support[field.labels > 0], 0.8, atol=0.04)
    assert field.box(3, (120, 300)) == (60, 20, 20, 10)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"map": "AAAA"}, "damaged"),
        ({"map": "é"}, "damaged"),
        ({"map": base64.b64encode(zlib.compress(bytes(10**7))).decode()}, "other rows and columns"),
        ({"rows": 3}, "other rows and columns"),
        ({"cells": CELLS[:2]}, "uses 3 blurs"),
        ({"cells": [*CELLS[:2], "gaussian:sigma=1,corner=2"]}, "one plain 2-D blur"),
        ({"cells": [*CELLS[:2], "defocus"]}, "with its size"),
    ],
)
def test_a_wrong_field_is_refused_by_cause(change, cause):
    with pytest.raises(SettingsError, match=cause):
        build_blur(parse_blur(config(random_labels(0)) | change))


@pytest.mark.parametrize("soft", [0.3, 0.7, 1])
def test_a_soft_disk_keeps_its_spread(soft):
    kernel = families.defocus(8, soft=soft)
    offsets = np.arange(len(kernel)) - len(kernel) // 2
    assert (kernel.sum(0) @ offsets**2) ** 0.5 == pytest.approx(4, rel=0.06)
    assert kernel.max() > families.defocus(8).max() * (1 + soft**2 / 2)

"""Telling blur that was meant from a fault."""

import numpy as np
import pytest
from scipy import ndimage

from deblur_cli import restore
from deblur_cli.analysis.blind.selection import Selection
from deblur_cli.analysis.field.cells import Cells
from deblur_cli.analysis.field.intent import intent_planes, probability_of_blur
from deblur_cli.psf import families
from tests.scenes import hook, observe, photo

NONE = np.ones((1, 1))
MIDDLE = np.hypot(*(np.indices((240, 240)) - 120)) < 70


def planes(scene, kernel=NONE):
    return intent_planes(Cells(observe(scene, kernel, 1.5)[0] / np.float32(255)))


@pytest.mark.parametrize("kernel", [families.gaussian(1.2), families.defocus(5), hook(2)])
def test_blur_all_over_is_a_fault_and_its_scene_has_none(kernel):
    blurred, sharp = (probability_of_blur([planes(photo(240), each)]) for each in (kernel, NONE))
    assert blurred > 0.8 and sharp < 0.2


def test_the_same_defocus_is_meant_behind_a_subject_and_a_fault_on_it():
    sharp = photo(240).astype(float)
    soft = ndimage.convolve(sharp, families.defocus(5))
    behind, upon = (probability_of_blur([planes(np.where(each, sharp, soft))]) for each in (MIDDLE, ~MIDDLE))
    assert behind < 0.5 < upon


def test_parts_are_pooled_in_any_order():
    sharp, blurred = planes(photo(160)), planes(photo(120), families.defocus(3))
    assert probability_of_blur([sharp, blurred]) == pytest.approx(probability_of_blur([blurred, sharp]), 1e-4)


def test_a_finished_picture_is_not_searched_unless_that_is_asked_for(monkeypatch):
    searched, search = [], Selection.try_candidates
    monkeypatch.setattr(Selection, "try_candidates", lambda self: searched.append(search(self)))
    assert restore(photo(200)).report["estimate"]["verdict"] == "sharp"
    assert not searched
    restore(photo(200), blur="defocus")
    assert searched


def test_a_slight_blur_is_seen_in_a_picture_that_is_mapped_at_a_reduced_scale(monkeypatch):
    monkeypatch.setattr("deblur_cli.analysis.field.blur_map._FIRST_PIXELS", 30_000)
    monkeypatch.setattr("deblur_cli.analysis.field.blur_map._MOST_PIXELS", 30_000)
    soft, sharp = (restore(each) for each in observe(photo(512), families.gaussian(1.4), 1.5))
    assert [each.report["estimate"]["verdict"] for each in (soft, sharp)] == ["found", "sharp"]

"""analyse, decide, render and describe, one at a time."""

import dataclasses
import pickle

import numpy as np
import pytest

from deblur_cli import restore
from deblur_cli.base.parallel import Workers
from deblur_cli.engine import analyse as analysing
from deblur_cli.engine.analyse import analyse
from deblur_cli.engine.analysis import Inputs
from deblur_cli.engine.decide import decide
from deblur_cli.engine.describe import describe
from deblur_cli.engine.render import Cancelled, Context, render
from deblur_cli.image.source import Source
from deblur_cli.methods.driver import drive
from deblur_cli.psf import families
from deblur_cli.settings.options import BOUNDARIES, combine, parse_layer
from tests.scenes import isnr, observe, photo, psnr

BLURRED, SHARP = observe(photo(200), families.defocus(3), 2)


def asking(**options):
    return combine(parse_layer(options))


def staged(pixels=BLURRED, axes="YX", **options):
    settings = asking(**{"blur": "defocus:radius=3", "method": "wiener"} | options)
    analysis = analyse(Inputs((Source(pixels, axes),)), settings)
    return analysis, decide(analysis, settings)


def test_each_stage_gives_a_frozen_value_that_can_travel():
    analysis, plan = staged(method="auto")
    outcome = render(analysis, plan)
    for value in (analysis, plan, outcome, describe(analysis, outcome)):
        with pytest.raises(dataclasses.FrozenInstanceError):
            value.seconds = 0
    *copies, expected = pickle.loads(pickle.dumps((analysis, plan, outcome)))
    np.testing.assert_array_equal(render(*copies).image.pixels, expected.image.pixels)
    assert isnr(expected.image.pixels, BLURRED, SHARP) > 2
    assert (plan.asked.method, plan.to_config()["method"]) == ("auto", "learned")


def test_one_analysis_serves_other_settings_without_a_new_estimate(monkeypatch):
    analysis, found = staged(blur="defocus")
    monkeypatch.delattr(analysing, "estimate_blur")
    options = {"blur": "gaussian:sigma=2", "method": "tv", "strength": 2, "light": "stored"}
    outcome = render(analysis, decide(analysis, asking(**options)))
    np.testing.assert_array_equal(outcome.image.pixels, restore(BLURRED, **options).image)
    assert isnr(render(analysis, found).image.pixels, BLURRED, SHARP) > 1
    report = describe(analysis, outcome)
    assert (report.blur, report.blur_source, report.estimate) == ("gaussian:sigma=2", "given", None)
    assert decide(analysis, found.asked).to_config() == found.to_config()


@pytest.mark.parametrize("window", [np.s_[70:110, 90:140], np.s_[:30, -25:]], ids=["inside", "corner"])
@pytest.mark.parametrize(
    "options",
    [
        *({"boundary": each} for each in BOUNDARIES),
        {"method": "learned"},
        {"tile": 32},
        {"blur": "gaussian:sigma=1,corner=2"},
    ],
    ids=str,
)
def test_a_window_is_that_part_of_the_whole(window, options):
    analysis, plan = staged(photo(200), simulate=True, **options)
    whole, part = render(analysis, plan), render(analysis, plan, window=window)
    # The networks' pooling follows the grid, so their fine texture differs.
    assert np.std(part.image.pixels - whole.image.pixels[window].astype(float)) < (
        4 if "method" in options else 2
    )
    ours, theirs = (
        psnr(each, photo(200)[window]) for each in (part.image.pixels, whole.image.pixels[window])
    )
    assert ours > theirs - 0.3
    assert describe(analysis, whole).isnr > 1
    assert describe(analysis, part).psnr is None


@pytest.mark.parametrize("options", [{}, {"blur": "none", "noise": 0}], ids=["solved", "copied"])
def test_a_window_of_a_stack_takes_only_its_planes(options, monkeypatch):
    stack = np.stack([np.roll(BLURRED[:64, :64], 9 * turn) for turn in range(6)]).reshape(2, 3, 64, 64)
    analysis, plan = staged(stack, "CZYX", **options)
    whole, solved, window = render(analysis, plan).image.pixels, [], np.s_[1:, 1:2, 8:40]
    monkeypatch.setattr(
        "deblur_cli.engine.tiles.solve.drive", lambda *given: solved.append(1) or drive(*given)
    )
    assert abs(render(analysis, plan, window=window).image.pixels.astype(int) - whole[window]).max() <= 1
    assert len(solved) == (not options)


@pytest.mark.parametrize("window", [np.s_[5:5,], np.s_[::2,], np.s_[:, :, :1]])
def test_a_window_must_be_a_solid_block(window):
    with pytest.raises(ValueError, match="solid block"):
        render(*staged(photo(32, "coffee"), "YXS"), window=window)


def test_cancelling_stops_a_solver_at_its_next_step():
    steps = []

    def cancel_at_the_third(count, *_):
        steps.append(count)
        if count == 3:
            context.cancel.set()

    context = Context(observe=cancel_at_the_third)
    with pytest.raises(Cancelled):
        render(*staged(method="tv", set={"iterations": 50}), context)
    assert steps == [1, 2, 3]


@pytest.mark.parametrize("workers", [1, 2])
def test_cancelling_leaves_the_later_tiles_unwritten(workers):
    context, sink = Context(Workers(workers), lambda _share: context.cancel.set()), np.zeros_like(BLURRED)
    with pytest.raises(Cancelled):
        render(*staged(tile=50), context, sink=sink)
    assert sink[:48, :48].any()
    assert not sink[50:].any()

import itertools

import numpy as np
import pytest

from deblur_cli.engine.analyse import analyse
from deblur_cli.engine.analysis import Inputs
from deblur_cli.engine.candidates import candidate_tiles, sweep
from deblur_cli.engine.render import Context
from deblur_cli.image.binning import binned
from deblur_cli.image.source import Source
from deblur_cli.psf import families
from deblur_cli.psf.kernels import spread
from deblur_cli.settings.blur import parse_blur
from deblur_cli.settings.options import Settings
from tests.scenes import observe, photo


def test_the_tiles_differ_and_reach_far_from_a_wrong_blur():
    settings = Settings(blur=parse_blur("defocus:radius=1.5"))
    analysis = analyse(Inputs((Source(observe(photo(64), families.defocus(5), 1)[0], "YX"),)), settings)
    _, *tiles = candidate_tiles(analysis, settings, Context())
    assert tiles[0].label == "defocus:radius=1.5"
    radii = sorted(2 * spread(tile.kernel) for tile in tiles)
    assert min(abs(np.array(radii) - 5)) < 0.5
    assert all(larger > 1.05 * smaller for smaller, larger in itertools.pairwise(radii))


@pytest.mark.parametrize(
    ("blur", "key", "truth"), [("defocus:radius=2", "radius", 13.37), ("motion:length=9", "angle", 176.2)]
)
def test_three_clicks_on_the_nearest_tile_find_any_value(blur, key, truth):
    spec, source = parse_blur(blur), Source(np.zeros((900, 1200)), "YX")
    for depth in range(3):
        offered = sweep(spec, key, source, 12, depth)
        spec = min(offered, key=lambda each: abs((each.params[key] - truth + 90) % 180 - 90))
    assert spec.params[key] == pytest.approx(truth, abs=0.3 if key == "angle" else 0.1)


@pytest.mark.parametrize("most_held", [0, 10**6])
def test_binning_takes_the_mean_of_the_numbers_whatever_the_axes(most_held):
    pixels = np.random.default_rng(0).random((2, 301, 3, 8)).astype(np.float32)
    pixels[1, 5, 2, 1] = np.nan
    small = binned(Source(pixels, "TYCX"), 4, most_held).pixels
    assert small.shape == (2, 76, 3, 2)
    expected = np.nanmean(pixels[1, :300, 2].reshape(75, 4, 2, 4), (1, 3))
    np.testing.assert_allclose(small[1, 1:75, 2, slice(None)], expected[1:], rtol=1e-5)

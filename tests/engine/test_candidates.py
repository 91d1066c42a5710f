import itertools

import numpy as np
import pytest

from deblur_cli import restore
from deblur_cli.engine.analyse import analyse
from deblur_cli.engine.analysis import Inputs
from deblur_cli.engine.candidates import candidate_tiles, sweep
from deblur_cli.engine.render import Context
from deblur_cli.image.resampling import bin_source
from deblur_cli.image.source import Source
from deblur_cli.psf import families
from deblur_cli.psf.kernels import correlation
from deblur_cli.psf.spec import parse_blur
from deblur_cli.settings.options import Settings
from tests.scenes import observe, photo


def test_the_sheet_has_four_blurs_that_differ_and_its_flags_give_its_pixels():
    blurred = observe(photo(106), families.defocus(5), 1)[0]
    inputs, settings = (
        Inputs((Source(blurred, "YX"),)),
        Settings(blur=parse_blur("defocus:radius=1.5"), method="wiener"),
    )
    _, *tiles = candidate_tiles(analyse(inputs, settings), inputs, settings, Context())
    assert len(tiles) == 4
    assert tiles[0].name.startswith("out of focus, about 3") and not tiles[0].flags
    assert min(255 * np.std(one.crop - other.crop) for one, other in itertools.combinations(tiles, 2)) > 2
    nearest = max(tiles, key=lambda tile: correlation(tile.kernel, families.defocus(5)))
    assert correlation(nearest.kernel, families.defocus(5)) > 0.8
    expected = restore(blurred, method="wiener", **nearest.flags).image
    np.testing.assert_allclose(255 * nearest.crop[0], expected, atol=0.01)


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
    small = bin_source(Source(pixels, "TYCX"), 4, most_held).pixels
    assert small.shape == (2, 76, 3, 2)
    expected = np.nanmean(pixels[1, :300, 2].reshape(75, 4, 2, 4), (1, 3))
    np.testing.assert_allclose(small[1, 1:75, 2, slice(None)], expected[1:], rtol=1e-5)

import contextlib

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from deblur_cli.base.errors import SettingsError
from deblur_cli.psf.build import build_blur
from deblur_cli.psf.families import FAMILIES, PARAMETRIC
from deblur_cli.psf.spec import parse_blur
from deblur_cli.settings.noise import parse_noise
from deblur_cli.settings.options import CONFIG_KEYS, combine, parse_layer

VALUES = st.sampled_from(
    ["0", "0.01", "0.3", "1", "2,5", "-3", "7", "1e9", "1e-9", "nan", "inf", "", "hard", "x"]
)
WORDS = st.sampled_from(
    [
        *FAMILIES,
        "poisson",
        "relative",
        "auto",
        "1%",
        "40dB",
        "type",
        "cells",
        "grid",
        "psf",
        "method",
        "0,inf",
    ]
)
ANYTHING = st.recursive(
    VALUES | WORDS | st.text() | st.floats() | st.booleans() | st.none(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(WORDS, inner, max_size=3),
)


@given(
    st.sampled_from(list(PARAMETRIC)).flatmap(
        lambda name: st.tuples(
            st.just(name),
            VALUES,
            st.dictionaries(st.sampled_from(list(FAMILIES[name].parameters)), VALUES, max_size=2),
        )
    )
)
def test_an_accepted_blur_is_a_kernel_and_prints_as_itself(drawn):
    name, size, params = drawn
    with contextlib.suppress(SettingsError):
        spec = parse_blur(
            f"{name}:"
            + ",".join(f"{key}={value}" for key, value in ({FAMILIES[name].size_key: size} | params).items())
        )
        blur = build_blur(spec)
        np.testing.assert_allclose(blur.kernels.reshape(-1, np.prod(blur.shape)).sum(1), 1)
        assert parse_blur(str(spec)).params == spec.params


@given(st.sampled_from(CONFIG_KEYS), ANYTHING)
def test_any_value_is_accepted_and_repeatable_or_refused_in_one_line(key, value):
    try:
        config = combine(parse_layer({key: value})).to_config()
    except SettingsError as error:
        assert "\n" not in str(error)
    else:
        assert str(combine(parse_layer(config)).to_config()) == str(config)


def test_noise_prints_as_it_is_read():
    for text in ("2.55", "1%", "relative:0.05", "40dB", "poisson:gain=2,read=3", "auto"):
        assert str(parse_noise(text.upper())) == text

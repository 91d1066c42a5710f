"""Which cases each method gets. Methods of one family share their handling of borders, gaps and colours."""

import pytest

from deblur_cli.methods.registry import BUILT_IN
from tests.scenes import photo, stars

ONE_OF_EACH_FAMILY = ("learned", "tv", "wiener", "rl-tv", "rn", "hybrid")


def crossed(name, values):
    """One method of each family takes every value, and the others take one each, in turn."""
    values = list(values)
    others = [method for method in BUILT_IN if method not in ONE_OF_EACH_FAMILY]
    cases = [(method, value) for method in ONE_OF_EACH_FAMILY for value in values]
    cases += [(method, values[number % len(values)]) for number, method in enumerate(others)]
    return pytest.mark.parametrize(("method", name), cases, ids=str)


def subject(method, side):
    """A picture of the kind that the method is for."""
    return stars(side) if method == "stellar" else photo(side)

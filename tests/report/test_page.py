import re
from pathlib import Path

import numpy as np

from tests.scenes import photo


def test_a_large_image_gives_a_light_self_contained_page(deblur, picture):
    deblur(
        "restore",
        picture(pixels=np.tile(photo(256), (6, 6))),
        "--blur",
        "box:size=2",
        "--method",
        "wiener",
        "--report",
        "a.html",
    )
    page = Path("a.html").read_text("utf-8")
    assert len(page) < 2e6
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', page))
    assert "deblur restore in.png --blur box:size=2" in page

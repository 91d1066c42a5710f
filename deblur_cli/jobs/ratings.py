"""Star ratings in XMP sidecars, for photo managers. A sidecar of any other program is never touched."""

from __future__ import annotations

import os
import re
from pathlib import Path

from deblur_cli.files.atomic import Staging

_PACKET = """<x:xmpmeta xmlns:x="adobe:ns:meta/" x:xmptk="deblur">
 <rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
  <rdf:Description rdf:about="" xmlns:xmp="http://ns.adobe.com/xap/1.0/" xmp:Rating="{}"/>
 </rdf:RDF>
</x:xmpmeta>
"""
_OWN_PACKETS = [_PACKET.format(stars).encode() for stars in range(1, 6)]
_RATED = re.compile(rb"""\b(xmp|xap):Rating(=["']|>)\s*[-1-5]""")


def write_rating(staging: Staging, image: Path, embedded_xmp: bytes | None, stars: int) -> list[str]:
    """Stage a picture's sidecars, or return why it is not rated.

    Adobe's programs look for IMG.xmp, and darktable and digiKam for IMG.jpg.xmp. Each would hide the other,
    or a rating in the picture itself, so neither is written if any of these is another program's.
    """
    sidecars = dict.fromkeys([image.with_suffix(".xmp"), image.with_name(image.name + ".xmp")])
    for path in (*sidecars, *(each.with_suffix(".XMP") for each in sidecars)):
        if os.path.lexists(path) and not is_own_rating(path):
            return [f"not rated, since the sidecar {path} is there already"]
    if _RATED.search(embedded_xmp or b""):
        return ["not rated, since it holds a rating already"]
    for path in sidecars:
        staging.write(path, _OWN_PACKETS[stars - 1])
    return []


def is_own_rating(path: Path) -> bool:
    """Return whether a file is a sidecar of `write_rating` that no program has changed since."""
    return (
        os.path.isfile(path)
        and path.stat().st_size == len(_OWN_PACKETS[0])
        and path.read_bytes() in _OWN_PACKETS
    )

"""XMP that points at other parts of its file. When those are not written, the pointers must go too."""

from __future__ import annotations

import re
from typing import Any
from xml.dom import minidom
from xml.parsers.expat import ExpatError

GAIN_MAP, VIDEO, DEPTH_MAP, EXTENSION = "HDR gain map", "motion photo's video", "depth map", "extended XMP"
_GOOGLE = "http://ns.google.com/photos/1.0/"
# Namespace, how the property's name starts, and what it points at. A container's items name themselves.
_POINTERS = (
    ("http://ns.adobe.com/hdr-gain-map/1.0/", "", GAIN_MAP),
    ("http://ns.apple.com/HDRGainMap/1.0/", "", GAIN_MAP),
    (f"{_GOOGLE}camera/", "MotionPhoto", VIDEO),
    (f"{_GOOGLE}camera/", "MicroVideo", VIDEO),
    (f"{_GOOGLE}container/", "", None),
    ("http://ns.google.com/photos/dd/1.0/device", "", DEPTH_MAP),
)
_EXTENSION_POINTERS = (
    ("http://ns.adobe.com/xmp/note/", "HasExtendedXMP", EXTENSION),
    *((f"{_GOOGLE}{name}/", "", None) for name in ("depthmap", "image", "audio")),
)


def without_attachments(xmp: bytes) -> tuple[bytes | None, list[str]]:
    """Return the packet without its pointers to a gain map, video or depth map, and their names."""
    return _without(xmp, _POINTERS)


def without_extension(xmp: bytes) -> bytes | None:
    """Return the packet without its pointers to a JPEG's extended XMP."""
    return _without(xmp, _EXTENSION_POINTERS)[0] if b"HasExtendedXMP" in xmp else xmp


def _without(xmp: bytes, pointers: tuple[tuple[str, str, str | None], ...]) -> tuple[bytes | None, list[str]]:
    present = [each for each in pointers if each[0].encode() in xmp and each[1].encode() in xmp]
    if not present:
        return xmp, []
    try:
        # Writers pad the packet, some with NUL.
        tree = minidom.parseString(re.sub(rb"\A[^<]*", b"", xmp[: xmp.rfind(b">") + 1]))
        elements = tree.getElementsByTagName("*")
    except (ExpatError, ValueError, LookupError, RecursionError):
        return None, list(dict.fromkeys(title for *_, title in present if title))
    named: list[str] = []

    def is_pointer(node: Any) -> bool:
        if node.prefix == "xmlns":
            return any(node.value.startswith(space) and not start for space, start, _ in present)
        found = [
            title
            for space, start, title in present
            if (node.namespaceURI or "").startswith(space) and node.localName.startswith(start)
        ]
        named.extend(title for title in found if title and node.nodeValue != "0")
        return bool(found)

    for element in elements:
        for attribute in filter(is_pointer, list(element.attributes.values())):
            element.removeAttribute(attribute.name)
        if element.parentNode and is_pointer(element):
            element.parentNode.removeChild(element)
    return "".join(node.toxml() for node in tree.childNodes).encode(), list(dict.fromkeys(named))

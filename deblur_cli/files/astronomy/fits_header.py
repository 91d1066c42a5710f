"""FITS keywords, which XISF has too: what they say of the camera, and how they change with the row order."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable
from typing import Any

from astropy.io import fits

# Capture programs write these, and under GAIN the position of the camera's gain control.
_CAPTURE_KEYS = {"OFFSET", "BLKLEVEL", "XPIXSZ", "SWCREATE", "ISOSPEED", "BAYERPAT"}
_ELECTRONS_PER_COUNT = re.compile(r"\b(e-?|electrons?) ?(/|per) ?(adu|dn|count)", re.IGNORECASE)
_STRUCTURAL = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|CHECKSUM|DATA(SUM|MIN|MAX)|ROWORDER|END"
)
# The values of BUNIT that count light: electrons or the detector's counts, in all or in each second.
_COUNTED = re.compile(
    r"(?:(?P<electrons>e-?|electrons?|photons?)|adus?|dns?|counts?|cts?|data ?(?:value|number)s?|)"
    r"(?: ?/ ?pix(?:el)?)?(?P<rate> ?/ ?s(?:ec|econd)?|[ .]s\^?-1)?",
    re.IGNORECASE,
)


def descriptive(cards: Iterable[Any]) -> Any:
    """Return a header of the cards that describe the picture, without those that say how it is stored.

    Each card is a name, a value and a comment. One that is not valid is left out, and FITS holds only ASCII.
    """
    header = fits.Header()
    for card in cards:
        with contextlib.suppress(fits.VerifyError, ValueError):
            name, *rest = (re.sub("[^ -~]", "?", each) if isinstance(each, str) else each for each in card)
            if name and not _STRUCTURAL.fullmatch(name):
                header.append((name, *rest), end=True)
    return header


def text(header: Any, key: str) -> str:
    """Return a keyword's text in capitals, or an empty string if it has none."""
    with contextlib.suppress(fits.VerifyError, AttributeError):
        return header.get(key).strip().upper()
    return ""


def facts(header: Any) -> dict[str, float]:
    """Return the gain, read noise and saturation level, as far as they are stated for the data's unit."""
    read = _positive(header, "RDNOISE", "READNOIS", "READNSE", "RON")
    gain = 0.0
    # The stated gain is the detector's, in electrons for each count. Calibrated data are in other units.
    if unit := _COUNTED.fullmatch(text(header, "BUNIT")):
        stated = _positive(header, "EGAIN", "ATODGAIN", "GAIN", "CCDGAIN")
        if unit["electrons"]:
            gain = float(stated > 0)
        else:
            gain = _positive(header, "EGAIN", "ATODGAIN", "CCDGAIN") if _is_setting(header, read) else stated
        if unit["rate"]:
            gain *= _positive(header, "EXPTIME", "EXPOSURE")
    found = {"read": read, "saturation": _positive(header, "SATURATE", "SATLEVEL"), "gain": gain}
    return {name: value for name, value in found.items() if value}


def _is_setting(header: Any, read_noise: float) -> bool:
    """Return whether GAIN may be the position of a camera's control, and not electrons for each count."""
    gain = _positive(header, "GAIN")
    if not gain or _ELECTRONS_PER_COUNT.search(header.comments["GAIN"]):
        return False
    # Settings are whole numbers. An observatory that states such a gain states its read noise too.
    return not _CAPTURE_KEYS.isdisjoint(header) or (gain.is_integer() and not read_noise)


def _positive(header: Any, *keys: str) -> float:
    """Return the first number under these keys, or 0 if there is none or it is negative."""
    numbers = (value for value in map(header.get, keys) if type(value) in (int, float))
    return float(max(next(numbers, 0), 0))


def bayer_pattern(header: Any) -> str:
    """Return the colour filter pattern, such as RGGB, or an empty string if none is stated."""
    pattern = text(header, "BAYERPAT") or text(header, "COLORTYP")
    return pattern if re.fullmatch("[RGBCMY]{4,36}", pattern) else ""


def reverse_rows(header: Any, height: int) -> None:
    """Change a header's WCS and Bayer pattern to suit the same picture with its rows stored in reverse."""
    keys = " ".join(header)
    # Each coordinate system has a letter, or none. Its second axis is mirrored in a matrix or in its step.
    for system in re.findall(r"\bCRPIX2([A-Z]?)\b", keys):
        matrices = re.findall(rf"\b(CD|PC)\d_\d{system}\b", keys)
        if "PC" in matrices:
            header.setdefault(f"PC2_2{system}", 1.0)
        elif not matrices and isinstance(step := header.get(f"CDELT2{system}", 1.0), int | float):
            header[f"CDELT2{system}"] = -step
    for key, value in list(header.items()):
        if key in ("BAYERPAT", "COLORTYP") and height % 2 == 0 and re.fullmatch("[RGBCMY]{4}", str(value)):
            header[key] = value[2:] + value[:2]
        elif not isinstance(value, int | float):
            continue
        elif re.fullmatch("CRPIX2[A-Z]?", key):
            header[key] = height + 1 - value
        elif re.fullmatch(r"(CD|PC)\d_2[A-Z]?", key):
            header[key] = -value
        # SIP's distortion polynomials: A corrects x and B corrects y, and the last number is y's power.
        elif term := re.fullmatch(r"([AB])P?_\d+_(\d+)", key):
            header[key] = value * (-1) ** (int(term[2]) + (term[1] == "B"))

"""What FITS keywords say of the camera. Each is sought in the image's header, then in the primary one."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable, Sequence
from typing import Any

from astropy.io import fits

_FACTS = {
    "read": ("RDNOISE", "READNOIS", "READNSE", "RON"),
    "saturation": ("SATURATE", "SATLEVEL"),
}
_GAIN_KEYS = ("EGAIN", "ATODGAIN", "GAIN", "CCDGAIN")
# Capture programs write these, and under GAIN the position of the camera's gain control.
_CAPTURE_KEYS = ("OFFSET", "BLKLEVEL", "XPIXSZ", "SWCREATE", "ISOSPEED", "BAYERPAT")
_ELECTRONS_PER_COUNT = re.compile(r"\b(e-?|electrons?) ?(/|per) ?(adu|dn|count)", re.IGNORECASE)
_STRUCTURAL = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|CHECKSUM|DATA(SUM|MIN|MAX)|ROWORDER|END"
)
_COUNTED = re.compile(
    r"(?:(?P<electrons>e-?|electrons?|photons?)|adus?|dns?|counts?|cts?|data ?(?:value|number)s?|)"
    r"(?: ?/ ?pix(?:el)?)?(?P<rate> ?/ ?s(?:ec|econd)?|[ .]s\^?-1)?"
)


def facts(headers: Sequence[Any]) -> dict[str, float]:
    """Return the gain, read noise and saturation level, as far as they are stated for the data's unit."""
    found = {fact: value for fact, keys in _FACTS.items() if (value := _positive(headers, keys))}
    # The stated gain is the detector's, in electrons for each count. Calibrated data are in other units.
    unit = _COUNTED.fullmatch(_text(headers, "BUNIT").lower())
    if unit and _positive(headers, _GAIN_KEYS):
        gain = 1 if unit["electrons"] else _detector_gain(headers)
        seconds = _positive(headers, ("EXPTIME", "EXPOSURE")) if unit["rate"] else 1
        if gain and seconds:
            found["gain"] = gain * seconds
    return found


def _detector_gain(headers: Sequence[Any]) -> float | None:
    """Return the electrons for each count. A GAIN that may be a camera's setting is passed over."""
    gain = _positive(headers, ["GAIN"])
    is_setting = False
    if gain:
        comment = next(header.comments["GAIN"] for header in headers if "GAIN" in header)
        is_captured = any(key in header for key in _CAPTURE_KEYS for header in headers)
        # Settings are whole numbers. An observatory that states such a gain states its read noise too.
        is_measured = not gain.is_integer() or _positive(headers, _FACTS["read"])
        is_setting = not _ELECTRONS_PER_COUNT.search(comment) and (is_captured or not is_measured)
    return _positive(headers, [key for key in _GAIN_KEYS if key != "GAIN" or not is_setting])


def row_order(headers: Sequence[Any]) -> str:
    """Return ROWORDER in capitals, or an empty string if it is not stated."""
    return _text(headers, "ROWORDER").upper()


def is_top_down(headers: Sequence[Any]) -> bool:
    """Return whether the first stored row is the top of the picture."""
    return row_order(headers) == "TOP-DOWN"


def bayer_pattern(headers: Sequence[Any]) -> str:
    """Return the colour filter pattern, such as RGGB, or an empty string if none is stated."""
    pattern = (_text(headers, "BAYERPAT") or _text(headers, "COLORTYP")).upper()
    return pattern if re.fullmatch("[RGBCMY]{4,36}", pattern) else ""


def _stated(headers: Sequence[Any], keys: Sequence[str]) -> list[Any]:
    values = []
    for key in keys:
        for header in headers:
            try:
                values.append(header.get(key))
            except fits.VerifyError:
                continue
    return values


def _positive(headers: Sequence[Any], keys: Sequence[str]) -> float | None:
    numbers = [v for v in _stated(headers, keys) if isinstance(v, int | float) and not isinstance(v, bool)]
    return float(numbers[0]) if numbers and numbers[0] > 0 else None


def _text(headers: Sequence[Any], key: str) -> str:
    return next((value.strip() for value in _stated(headers, [key]) if isinstance(value, str)), "")


def descriptive_cards(header: Any) -> list[tuple[str, Any, str]]:
    """Return the cards that describe the picture, without those that say how its samples are stored."""
    cards = []
    for card in header.cards:
        with contextlib.suppress(fits.VerifyError, ValueError):
            if card.keyword and not _STRUCTURAL.fullmatch(card.keyword):
                cards.append((card.keyword, card.value, card.comment))
    return cards


def from_cards(cards: Iterable[tuple[str, Any, str]]) -> Any:
    """Return a header of these names, values and comments. FITS holds only printable ASCII."""
    header = fits.Header()
    for card in cards:
        fields = (re.sub("[^ -~]", "?", each) if isinstance(each, str) else each for each in card)
        with contextlib.suppress(fits.VerifyError, ValueError):
            header.append(tuple(fields), end=True)
    return header


def reverse_rows(header: Any, height: int) -> None:
    """Change a header's WCS and Bayer pattern to suit the same picture with its rows stored in reverse."""
    for system in [key[6:] for key in header if re.fullmatch("CRPIX2[A-Z]?", key)]:
        matrix = [key for key in header if re.fullmatch(rf"(CD|PC)\d_\d{system}", key)]
        if any(key.startswith("PC") for key in matrix):
            header.setdefault(f"PC2_2{system}", 1.0)
        elif not matrix and isinstance(step := header.get(f"CDELT2{system}", 1.0), int | float):
            header[f"CDELT2{system}"] = -step
    for key, value in list(header.items()):
        if not isinstance(value, int | float):
            continue
        if re.fullmatch("CRPIX2[A-Z]?", key):
            header[key] = height + 1 - value
        elif re.fullmatch(r"(CD|PC)\d_2[A-Z]?", key):
            header[key] = -value
        # SIP's distortion polynomials: A corrects x and B corrects y, and the last number is y's power.
        elif term := re.fullmatch(r"([AB])P?_\d+_(\d+)", key):
            header[key] = value * (-1) ** (int(term[2]) + (term[1] == "B"))
    for key in ("BAYERPAT", "COLORTYP"):
        pattern = _text([header], key)
        if height % 2 == 0 and re.fullmatch("[RGBCMY]{4}", pattern):
            header[key] = pattern[2:] + pattern[:2]

"""What FITS keywords say of the camera. Each is sought in the image's header, then in the primary one."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from astropy.io import fits

_FACTS = {
    "gain": ("EGAIN", "ATODGAIN", "GAIN", "CCDGAIN"),
    "read": ("RDNOISE", "READNOIS", "READNSE", "RON"),
    "saturation": ("SATURATE", "SATLEVEL"),
}
_COUNTED = re.compile(
    r"(?:(?P<electrons>e-?|electrons?|photons?)|adus?|dns?|counts?|cts?|data ?(?:value|number)s?|)"
    r"(?: ?/ ?pix(?:el)?)?(?P<rate> ?/ ?s(?:ec|econd)?|[ .]s\^?-1)?"
)


def facts(headers: Sequence[Any]) -> dict[str, float]:
    found = {fact: value for fact, keys in _FACTS.items() if (value := _positive(headers, keys))}
    # The stated gain is the detector's, in electrons for each count. Calibrated data are in other units.
    unit = _COUNTED.fullmatch(_text(headers, "BUNIT").lower())
    gain = found.pop("gain", None)
    if unit and gain:
        seconds = _positive(headers, ("EXPTIME", "EXPOSURE")) if unit["rate"] else 1
        if seconds:
            found["gain"] = (1 if unit["electrons"] else gain) * seconds
    return found


def row_order(headers: Sequence[Any]) -> str:
    """Empty if it is not stated."""
    return _text(headers, "ROWORDER").upper()


def is_top_down(headers: Sequence[Any]) -> bool:
    return row_order(headers) == "TOP-DOWN"


def bayer_pattern(headers: Sequence[Any]) -> str:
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

"""Quality and on/off states as plants spell them, in messages and in files."""

import re
from functools import lru_cache
from typing import Literal

from rdr_stream.engine.reading import Quality
from rdr_stream.plant.signals import switch_word as switch_word

Convention = Literal["opc-ua", "opc-da", "boolean"]
"""How a number is read. Zero is good in OPC UA and bad in the other two, so none is a default."""

# What historians and spreadsheets write where a number should be, without spaces and punctuation.
_STATE_WORDS = frozenset(
    {
        *("bad", "badinput", "baddata", "badtotal", "calcfailed", "commfail", "configure"),
        *("error", "failed", "intfshut", "invalid", "invaliddata", "iotimeout", "noresult"),
        *("nodata", "nosample", "notconnect", "notconnected", "offline", "outofserv"),
        *("outofservice", "overrange", "ptcreated", "scanoff", "shutdown", "timeout"),
        *("underrange", "unitdown", "arcoffline"),
    }
)
_FLAGS: dict[str, Quality] = {"": "good", "ok": "good", "true": "good", "false": "bad"}
# OPC's symbols begin with their severity: BadSensorFailure, Uncertain_LastUsableValue.
_PREFIXES: dict[str, Quality] = {
    "good": "good",
    "uncertain": "uncertain",
    "questionable": "uncertain",
    "doubtful": "uncertain",
    "bad": "bad",
    "stale": "stale",
}
_STATUS_IN_TEXT = re.compile(r"\(0x([0-9a-f]{1,8})\)")
_CODE = re.compile(r"-?[0-9]+(\.0*)?|0x[0-9a-f]+")
_LONGEST_TEXT = 500
_SPARKPLUG_STALE = 500


def state_word(text: str) -> Quality | None:
    """Return the quality that a word in place of a number stands for, or None if it is unknown."""
    word = _letters(text[:_LONGEST_TEXT])
    if word in _STATE_WORDS:
        return "bad"
    quality = _by_prefix(word)
    return None if quality == "good" else quality


def parse_quality(value: object, convention: Convention | None = None) -> Quality:
    """Read a quality field; an absent one is good. Raises ValueError with the cause."""
    if value is None or value is True:
        return "good"
    if value is False:
        return "bad"
    if isinstance(value, str) and len(value) <= _LONGEST_TEXT:
        return _from_text(value, convention)
    if isinstance(value, int) or (isinstance(value, float) and value.is_integer()):
        return _from_code(int(value), convention)
    raise ValueError(f"quality {value!r:.60} is neither a word nor a status code")


@lru_cache(maxsize=256)
def _from_text(original: str, convention: Convention | None) -> Quality:
    text = original.strip().lower()
    # Telegraf's wording changes between versions, and the status code beside it does not.
    if status := _STATUS_IN_TEXT.search(text):
        return _from_code(int(status[1], 16), "opc-ua")
    if _CODE.fullmatch(text):
        return _from_code(int(text.partition(".")[0], 16 if "x" in text else 10), convention)
    quality = _FLAGS.get(text) or _by_prefix(_letters(text)) or state_word(text)
    if quality is None:
        raise ValueError(f"quality {original!r:.60} is not good, uncertain, bad or a status code")
    return quality


def _from_code(code: int, convention: Convention | None) -> Quality:
    if convention == "opc-ua":
        return "bad" if code & 0x80000000 else "uncertain" if code & 0x40000000 else "good"
    if convention == "opc-da":
        if code == _SPARKPLUG_STALE:
            return "stale"
        # The top two bits of the low byte hold the quality; the rest are detail and vendors' bits.
        severity = code & 0xC0 if 0 <= code <= 0xFFFF else 0
        return "good" if severity == 0xC0 else "uncertain" if severity == 0x40 else "bad"
    if convention == "boolean":
        if code not in (0, 1):
            raise ValueError(f"quality {code!r:.60} is neither 0 nor 1")
        return "good" if code else "bad"
    raise ValueError(
        f"quality {code!r:.60} needs a convention: opc-ua (0 is good), opc-da (192 is good) "
        "or boolean (1 is good)"
    )


def _letters(text: str) -> str:
    return "".join(filter(str.isalnum, text.lower()))


def _by_prefix(word: str) -> Quality | None:
    return next((quality for start, quality in _PREFIXES.items() if word.startswith(start)), None)

"""A table's quality cells. Their numbers follow conventions that disagree on 0."""

import re
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from itertools import islice
from typing import Literal, cast

from rdr_stream.engine.reading import Quality
from rdr_stream.formats.files.layout.names import FLAG_NAMES, PERCENT_NAMES, fold, role_word
from rdr_stream.formats.files.options import QualityCodes
from rdr_stream.formats.files.sheets.sheet import Cell, text_of
from rdr_stream.formats.files.tally import Tally, listed
from rdr_stream.formats.files.values.numerals import plain_number
from rdr_stream.formats.quality import Convention, parse_quality

_CODE = re.compile(r"(-?[0-9]{1,12})(?:[.,]0*)?|0[xX]([0-9a-fA-F]{1,8})")
_OPC_UA_FROM = 0x10000
"""OPC UA keeps its severity and reason in the upper 16 bits, which the others leave empty."""
_PROFIBUS_GOOD = range(128, 192)
"""Good in WinCC, and not used by OPC DA."""
_WONDERWARE_INITIAL = 133
"""The good value with which a query of that historian starts. Its other good code is 0."""
_ALL_GOOD = 100
"""As a percentage, in Proficy and in PHD's confidence. OPC DA has no such code."""
_Scheme = Convention | Literal["percent"]
_WORDS: dict[str, Quality] = {
    **dict.fromkeys(("yes", "valid", "gut", "wahr", "bon", "bonne", "vrai", "bueno"), "good"),
    **dict.fromkeys(("no", "schlecht", "falsch", "mauvais", "mauvaise", "faux", "malo"), "bad"),
    **dict.fromkeys(("suspect", "unsicher", "incertain", "incertaine"), "uncertain"),
}
_VOTERS = 2000


def _code(text: str) -> int | None:
    match = _CODE.fullmatch(text)
    return None if match is None else int(match[1]) if match[1] else int(match[2], 16)


def is_raised(flag: str) -> bool:
    return flag.lower() in ("1", "-1", "true", "yes", "q", "wahr", "vrai")


class QualityReader:
    def __init__(
        self,
        given: QualityCodes | None,
        headings: list[str],
        cells: Callable[[], Iterator[Cell]],
        tally: Tally,
    ) -> None:
        self._given = cast(Convention, given.value) if given else _named_by(headings)
        self._cells = cells
        self._tally = tally
        self.read = lru_cache(maxsize=256)(self._read)

    def _read(self, text: str) -> Quality | None:
        """Return None for a word that is no quality."""
        text = fold(text)
        code = _code(text)
        number = plain_number(text) if code is None else code
        convention = None if number is None else self._convention
        if convention == "percent":
            assert number is not None
            return "good" if number > _ALL_GOOD / 2 else "uncertain" if number > 0 else "bad"
        if code is not None and 0 < code < 256:
            if convention == "opc-ua":
                # No OPC UA code is this small. A historian that counts up from 0 for good has them.
                return "good" if code == _WONDERWARE_INITIAL else "bad"
            if convention == "opc-da" and code in _PROFIBUS_GOOD:
                return "good"
        try:
            return _WORDS.get(text) or parse_quality(text if code is None else code, convention)
        except ValueError:
            return None

    @cached_property
    def _convention(self) -> _Scheme:
        if self._given:
            return self._given
        seen: set[int] = set()
        codes = (code for code in map(_code, map(text_of, self._cells())) if code is not None)
        while block := set(islice(codes, _VOTERS)):
            seen |= block
            if convention := _shown_by(block):
                self._tally.note(f"quality codes were read as {convention} (see --quality)")
                return convention
        raise self._tally.error(
            f"the quality codes {listed(sorted(seen))} do not show which is good. Add --quality "
            "opc-ua (0 is good), opc-da (192 is good), boolean (1 is good) or ignore."
        )


def _named_by(headings: list[str]) -> _Scheme | None:
    words = set(map(role_word, headings))
    if words and words <= set(FLAG_NAMES):
        return "boolean"
    return "percent" if words and words <= set(PERCENT_NAMES) else None


def _shown_by(codes: set[int]) -> _Scheme | None:
    if any(code == _PROFIBUS_GOOD.start or 192 <= code < 256 for code in codes):
        return "opc-da"
    if max(codes) == _ALL_GOOD:
        return "percent"
    if any(code == _WONDERWARE_INITIAL or not 0 <= code < _OPC_UA_FROM for code in codes):
        return "opc-ua"
    return None

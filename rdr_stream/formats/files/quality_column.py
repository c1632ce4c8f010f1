"""A table's quality cells. Their numbers follow one of three conventions, which disagree on 0."""

import re
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import cast

from rdr_stream.engine.reading import Quality
from rdr_stream.formats.files.options import QualityCodes
from rdr_stream.formats.files.sheets import Cell, text_of
from rdr_stream.formats.files.tally import Tally, listed
from rdr_stream.formats.quality import Convention, parse_quality

_CODE = re.compile(r"(-?[0-9]{1,12})(?:[.,]0*)?|0[xX]([0-9a-fA-F]{1,8})")
_OPC_UA_FROM = 0x10000
"""OPC UA keeps its severity and reason in the upper 16 bits, which the others leave empty."""


def _code(text: str) -> int | None:
    match = _CODE.fullmatch(text)
    return None if match is None else int(match[1]) if match[1] else int(match[2], 16)


class QualityReader:
    def __init__(
        self, given: QualityCodes | None, cells: Callable[[], Iterator[Cell]], tally: Tally
    ) -> None:
        self._given = given
        self._cells = cells
        self._tally = tally
        self.read = lru_cache(maxsize=256)(self._read)

    def _read(self, text: str) -> Quality | None:
        """Return None for a word that is no quality."""
        code = _code(text)
        convention = None if code is None else self._convention
        try:
            return parse_quality(text if code is None else code, convention)
        except ValueError:
            return None

    @cached_property
    def _convention(self) -> Convention:
        if self._given:
            return cast(Convention, self._given.value)
        seen: set[int] = set()
        for cell in self._cells():
            code = _code(text_of(cell))
            if code is None:
                continue
            if 192 <= code < 256 or not 0 <= code < _OPC_UA_FROM:
                convention: Convention = "opc-da" if 192 <= code < 256 else "opc-ua"
                self._tally.note(f"quality codes were read as {convention} (see --quality)")
                return convention
            seen.add(code)
        raise self._tally.error(
            f"the quality codes {listed(sorted(seen))} do not show which is good. Add --quality "
            "opc-ua (0 is good), opc-da (192 is good), boolean (1 is good) or ignore."
        )

"""What a header cell means: one of the plant's tags, a tag's quality, or a column's role."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cached_property, lru_cache
from typing import Literal

from rdr_stream.formats.files.tally import OTHER_PLANT, Tally, quoted
from rdr_stream.formats.files.values.stated_units import is_surely_unit, is_unit

Suffix = Literal["value", "quality", "unit"]

# Each role's names, the surest first.
TAG_NAMES = (
    *("tag", "tagname", "tagpath", "varname", "valuename", "sensor", "sensorid", "point"),
    *("pointname", "signal", "variable", "datasource", "field", "name", "item", "nodeid", "path"),
    *("tagid", "alias", "entityid", "id", "messstelle", "repère"),
)
VALUE_NAMES = (
    *("value", "val", "varvalue", "pv", "reading", "v", "wert", "messwert", "valor", "valeur"),
    *("valore", "average", "avg", "mean", "mittelwert"),
)
OTHER_VALUE_NAMES = (
    *("sp", "sv", "setpoint", "op", "out", "output", "mv", "cv", "mode"),
    *("min", "minimum", "max", "maximum", "stddev", "count", "sum", "total"),
)
"""What a controller's or an interval's columns hold beside the value."""
FLAG_NAMES = ("isgood", "validity", "good", "isvalid", "valid")
PERCENT_NAMES = ("confidence", "percentgood")
QUALITY_NAMES = (
    *("opcquality", "quality", "qual", "dataquality", "qualitycode", "dataintegrity", "statuscode"),
    *FLAG_NAMES,
    *PERCENT_NAMES,
    *("q", "qualität", "qualité", "calidad", "parameterstatus", "status", "statut"),
)
DOUBT_NAMES = ("questionable", "isquestionable")
UNIT_NAMES = (
    *("unit", "units", "uom", "engunits", "engunit", "eu", "unitofmeasure", "unitsofmeasure"),
    *("engineeringunits", "engineeringunit", "unitofmeasurement", "unitsabbreviation"),
    *("yunitlabel", "einheit", "unité", "unidad"),
)
PLANT_NAMES = ("plant",)

_TIME_NAME = re.compile(
    r"time|date|stamp|epoch|zeit|datum|fecha|hora|heure|horodat|tijd|日時|时间|время"
    r"|^(ts?|utc|seconds?|scan|xvalue|temps|tiempo|elapsed)$"
)
_SERVER = re.compile(r"\\\\[^\\]+\\|\[[^][]*\]")
"""What PI and Ignition put before a tag: its server, or its provider."""
_BRACKETS = re.compile(r"(.*?\S)\s*(?:\[([^][]*)\]|\((.*)\)|,\s(\S+))", re.DOTALL)
_SUFFIX = re.compile(
    r"(.*?\S)[ ._:/-]+(?:(?P<value>valuey?)|(?P<unit>units?|engunits|uom)|(?P<quality>quality"
    r"|qualität|qualité|qual|status|statuscode|q|confidence|percent good))",
    re.IGNORECASE | re.DOTALL,
)
_LAST_WORD = re.compile(r"(.*\S)(\s+)(\S+)", re.DOTALL)
_INVISIBLE = re.compile(r"[\s\0\ufeff\u200b]+")
_LONGEST = 1100


def fold(name: str) -> str:
    return _INVISIBLE.sub("", unicodedata.normalize("NFKC", name).casefold())


def _words(name: str) -> str:
    """Databases and R turn FI-101.PV into FI_101_PV or FI.101.PV."""
    return " ".join(map(fold, re.split(r"[-_.\s]+", name)))


def split_unit(name: str) -> tuple[str, str]:
    """Split "F1 [t/h]", "F1 (t/h)" or "F1, t/h" into the name and what may be its unit."""
    wide = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
    match = _BRACKETS.fullmatch(name.translate(wide)) if len(name) < _LONGEST else None
    return (match[1], (match[2] or match[3] or match[4] or "").strip()) if match else (name, "")


def split_suffix(name: str) -> tuple[str, Suffix | None]:
    """Split "F1.Quality", "F1 Value" or "F1_Unit" into the name and what the column holds."""
    match = _SUFFIX.fullmatch(name) if len(name) < _LONGEST else None
    if match is None:
        return name, None
    return match[1], "value" if match["value"] else "unit" if match["unit"] else "quality"


@lru_cache(maxsize=1 << 14)
def role_word(name: str) -> str:
    return "".join(filter(str.isalnum, fold(split_unit(name)[0])))


def is_time_name(name: str) -> bool:
    return _TIME_NAME.search(role_word(name)) is not None


def find_role(header: list[str], names: tuple[str, ...]) -> int | None:
    words = [role_word(name) for name in header]
    return next((words.index(name) for name in names if name in words), None)


def ending_in(header: list[str], endings: tuple[str, ...]) -> list[int]:
    """Find columns such as IP_TREND_VALUE, whose role is in their last word."""
    return [n for n, name in enumerate(header) if role_word(name).endswith(endings)]


class Tags:
    """Finds the plant's tag for a spelling. Without a plant, each spelling is a tag of its own."""

    def __init__(self, tags: Iterable[str] | None, signals: Iterable[str] = ()) -> None:
        self.signals = set(signals)
        """The tags that are on or off."""
        self.open = tags is None
        self._names = list(tags or ())
        self.known = {tag: number for number, tag in enumerate(self._names)}
        self._folded: dict[str, set[str]] = defaultdict(set)
        for tag in self.known:
            self._folded[fold(tag)].add(tag)
            self._folded[_words(tag)].add(tag)
            self._folded[fold(f"'{tag}")].add(tag)  # As a spreadsheet is told that it is text.
        self.find = lru_cache(maxsize=1 << 16)(self._find)

    def number(self, tag: str) -> int:
        """Return a tag's place among the plant's, or without a plant among those met so far."""
        if tag not in self.known:
            self.known[tag] = len(self._names)
            self._names.append(tag)
        return self.known[tag]

    def name(self, number: int) -> str:
        return self._names[number]

    def alike(self, spelling: str) -> str | None:
        """Find a tag that differs only in how Unicode composes its letters, or in their width."""
        tag = self.find(spelling)
        same = tag and unicodedata.normalize("NFKC", tag) == unicodedata.normalize("NFKC", spelling)
        return tag if same else None

    def _find(self, spelling: str) -> str | None:
        if self.open or spelling in self.known:
            return spelling or None
        # Tags that differ only in case must be spelled exactly.
        found = self._folded.get(fold(spelling)) or self._folded.get(_words(spelling)) or set()
        if not found and (server := _SERVER.match(spelling[:_LONGEST])):
            found = self._folded.get(fold(spelling[server.end() :])) or set()
        return next(iter(found)) if len(found) == 1 else None

    def in_header(self, name: str) -> tuple[str, str] | None:
        """Return the tag whose values stand under this header cell, and the unit that it states."""
        if not self.open and (tag := self.find(name)):
            return tag, ""
        bare, unit = split_unit(name)
        if not unit or (self.open and unit.isdigit()):
            bare, unit = self._split_bare_unit(name)
        # A spreadsheet's header cell may have several lines, and the tag may be just one of them.
        if len(lines := bare.splitlines()) > 1:
            bare = " ".join(map(str.strip, lines))
            named = [] if self.open or self.find(bare) else [*filter(None, map(self.find, lines))]
            bare = named[0] if len(named) == 1 else bare
        stem, suffix = split_suffix(bare)
        # With no plant to ask, "F1 Value" is a heading and "F1.Value" a tag.
        heading = self.open and suffix == "value" and bare.startswith(stem + " ")
        if not heading and (tag := self.find(bare)):
            return tag, unit
        return (tag, unit) if suffix == "value" and (tag := self.find(stem)) else None

    def _split_bare_unit(self, name: str) -> tuple[str, str]:
        """Split "F1 kg/h". Under a tag that the plant has, a last line may be any unit."""
        if match := _LAST_WORD.fullmatch(name) if len(name) < _LONGEST else None:
            stem, space, word = match.groups()
            if is_surely_unit(word) or ("\n" in space and not self.open and is_unit(word)):
                return stem, word
        return name, ""


class PlantFilter:
    """Picks one plant's readings from a file of several. A file of one is taken by any name."""

    def __init__(
        self, plant: str | None, names: Callable[[], Iterable[str]] | None, tally: Tally
    ) -> None:
        self._plant = plant
        self._names = names
        self._tally = tally

    def admits(self, name: str) -> bool:
        if not name or self._plant is None or name == self._plant:
            return True
        return self._only_one or fold(name) == fold(self._plant)

    def skip(self, name: str, row: int) -> None:
        self._tally.skip(OTHER_PLANT, row, quoted(name))

    @cached_property
    def _only_one(self) -> bool:
        if self._names is None:
            return False
        names = filter(None, self._names())
        first = next(names)
        if any(name != first for name in names):
            return False
        self._tally.note(
            f"the readings name the plant {quoted(first)}, and were taken as this one's"
        )
        return True

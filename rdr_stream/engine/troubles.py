"""Why a sensor's readings are not being used. Nothing here is in a snapshot or changes a result."""

from collections.abc import Callable
from typing import Literal, NamedTuple, get_args

import numpy as np

from rdr_stream.arrays import Records
from rdr_stream.engine.clock import SECOND

Cause = Literal[
    "late", "future", "clock_ahead", "clock_behind", "stuck_stamp",
    "not_a_number", "out_of_range", "sentinel",
]  # fmt: skip
CAUSES: tuple[Cause, ...] = get_args(Cause)

_LISTED_FOR = 300.0
"""A spell is over when the plant's clock is this far past its last reading's arrival."""
_EXPLAINS: dict[Cause, Cause] = {"clock_ahead": "future", "clock_behind": "late"}


class Trouble(NamedTuple):
    """A spell in which readings of one tag were refused for one cause."""

    tag: str
    cause: Cause
    count: int  # type: ignore[assignment]  # It hides tuple.count, which nobody wants here.
    first: float
    """The earliest of their stamps, in Unix seconds; `last` is the latest."""
    last: float
    seconds: float | None
    """How fast the tag's clock is, or if negative how slow, where that is the cause."""


class Troubles:
    def __init__(self, tags: list[str]) -> None:
        self._tags = tags
        self._spells: dict[tuple[int, Cause], tuple[Trouble, float]] = {}

    def note(self, refused: Records, now: float, offset: Callable[[int], float]) -> None:
        """Take assembly's log of refused readings."""
        for i, cause, count, first, last in _groups(refused):
            spell, at = self._spells.get((i, cause), (None, now))
            if spell and not _over(at, now):
                count, first, last = (
                    count + spell.count,
                    min(first, spell.first),
                    max(last, spell.last),
                )
            seconds = offset(i) if cause in _EXPLAINS else None
            self._spells[i, cause] = Trouble(self._tags[i], cause, count, first, last, seconds), now

    def current(self, now: float) -> list[Trouble]:
        spells = {key: kept for key, kept in self._spells.items() if not _over(kept[1], now)}
        self._spells = spells
        # The first few readings of a wrong clock are refused before it is known for one.
        explained = {
            (i, _EXPLAINS[cause])
            for (i, cause), (_, at) in spells.items()
            if cause in _EXPLAINS and spells.get((i, _EXPLAINS[cause]), (None, at))[1] <= at
        }
        return [spell for key, (spell, _) in spells.items() if key not in explained]


def _over(at: float, now: float) -> bool:
    return at >= 0 and now - at > _LISTED_FOR


def _groups(refused: Records) -> list[tuple[int, Cause, int, float, float]]:
    """Return the tag, cause, count and span of each group of readings with a cause."""
    if len(refused) == 1:
        i, cause, time = (refused[name].item() for name in ("tag", "cause", "time"))
        return [(i, CAUSES[cause], 1, time / SECOND, time / SECOND)] if cause >= 0 else []
    refused = refused[refused["cause"] >= 0]
    keys = refused["tag"] * len(CAUSES) + refused["cause"]
    order = np.lexsort((refused["time"], keys))
    times = refused["time"][order] / SECOND
    groups = np.unique(keys[order], return_index=True, return_counts=True)
    return [
        (key // len(CAUSES), CAUSES[key % len(CAUSES)], n, times.item(at), times.item(at + n - 1))
        for key, at, n in zip(*(column.tolist() for column in groups), strict=True)
    ]

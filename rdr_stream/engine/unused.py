"""Tells a Python program of the readings that it lost."""

import warnings
from collections.abc import Mapping

from rdr_stream.engine.reading import Outcome
from rdr_stream.errors import UnusedReadingsWarning

_REASONS: dict[Outcome, str] = {
    "late": "late (their scan had closed: push in time order, or raise scan.grace)",
    "future": "future (stamped ahead of the other tags: check their source's clock)",
    "unknown_tag": "unknown_tag (the plant file does not list their tag)",
    "invalid": "invalid (no number, no usable time, or a second value under one timestamp)",
    "bad_quality": "bad_quality (marked so, out of range, or a sentinel such as 65535)",
    "duplicate": "duplicate",
}


def describe_unused(plant: str, counts: Mapping[Outcome, int]) -> str:
    """Count the readings that were not used, by cause. There must be some."""
    lost = sum(counts.get(outcome, 0) for outcome in _REASONS)
    causes = [f"{counts[key]:,} {reason}" for key, reason in _REASONS.items() if counts.get(key)]
    verb = "was" if lost == 1 else "were"
    total = sum(counts.values())
    return f'Plant "{plant}": {lost:,} of {total:,} readings {verb} not used: {"; ".join(causes)}.'


class Warner:
    """Warns at the first reading of each outcome, then each time the loss has grown tenfold."""

    def __init__(self, plant: str, counts: Mapping[Outcome, int]) -> None:
        self._plant, self._counts = plant, counts
        self._lost = self._kinds = 0

    def warn(self, final: bool, depth: int) -> None:
        """If `final`, any loss since the last warning is worth one. `depth` is the user's frame."""
        losses = [count for key, count in self._counts.items() if count and key != "accepted"]
        lost = sum(losses)
        if lost == self._lost or not (
            final or lost >= 10 * self._lost or len(losses) > self._kinds
        ):
            return
        self._lost, self._kinds = lost, len(losses)
        message = describe_unused(self._plant, self._counts)
        try:
            warnings.warn(message, UnusedReadingsWarning, stacklevel=depth + 1)
        except UnusedReadingsWarning as error:
            # Under `-W error`, raising would lose the results that this call is about to return.
            warnings.showwarning(error, UnusedReadingsWarning, __file__, 0, line="")

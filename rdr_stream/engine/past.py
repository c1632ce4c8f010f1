"""A few quantities' past, for late assays: closely for the last scans, and ever more sparsely."""

from typing import Any

import numpy as np

from rdr_stream.arrays import Floats

_ENTRIES = 128
"""With so many, neighbours are less than a tenth of their age apart, over days of quick scans."""


class Past:
    def __init__(self, count: int, reach: float) -> None:
        """`reach` is the age, in seconds, beyond which nothing is asked for."""
        self._reach, self._times, self._rows = reach, np.zeros(0), np.zeros((0, count))

    def note(self, time: float, row: Floats) -> None:
        times, rows = np.append(self._times, time), np.vstack((self._rows, row))
        if len(times) > _ENTRIES:
            gaps = (times[2:] - times[:-2]) / np.maximum(time - times[1:-1], 1e-6)
            spare = 0 if time - times[1] > self._reach else 1 + gaps.argmin()
            times, rows = np.delete(times, spare), np.delete(rows, spare, axis=0)
        self._times, self._rows = times, rows

    def at(self, time: float) -> Floats:
        """Return the nearest entry, or NaN for a time before the first."""
        if not len(self._times) or time < self._times[0]:
            return np.full(self._rows.shape[1], np.nan)
        return self._rows[np.abs(self._times - time).argmin()]

    def state(self) -> dict[str, Any]:
        return {"times": self._times, "rows": self._rows}

    def restore(self, state: dict[str, Any]) -> None:
        self._times, self._rows = state["times"], state["rows"]

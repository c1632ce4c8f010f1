"""Keeps from an estimator the one thing that it cannot take: time that runs backward."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from rdr_stream.engine.estimator import Estimates, Estimator, Habits, Scans

_BY_SCAN = "time", "live", "resumed", "suspended"


class Restarting:
    """Starts a new estimator when a clock that had leapt ahead comes back."""

    def __init__(self, make: Callable[[], Estimator]) -> None:
        self._make, self._estimator, self._time = make, make(), -math.inf

    def estimate(self, scans: Scans) -> Estimates:
        time = scans.time
        if len(time) > 1 and len(turns := np.flatnonzero(time[1:] < time[:-1]) + 1):
            edges = [0, *turns.tolist(), len(time)]
            return join([self.estimate(cut(scans, *span)) for span in pairwise(edges)], edges)
        if time.item(0) < self._time:
            self._estimator = self._make()
        self._time = time.item(-1)
        return self._estimator.estimate(scans)

    def habits(self) -> Habits | None:
        return self._estimator.habits()

    def state(self) -> dict[str, Any]:
        return self._estimator.state() | {"last_scan": self._time}

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        self._time = state.get("last_scan", -math.inf)
        self._estimator.restore({key: state[key] for key in state if key != "last_scan"}, moved)


def cut(scans: Scans, first: int, end: int) -> Scans:
    start = scans.start[first : end + 1]
    rows, samples = slice(first, end), slice(start[0], start[-1])
    columns = (c[rows if name in _BY_SCAN else samples] for name, c in scans._asdict().items())
    return Scans._make(columns)._replace(start=start - start[0])


def join(parts: list[Estimates], firsts: list[int]) -> Estimates:
    placed = list(zip(parts, firsts, strict=False))
    failures = {first + s: why for part, first in placed for s, why in part.failures.items()}
    parts = [part._replace(fault_scan=part.fault_scan + first) for part, first in placed]
    return Estimates._make(
        failures if name == "failures" else np.concatenate(columns)
        for name, *columns in zip(Estimates._fields, *parts, strict=True)
    )

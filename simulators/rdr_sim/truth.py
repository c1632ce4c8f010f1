"""What really happened in a simulated scan."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Literal

import msgspec
import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints


class TrueFault(msgspec.Struct, frozen=True):
    """A lasting fault in force: a bias, drift, leak, or a frozen, dead or bad sensor."""

    kind: Literal["bias", "drift", "frozen", "dead", "bad", "leak"]
    name: str
    """The tag, or the leaking node or tank."""
    size: float | None
    """At this scan, in the variable's unit."""
    start: int
    """The scan at which it began."""


@dataclass(slots=True)
class Truth:
    """Arrays follow the plant's order and the variables' units. Scans may share them."""

    scan: int
    time: float
    values: Floats
    """Each variable's true value."""
    sigmas: Floats
    """Each sensor's sigma at the true value."""
    measured: Floats
    """Each sensor's sample; NaN where it gave no good one."""
    outliers: Bools
    """Which samples were made outliers, by the error model or by schedule."""
    faults: list[TrueFault]


@dataclass(slots=True)
class Truths:
    """Many scans: the arrays of `Truth`, with a row a scan."""

    scans: Ints
    times: Floats
    values: Floats
    sigmas: Floats
    measured: Floats
    outliers: Bools
    faults: list[list[TrueFault]]
    bad: Bools
    """Where a sensor sent a reading of bad quality. At any other NaN it sent none."""
    offsets: Floats
    """Each sensor's standing error: how much it reads high while healthy."""
    signals: Floats
    counts: Floats
    """A column for each totaliser."""

    @property
    def first(self) -> int:
        return self.scans.item(0)

    def take(self, rows: Ints) -> "Truths":
        faults = [self.faults[row] for row in rows.tolist()]
        return Truths(faults=faults, **{name: getattr(self, name)[rows] for name in _ARRAYS})

    def joined(self, later: "Truths") -> "Truths":
        both = {n: np.concatenate([getattr(self, n), getattr(later, n)]) for n in _ARRAYS}
        return Truths(faults=self.faults + later.faults, **both)

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[Truth]:
        rows = (self.values, self.sigmas, self.measured, self.outliers, self.faults)
        return map(Truth, self.scans.tolist(), self.times.tolist(), *rows)


_ARRAYS = [field.name for field in fields(Truths) if field.name != "faults"]

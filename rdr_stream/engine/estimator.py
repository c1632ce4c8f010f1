"""The seam between scan assembly and the two estimators: steady-state and dynamic."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.diagnosis.finding import Finding
from rdr_stream.estimation.interface import Solution


@dataclass(slots=True)
class Scan:
    """The good samples of one scan, sorted by time and then sensor, in the variables' units."""

    time: float
    sensors: Ints
    times: Floats
    values: Floats
    live: Bools
    """For each of the plant's sensors: false while it is bad, stale or yet to report. Such a
    sensor counts as unmeasured, and it has no sample in the scan."""
    resumed: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """The sensors that are back from being stale or long bad. Their earlier samples are too old."""
    out: int = 0
    """How many sensors are not live."""


@dataclass(slots=True)
class Estimation:
    solution: Solution
    locations: Floats
    """Each live sensor's Step 1 estimate."""
    residuals: Floats
    """For each sample of the scan, its distance in sigmas from the estimate."""
    outliers: Bools
    """For each sample of the scan, the verdict."""
    warm: bool
    """Whether the horizons have filled."""
    steady: bool | None
    """None without diagnosis."""
    findings: list[Finding]


class Estimator(Protocol):
    def estimate(self, scan: Scan) -> Estimation: ...

    def state(self) -> dict[str, Any]:
        """Return all that later results depend on: plain data and NumPy arrays."""
        ...

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        """Take what `state` gave into a new estimator, keeping what applies to an edited plant.

        `moved` gives the present index of each stored sensor that the plant still has.
        """
        ...

"""The seam between scan assembly and the two estimators: steady-state and dynamic.

A block has S scans and K samples, of a plant with n sensors and V variables. All arrays are in C
order. An estimator's answers must not depend on where one block ends and the next begins.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from rdr_stream.arrays import Bools, Codes, Floats, Ints


class Scans(NamedTuple):
    """Closed scans in time order. Those that reach an estimator have at least one live sensor."""

    time: Floats
    """[S], in seconds."""
    start: Ints
    """[S + 1]. Scan s has the samples from `start[s]` up to `start[s + 1]`, perhaps none."""
    sensors: Ints
    """[K]. A scan's good samples are sorted by time and then sensor."""
    times: Floats
    """[K], in seconds. A lab result's may lie long before its scan's."""
    values: Floats
    """[K], in the variables' units."""
    live: Bools
    """[S, n]. False while a sensor is bad, stale or yet to report. It then counts as unmeasured,
    and has no sample in the scan."""
    resumed: Bools
    """[S, n]. The sensor's samples from before this scan are too old to use."""
    suspended: Bools
    """[S, nodes]. The node's balance does not hold in this scan."""
    blur: Floats
    """[K]. An independent sigma that a totaliser's resolution adds to a sample; otherwise 0."""


class Estimates(NamedTuple):
    """An estimator's answer. The caller owns the arrays, and may write to them."""

    values: Floats
    """[S, V]. One that is unobservable, or of a failed scan, means nothing."""
    sigmas: Floats
    classes: Codes
    statistic: Floats
    """[S]. The global test: chi-squared with `dof` degrees of freedom."""
    dof: Ints
    locations: Floats
    """[S, n]. Each live sensor's Step 1 estimate."""
    offsets: Floats
    """[S, n]. A sensor's estimated standing error. This and the next two are NaN if unknown."""
    offset_sigmas: Floats
    widenings: Floats
    """[S, n]. The factor by which a sensor's sigma was widened; 1 if it was not."""
    residuals: Floats
    """[K]. Each sample's distance in sigmas from the estimate."""
    outliers: Bools
    warm: Bools
    """[S]. Whether the horizons have filled."""
    steady: Codes
    """[S]. 1 or 0, and -1 without diagnosis."""
    fault_scan: Ints
    """The faults in force have a row for each scan, fault and cause, in that order, with a
    fault's likeliest cause first."""
    fault_id: Ints
    """Tells one scan's faults apart."""
    fault_kind: Codes
    """An index into FAULT_KINDS. The kind, size and start are read from a fault's first row."""
    fault_cause: Ints
    """Sensors are numbered first, then nodes, then differential equations."""
    fault_size: Floats
    """NaN where the balances cannot size it."""
    fault_since: Floats
    failures: dict[int, str]
    """The reason for each scan that could not be solved."""
    standing: Floats
    """[S, V]. The part of each sigma that does not average away. NaN stands for all of it."""
    covariance: Floats
    """[S, T, T], of the plant's T traced variables."""
    effects: Floats
    """[S, T, n]. How far each of those moves for an error of one sigma on each sensor."""


class Habits(NamedTuple):
    """What has been learned of each sensor, in its variable's unit."""

    noise: Floats
    lag: Floats
    """In seconds, behind the quickest meter that checks it. NaN where the data do not show it."""
    offset: Floats
    offset_sigma: Floats
    widening: Floats


class Estimator(Protocol):
    def estimate(self, scans: Scans) -> Estimates: ...

    def habits(self) -> Habits | None:
        """Return what has been learned of the meters, or None without diagnosis."""
        ...

    def state(self) -> dict[str, Any]:
        """Return all that later results depend on: plain data and NumPy arrays."""
        ...

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        """Take what `state` gave into a new estimator, keeping what applies to an edited plant.

        `moved` gives the present index of each stored sensor that the plant still has.
        """
        ...


def blank_estimates(scans: Scans, variables: int, traced: int = 0) -> Estimates:
    """Return arrays of the right shapes to fill in, with no offsets and no faults."""
    count, sensors = scans.live.shape
    samples, none = len(scans.values), np.zeros(0, np.int64)
    values, sigmas = np.zeros((2, count, variables))
    locations, offsets, offset_sigmas, widenings = np.full((4, count, sensors), np.nan)
    return Estimates(
        values, sigmas, np.zeros((count, variables), np.int8),
        np.zeros(count), np.zeros(count, np.int64),
        locations, offsets, offset_sigmas, widenings,
        np.zeros(samples), np.zeros(samples, bool),
        np.zeros(count, bool), np.full(count, -1, np.int8),
        none, none, np.zeros(0, np.int8), none, np.zeros(0), np.zeros(0), {},
        np.full((count, variables), np.nan), np.zeros((count, traced, traced)),
        np.zeros((count, traced, sensors)),
    )  # fmt: skip

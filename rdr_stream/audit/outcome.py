"""What an audit finds. These classes are the format of `rdr-stream audit -o`.

Amounts are in the variable's unit, times in seconds and shares from 0 to 1. Unknown is null.
"""

from typing import Literal, get_args

import msgspec

Verdict = Literal["credible", "unchecked", "no readings", "contradicted", "too small", "suspect"]


class LeftOut(msgspec.Struct, frozen=True):
    """How well the other meters predict this one's readings. The errors are root mean squares,
    over the same scans for both methods, and include the meter's own error."""

    scans: int
    error: float
    classical_error: float
    within: float
    """The share of readings inside the prediction's 95% interval, with the stated sigma added."""
    classical_within: float


class Twins(msgspec.Struct, frozen=True):
    """How often the 95% intervals that two meters give, each by itself, agree."""

    tags: tuple[str, str]
    scans: int
    agree: float
    classical_agree: float


class Meter(msgspec.Struct, frozen=True, kw_only=True):
    tag: str
    variable: str
    unit: str | None
    description: str | None
    readings: int
    sigma: float | None
    """As the plant file states it, at the meter's mean level."""
    verdict: Verdict
    widening: float | None
    """The mean factor on that sigma."""
    far_off: float | None
    """The share of its readings beyond three such sigmas from the reconciled value."""
    noise: float | None
    lag: float | None
    offset: float | None
    offset_sigma: float | None
    """These four are as the estimator knows them at the end of the log."""
    in_fault: float
    """The share of scans in which it was a fault's suspect."""
    repeats: float | None
    longest_repeat: int
    on_a_line: float | None
    smallest_step: float | None
    spikes: int
    spikes_upward: int
    spike_samples: int
    largest_spike: float | None
    """In sigmas."""
    left_out: LeftOut | None

    @property
    def doubt(self) -> tuple[int, float, float]:
        """The larger, the more it needs a look."""
        return get_args(Verdict).index(self.verdict), self.in_fault, self.widening or 1.0


class Outcome(msgspec.Struct, frozen=True, kw_only=True):
    format: int = 1
    plant: str
    scans: int
    global_test_passed: float | None
    in_fault: float | None
    """The share of scans with a fault in force."""
    trial_scans: int
    """The trial took so many, from the start of the log."""
    untried: list[str]
    """Checked meters for which the trial had no room."""
    error_ratio: float | None
    """The geometric mean, over the meters left out, of our error over the classical one."""
    meters: list[Meter]
    twins: list[Twins]

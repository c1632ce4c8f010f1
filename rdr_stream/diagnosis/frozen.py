"""What a meter's steps and repeats show: that it is coarse, slow, waits for a change, or froze."""

import math

import numpy as np

from rdr_stream.arrays import Records, records
from rdr_stream.diagnosis.limits import DECISIVE, GATE, LASTING, LIFETIME, RECENT
from rdr_stream.jit import kernel

_REPEATS = 12
"""The fewest repeats that are called frozen."""
_UNUSUAL = 4
"""How many times the longest healthy run they must be, and the usual step the finest."""


def new_repeats(count: int) -> Records:
    return records(
        count,
        reading=np.nan,
        since=0.0,
        run=0,
        longest=0.0,  # Of the runs that ended by themselves,
        last=0,  # and the latest,
        size=0.0,  # with the change that ended it.
        regular=0.0,  # The log odds that runs so alike are no chance,
        filled=False,  # but the gaps of a slower tag, as a historian's wide table fills them in.
        skips=False,  # It has kept silent until its least step was due.
        changes=0,
        finest=np.inf,  # The least change, which is no less than a resolution or a deadband.
        usual=0.0,  # The mean change lately.
        frozen=False,
        thawed=0,  # Changes since it froze.
    )


@kernel
def at_rest(spec: Records, reading: float, sigma: float) -> bool:
    """A closed valve or an empty pipe holds any meter still."""
    return min(abs(reading - spec.zero), reading - spec.low, spec.high - reading) < 3 * sigma


@kernel
def is_stuck(r: Records, spec: Records, sigma: float, samples: int) -> bool:
    """Whether a meter that used to change has held still for so long, with no reason to."""
    excused = spec.holds or spec.lab or at_rest(spec, r.reading, sigma)
    return r.run >= samples and r.changes > 0 and not excused


@kernel
def note_gap(r: Records, reading: float, intervals: float) -> None:
    """A polled tag that misses a turn has moved further for it. One behind a deadband has not."""
    r.skips |= intervals > 1.5 and r.changes > 0 and abs(reading - r.reading) < 1.5 * r.finest


@kernel
def waits_for_change(r: Records) -> bool:
    """Whether a tag reports by exception: at odd times, and never a small change."""
    return r.skips and r.longest == 0 and r.changes >= LASTING and 2 * r.finest > r.usual


@kernel
def takes_copy(r: Records, reading: float) -> bool:
    """Whether a reading only fills in a slow tag's gap. It is then counted, and is no sample."""
    copy = r.filled and reading == r.reading and r.run <= r.last
    r.run += copy
    return copy


@kernel
def coarseness(r: Records, sigma: float) -> float:
    """Return the variance that rounding or a deadband adds to the error that the sigma states.

    With a finest step of q, rounding adds q²/12 and a deadband up to q²/3.
    """
    holds = (r.longest > 0 and r.changes >= _REPEATS) or waits_for_change(r)
    return r.finest**2 / 6 if holds and r.finest < GATE * sigma else 0.0


@kernel
def watch_repeats(r: Records, reading: float, time: float, noise: float, excused: bool) -> None:
    """Take a reading, and set `frozen`. `noise` is a standard deviation.

    A coarse or deadbanded meter may repeat for ever, so the meter must have shown changes that are
    fine beside its usual ones: finer than its noise, or as fine as only unrounded readings give.
    """
    step = abs(reading - r.reading)
    if step == 0:
        r.run += 1
        fine = _UNUSUAL * r.finest < r.usual and r.finest < max(noise / 2, 8 * r.usual / r.changes)
        r.frozen |= fine and not excused and r.run >= max(_REPEATS, _UNUSUAL * r.longest)
        r.thawed = 0
        return
    if r.frozen:
        r.thawed += 1
        r.frozen = r.thawed < 2  # One change may be a gateway's restart.
    elif not math.isnan(step):
        r.changes += 1
        r.finest = min(r.finest, step)
        r.usual += (step / (r.run + 1) - r.usual) / min(r.changes, RECENT)
        r.longest = max(r.longest * (1 - 1 / LIFETIME), 0 if excused else r.run)
        if not excused:
            _note_run(r, step)
    r.reading, r.run = reading, 0
    if not r.frozen:
        r.since = time


@kernel
def _note_run(r: Records, step: float) -> None:
    """A slow tag changes at even times and by any amount. Behind a deadband, a ramp or a cycle may
    change at even times too, but by the same amount."""
    slow = r.run > 0 and abs(r.run - r.last) <= 1 and abs(step - r.size) > step / 10
    r.regular = min(max(r.regular + (math.log1p(r.run) if slow else -DECISIVE), 0.0), 4 * DECISIVE)
    r.filled, r.last, r.size = r.regular > (0 if r.filled else 2 * DECISIVE), r.run, step

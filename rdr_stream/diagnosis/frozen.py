"""What a meter's steps and repeats show: that it is coarse, slow, waits for a change, or froze."""

import math

from rdr_stream.arrays import Records, records
from rdr_stream.diagnosis.limits import BATCH, DECISIVE, LASTING, LIFETIME, PROVEN, RECENT
from rdr_stream.jit import kernel

FEWEST, UNUSUAL = 12, 4
"""The fewest repeats that are frozen, and how many times the longest healthy run they must be."""
MISSED = 1.5
"""A sample that comes after so many usual intervals has missed a turn."""
REPEATS = records(
    1, reading=math.nan, since=0.0, run=0,  # The last that changed, its time, and its repeats.
    longest=0.0, last=0, size=0.0,  # Of the runs that ended: the last one, and the change after it.
    regular=0.0, filled=False,  # The log odds that runs so alike are a slow tag's gaps, filled in.
    changes=0, finest=math.inf, usual=0.0,  # The least is no less than a resolution or a deadband.
    skips=False, waits=False,  # It kept silent until its least step was due, and always does.
    frozen=False, thawed=0,  # With the changes since.
)  # fmt: skip


@kernel
def at_rest(spec: Records, reading: float, sigma: float) -> bool:
    """A closed valve or an empty pipe holds any meter still, within three sigmas of its end."""
    return min(abs(reading - spec.zero), reading - spec.low, spec.high - reading) < 3 * sigma


@kernel
def is_stuck(r: Records, spec: Records, sigma: float, samples: int) -> bool:
    """Whether a meter that used to change has held still for so long, with no reason to."""
    excused = spec.holds or spec.lab or at_rest(spec, r.reading, sigma)
    return r.run >= samples and r.changes > 0 and not excused


@kernel
def watch_repeats(r: Records, s: Records, gap: float, excused: bool) -> None:
    """Take a sample, `gap` intervals after the last."""
    step = abs(s.raw - r.reading)
    # A polled tag that misses a turn has moved further for it. One behind a deadband has not.
    r.skips |= gap > MISSED and r.changes > 0 and step < MISSED * r.finest
    if step == 0:
        # A coarse or deadbanded meter may repeat for ever. So it must have shown changes that are
        # finer than its noise, or as fine as only unrounded readings give.
        fine = r.finest < min(r.usual / UNUSUAL, max(s.noise**0.5 / 2, BATCH * r.usual / r.changes))
        r.run, r.thawed = r.run + 1, 0
        r.frozen |= fine and not excused and r.run >= max(FEWEST, UNUSUAL * r.longest)
        return
    if r.frozen:
        r.frozen, r.thawed = not r.thawed, 1  # One change may be a gateway's restart.
    elif step > 0:
        r.changes, r.finest = r.changes + 1, min(r.finest, step)
        r.usual += (step / (r.run + 1) - r.usual) / min(r.changes, RECENT)
        r.longest = max(r.longest * (1 - 1 / LIFETIME), 0 if excused else r.run)
        r.waits = r.skips and r.longest == 0 and r.changes >= LASTING and 2 * r.finest > r.usual
        if not excused:
            # A slow tag changes at even times and by any amount. Behind a deadband, a ramp or a
            # cycle may change at even times too, but by the same amount to within a tenth.
            slow = r.run > 0 and abs(r.run - r.last) <= 1 and abs(step - r.size) > step / 10
            odds = r.regular + (math.log1p(r.run) if slow else -DECISIVE)
            r.regular, r.last, r.size = min(max(odds, 0.0), PROVEN + DECISIVE), r.run, step
            r.filled = odds > (0 if r.filled else 2 * DECISIVE)
    r.reading, r.run, r.since = s.raw, 0, r.since if r.frozen else s.time

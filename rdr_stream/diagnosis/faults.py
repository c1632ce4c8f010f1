"""A fault's life: its size, whether it is a bias or a drift, and its end.

Its suspects form a list, likeliest first, and the first one's record holds the fault. No sensor is
left out for a bias: its variance grows by the square of the size, which comes to the same where
others can stand in for it, and gives honest intervals where they cannot.
"""

import math

import numpy as np

from rdr_stream.arrays import Floats, Records, records
from rdr_stream.diagnosis.limits import DECISIVE, GATE, LASTING, RECENT
from rdr_stream.estimation.location import biweight_location, median
from rdr_stream.jit import kernel

BIAS, DRIFT, FROZEN, LEAK = range(4)
_REPAIRED = 4 * DECISIVE
"""The log odds at which the size is zero again. No one sample counts for more than DECISIVE."""
_DRIFTED = 0.25
"""A size that has grown by this share without a step, and beyond its noise, is a drift."""


def new_faults(causes: int) -> Records:
    return records(
        causes,
        first=-1,  # The first suspect of the fault in which this cause is suspected,
        following=-1,  # and the next after this one.
        ratio=1.0,  # This cause's size, were it the one, over the first's.
        likely=1.0,  # The chance that it is.
        kind=BIAS,
        certain=False,  # The first suspect is decisively the likeliest.
        since=0.0,
        amount=0.0,
        initial=0.0,
        variance=0.0,  # Of one estimate of the amount.
        smallest=0.0,
        repair=0.0,
        age=0,
        usable=0,  # How many of the newest estimates are of the present amount.
        estimates=np.zeros(RECENT, np.float32),
    )


@kernel
def begin(f: Records, amount: float, variance: float, smallest: float, since: float) -> None:
    f.amount = f.initial = amount
    f.variance, f.smallest, f.since, f.repair = variance, smallest, since, 0.0
    f.age = f.usable = LASTING
    for k in range(LASTING):
        f.estimates[k] = amount


@kernel
def goes_on(f: Records, estimate: float, scratch: Floats) -> bool:
    """Take one more estimate of the amount, and return whether the fault is still there."""
    f.estimates[f.age % RECENT] = estimate
    f.age, f.usable = f.age + 1, min(f.usable + 1, RECENT)
    odds = f.amount * (f.amount / 2 - estimate) / f.variance
    f.repair = max(f.repair + min(max(odds, -DECISIVE), DECISIVE), 0.0)
    noise = math.sqrt(f.variance)
    if f.repair >= _REPAIRED:
        f.amount = f.initial = _locate(f, 3, scratch)
        f.usable, f.repair = 3, 0.0
        return abs(f.amount) > max(GATE * noise, f.smallest)
    # While a repair is in question, it is tested against the amount as it was.
    if f.repair == 0:
        lately = _locate(f, min(f.usable, LASTING), scratch)
        if abs(lately - f.amount) > GATE * noise / math.sqrt(LASTING):
            f.usable = min(f.usable, LASTING)
            if abs(lately) < min(abs(f.amount) / 2, 2 * f.smallest):
                return False
        stepped = abs(lately - f.amount) > GATE * noise
        f.amount = _locate(f, f.usable, scratch)
        if stepped or f.age <= RECENT // 2:
            f.initial = f.amount
        growth = abs(f.amount) - abs(f.initial)
        if f.kind == BIAS and growth > max(_DRIFTED * abs(f.initial), GATE * noise / 2):
            f.kind = DRIFT
    return abs(f.amount) > f.smallest / 2


@kernel
def _locate(f: Records, count: int, scratch: Floats) -> float:
    for k in range(count):
        scratch[k] = f.estimates[(f.age - 1 - k) % RECENT]
    return biweight_location(scratch, count, math.sqrt(f.variance), median(scratch, count))


@kernel
def end(faults: Records, first: int) -> None:
    cause = first
    while cause >= 0:
        following = faults[cause].following
        faults[cause].first = faults[cause].following = -1
        cause = following

"""The model's constants, and the smallest faults that follow from them."""

from statistics import NormalDist

import numpy as np

from rdr_stream.arrays import Floats
from rdr_stream.jit import kernel

GATE = 4.2
"""Standard deviations past which a sample is not noise. One in 40,000 good samples is."""
LASTING = 7
"""Whatever lasts fewer samples is a spike, and no fault."""
RECENT = 32
"""The samples in which a change is looked for, and over which a tag's motion is judged."""
MEMORY = 256
"""The samples over which a meter's offset is averaged."""
LIFETIME = 1000
"""The samples over which its habits are: its noise, its wander, and how often it spikes."""
DECISIVE = 3.0
"""Log odds of 20 to 1. A 95% interval covers every explanation that is not outweighed by this."""

FALSE_CHANGES = 1e-5
"""The chance that noise alone names a fault, for a plant and a scan."""
FALSE_OFFSETS = 0.01
"""The chance that a plant whose meters keep to their sigmas is told otherwise."""
POWER = 0.95
MEDIAN_SQUARE = 0.455
"""Of a standard normal variable."""
_quantile = NormalDist().inv_cdf


def change_limit(causes: int) -> float:
    """Return the standard deviations by which a change must stand out, to be named."""
    return max(5.0, -_quantile(FALSE_CHANGES / (2 * causes)))


def offset_limit(tests: int) -> float:
    """The same for an offset that has always been there, among so many."""
    return -_quantile(FALSE_OFFSETS / (2 * max(tests, 1)))


@kernel
def smallest_fault(sigma: float, noise: float) -> float:
    """However long it lasts, a smaller change does not matter beside the stated error."""
    return sigma / 2 + noise


def smallest_biases(sigma: Floats, information: Floats, causes: int) -> Floats:
    """Return the least new bias on each sensor that is found 95% of the time, if all its error is
    noise. It is infinite where the balances cannot see it."""
    with np.errstate(divide="ignore"):
        found = (change_limit(causes) + _quantile(POWER)) / np.sqrt(RECENT * information)
    return np.maximum(found, 1.5 * sigma)

"""The model's constants, and the smallest faults that follow from them."""

from statistics import NormalDist

from rdr_stream.jit import kernel

GATE = 4.2
"""Standard deviations past which a sample is not noise. One in 40,000 good samples is."""
DECISIVE, SURE = 3.0, 2.5
"""Odds of 20 to 1, as a log and in standard deviations. A 95% interval covers what is likelier."""
PROVEN = 3 * DECISIVE
"""The log odds, 8,000 to 1, past which a rival explanation is given up."""
LASTING = 7
"""Whatever lasts fewer samples is a spike, and no fault."""
BATCH, RECENT = 8, 32
"""The samples in the shortest mean, and those in which a change or a motion is looked for."""
MEMORY, LIFETIME = 256, 1000
"""The samples over which a meter's offset is averaged, and its noise, wander and spikes."""
FALSE_CHANGES, FALSE_OFFSETS = 1e-5, 0.01
"""The chance of a false fault: for a plant and a scan, and for a plant's offsets once."""
DOUBLE, VAGUE = 2.0**2, 10.0**2
"""Ratios of variances. Twice a spread is clearly more, and at ten times a sample has no say."""
MEDIAN_SQUARE = 0.455  # Of a standard normal variable.


def change_limit(causes: int) -> float:
    """Return the standard deviations by which a change must stand out: five at the least."""
    return max(5.0, offset_limit(causes, FALSE_CHANGES))


def offset_limit(tests: int, chance: float = FALSE_OFFSETS) -> float:
    return -NormalDist().inv_cdf(chance / (2 * max(tests, 1)))


@kernel
def smallest_fault(sigma: float, noise: float) -> float:
    """However long it lasts, a smaller change does not matter beside the stated error."""
    return sigma / 2 + noise

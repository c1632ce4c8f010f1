"""The limit of the global test.

SciPy has it, but importing its special functions would add a fifth to a short file's run.
"""

import math
from functools import cache
from statistics import NormalDist

import numpy as np

from rdr_stream.jit import kernel


@cache
def chi_squared_limit(dof: int, chance: float = 0.05) -> float:
    """Return what a chi-squared exceeds by this chance, of a tenth or less. With no dof it is 0."""
    if not dof:
        return 0.0
    # Newton's method on half the statistic, from Wilson and Hilferty's estimate.
    spread = 2 / (9 * dof)
    y = dof / 2 * (1 - spread - NormalDist().inv_cdf(chance) * math.sqrt(spread)) ** 3
    powers = np.arange(dof / 2 - 1, 0.75, -1)
    for _ in range(6):
        density = math.exp((dof / 2 - 1) * math.log(y) - y - math.lgamma(dof / 2))
        # Integrating by parts lowers the power of y until none is left, or only a root.
        tail = density * (1 + math.fsum(np.cumprod(powers / y))) if dof > 1 else 0.0
        tail += math.erfc(math.sqrt(y)) if dof % 2 else 0.0
        y += tail * math.log(tail / chance) / density
    return 2 * y


@kernel
def deviations_high(statistic: float, dof: float) -> float:
    """Return a chi-squared as a standard normal variable, by Wilson and Hilferty's root."""
    spread = 2 / (9 * dof)
    return ((statistic / dof) ** (1 / 3) - 1 + spread) / math.sqrt(spread) if dof >= 0.5 else 0.0

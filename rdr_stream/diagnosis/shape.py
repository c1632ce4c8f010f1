"""The shape of a fault's size over time: a step to a constant, or a slope."""

import numpy as np

from rdr_stream.arrays import Floats
from rdr_stream.estimation.location import median
from rdr_stream.jit import kernel

_FEWEST_ROUNDS = 7
"""Where a tenth of the samples are outliers on one side, six can come close together by chance."""
_LONG_ENOUGH = 24
_SHORTEST_LEVEL, _SHORTEST_SLOPE = 4, 12
_MAD_OF_DIFFERENCES = 0.9539
"""The median distance between two independent standard normal samples."""


@kernel
def _fit_step(series: Floats, total: float) -> tuple[float, float]:
    """Fit two levels. Returns the squares that it explains beyond one level, and the later."""
    n = len(series)
    best, level, tail = 0.0, total / n, 0.0
    for k in range(n - 1, 0, -1):
        tail += series[k]
        m = n - k
        gain = (tail - m * total / n) ** 2 / (m * k / n)
        if gain > best and m >= _SHORTEST_LEVEL:
            best, level = gain, tail / m
    return best, level


@kernel
def _fit_slope(series: Floats, total: float) -> tuple[float, float]:
    """Fit a level that turns into a line. Returns the squares that it explains beyond one level,
    and its value at the end."""
    n = len(series)
    best, end, tail, moment = 0.0, total / n, 0.0, 0.0
    for m in range(1, n):
        # The line is 1, 2, ..., m over the last m points, and zero before them.
        tail += series[n - m] - total / n
        moment += tail
        first = m * (m + 1) / 2
        slope = moment / (first * (2 * m + 1) / 3 - first * first / n)
        if slope * moment > best and m >= _SHORTEST_SLOPE:
            best, end = slope * moment, total / n + slope * (m - first / n)
    return best, end


@kernel
def fit_onset(series: Floats) -> int:
    """Return where a series that began at zero most likely left it."""
    best, start, tail = 0.0, 0, 0.0
    for k in range(len(series) - 1, -1, -1):
        tail += series[k]
        if tail * tail / (len(series) - k) > best:
            best, start = tail * tail / (len(series) - k), k
    return start


@kernel
def fit_shapes(series: Floats, variance: float) -> tuple[float, float, float, float, float]:
    """Return the chi-squared of a step and its later level, that of a slope and its end, and the
    mean. `variance` is of one point, unless the series plainly scatters more."""
    n, total = len(series), 0.0
    steps = np.empty(n)
    for k in range(n):
        total += series[k]
        steps[k] = abs(series[k] - series[k - 1])
    if n > 8:
        seen = (median(steps, n) / _MAD_OF_DIFFERENCES) ** 2
        variance = seen if seen > 2 * variance else variance
    stepped, level = _fit_step(series, total)
    sloped, end = _fit_slope(series, total)
    return stepped / variance, level, sloped / variance, end, total / n


def lasts(series: Floats, side: float) -> bool:
    """Whether the series ends in a lasting offset to this side, and not in a few large points."""
    offset = series[fit_onset(series) :]
    if offset.sum() * side <= 0:
        return False
    alike = int(np.count_nonzero(offset / offset.mean() > 0.4))
    share = 0.5 if len(offset) >= _LONG_ENOUGH else 0.8
    return alike >= max(_FEWEST_ROUNDS, share * len(offset))

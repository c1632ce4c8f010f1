"""The shape of a fault's size over time: a step to a constant, or a slope."""

from rdr_stream.arrays import Floats
from rdr_stream.jit import kernel


@kernel
def fit_step(series: Floats) -> tuple[float, float]:
    """Fit two levels. Returns the squares that it explains beyond one level, and the later."""
    n, total = len(series), 0.0
    for value in series:
        total += value
    best, level, tail = 0.0, total / n, 0.0
    for k in range(n - 1, 0, -1):
        tail += series[k]
        m = n - k
        gain = (tail - m * total / n) ** 2 / (m * k / n)
        if gain > best:
            best, level = gain, tail / m
    return best, level


@kernel
def fit_slope(series: Floats) -> tuple[float, float]:
    """Fit a level that turns into a line. Returns the squares that it explains beyond one level,
    and its value at the end."""
    n, total = len(series), 0.0
    for value in series:
        total += value
    best, end, tail, moment = 0.0, total / n, 0.0, 0.0
    for m in range(1, n):
        # The line is 1, 2, ..., m over the last m points, and zero before them.
        tail += series[n - m] - total / n
        moment += tail
        first = m * (m + 1) / 2
        slope = moment / (first * (2 * m + 1) / 3 - first * first / n)
        if slope * moment > best:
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

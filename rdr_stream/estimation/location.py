"""Step 1: the biweight location of each sensor's horizon, with its sigma known."""

import numpy as np

from rdr_stream.arrays import Floats, Ints
from rdr_stream.estimation.losses import BIWEIGHT_C
from rdr_stream.jit import inlined, kernel

_MAX_ITERATIONS = 200
_SHORT = 10


@inlined
def median(values: Floats, n: int) -> float:
    """Return the median of the first n values, n > 0."""
    return _short_median(values, n) if n <= _SHORT else _long_median(values, n)


@inlined
def _short_median(values: Floats, n: int) -> float:
    # A fixed network, in registers. Noise would make any branch unpredictable.
    a, b, c, d, e = _sorted_five(values, 0, n)
    f, g, h, i, j = _sorted_five(values, 5, n)
    # Paired head to tail, the lesser of each pair are the five least of all.
    (a, j), (b, i), (c, h) = _ordered(a, j), _ordered(b, i), _ordered(c, h)
    (d, g), (e, f) = _ordered(d, g), _ordered(e, f)
    fifth = max(a, b, c, d, e)
    return fifth if n % 2 else fifth / 2 + min(f, g, h, i, j) / 2


@kernel
def _long_median(values: Floats, n: int) -> float:
    scratch = np.empty(n)
    for i in range(n):
        scratch[i] = values[i]
    _select(scratch, n, n // 2)
    _select(scratch, n // 2 + n % 2, (n - 1) // 2)
    return scratch[(n - 1) // 2] / 2 + scratch[n // 2] / 2


@inlined
def _sorted_five(values: Floats, first: int, n: int) -> tuple[float, float, float, float, float]:
    a, d = _ordered(_padded(values, first, n), _padded(values, first + 3, n))
    b, e = _ordered(_padded(values, first + 1, n), _padded(values, first + 4, n))
    (a, c), (b, d) = _ordered(a, _padded(values, first + 2, n)), _ordered(b, d)
    (a, b), (c, e) = _ordered(a, b), _ordered(c, e)
    (b, c), (d, e) = _ordered(b, c), _ordered(d, e)
    c, d = _ordered(c, d)
    return a, b, c, d, e


@inlined
def _padded(values: Floats, k: int, n: int) -> float:
    """Past the end are infinities of either sign in turn, which keep the median in the middle."""
    return values[k] if k < n else np.inf if k % 2 else -np.inf


@kernel
def _ordered(x: float, y: float) -> tuple[float, float]:
    return x if x < y else y, y if y > x else x


@kernel
def _select(values: Floats, n: int, k: int) -> None:
    """Put the k-th smallest of the first n values at k, with none larger before it (Hoare)."""
    low, high = 0, n - 1
    while low < high:
        pivot, i, j = values[k], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        if j < k:
            low = i
        if k < i:
            high = j


@inlined
def biweight_location(values: Floats, n: int, sigma: float, start: float) -> float:
    """Descend from `start` to the nearest minimum. Where every weight is zero, `start` stands."""
    reach, location = BIWEIGHT_C * sigma, start
    per_reach, left = 1 / reach, _MAX_ITERATIONS
    while left:  # With a single way out, numba need not count the references to `values`.
        # The hottest loop of all. With u = 1 - r²/c², the weight is u² and psi' is 5u² - 4u.
        pull = weights = roots = 0.0
        for i in range(n):
            r = (values[i] - location) * per_reach
            u = 1 - r * r
            u = u if u > 0 else 0.0
            pull += u * u * r
            weights += u * u
            roots += u
        # Reweighting never leaves its valley but creeps. Newton's step is safe once it is short.
        curvature = 5 * weights - 4 * roots
        newton = curvature > 0.25 * weights and BIWEIGHT_C * abs(pull) < 0.5 * curvature
        step = reach * pull / (curvature if newton else weights) if weights > 0 else 0.0
        location += step
        # Newton errs by under the square of its step.
        left = left - 1 if abs(step) >= (3e-3 if newton else 1e-9) * sigma else 0
    return location


@kernel
def locate(samples: Floats, count: Ints, sigma: Floats, out: Floats) -> None:
    """Write each row's location to `out`. A row without samples leaves its entry as it was."""
    # Start from the median: the biweight has local minima. The processor overlaps the rows' work
    # better in separate loops. numba counts a view's references only around a real call.
    for i in range(len(count)):
        if count[i] > _SHORT:
            out[i] = _long_median(samples[i], count[i])
    for i in range(len(count)):
        if 0 < count[i] <= _SHORT:
            out[i] = _short_median(samples[i], count[i])
    for i in range(len(count)):
        if count[i] > 0:
            out[i] = biweight_location(samples[i], count[i], sigma[i], out[i])

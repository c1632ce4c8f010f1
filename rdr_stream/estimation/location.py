"""Step 1: the biweight location of each sensor's horizon, with its sigma known."""

import numpy as np

from rdr_stream.arrays import Floats, Ints
from rdr_stream.estimation.losses import BIWEIGHT, loss_at
from rdr_stream.jit import kernel

_MAX_ITERATIONS = 200
_SHORT = 24


@kernel
def median(values: Floats, n: int, scratch: Floats) -> float:
    """Return the median of the first n values, n > 0. `scratch` has room for n."""
    if n <= _SHORT:
        # An insertion sort without branches: noise would make the processor guess them wrong.
        for i in range(n):
            carried = values[i]
            for j in range(i):
                held = scratch[j]
                scratch[j] = held if held < carried else carried
                carried = carried if carried > held else held
            scratch[i] = carried
    else:
        for i in range(n):
            scratch[i] = values[i]
        _select(scratch, n, n // 2)
        _select(scratch, n // 2 + n % 2, (n - 1) // 2)
    return scratch[(n - 1) // 2] / 2 + scratch[n // 2] / 2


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


@kernel
def biweight_location(values: Floats, n: int, sigma: float, start: float) -> float:
    """Descend from `start` to the nearest minimum. Where every weight is zero, `start` stands."""
    per_sigma, shift = 1 / sigma, 0.0
    for _ in range(_MAX_ITERATIONS):
        pull = weights = curvature = 0.0
        for i in range(n):
            r = (values[i] - start) * per_sigma - shift
            _, w, c = loss_at(BIWEIGHT, r)
            pull += w * r
            weights += w
            curvature += c
        if not weights > 0:
            break
        # Reweighting never leaves its valley but creeps. Newton's step is safe once it is short.
        newton = curvature > 0.25 * weights and abs(pull) < 0.5 * curvature
        step = pull / (curvature if newton else weights)
        shift += step
        if abs(step) < (1e-4 if newton else 1e-9):  # Newton's error is the step's square.
            break
    return start + shift * sigma


@kernel
def locate(samples: Floats, count: Ints, sigma: Floats, out: Floats) -> None:
    """Write each row's location to `out`. A row without samples leaves its entry as it was."""
    scratch = np.empty(samples.shape[1])
    for i in range(len(count)):
        if count[i] > 0:
            # Start from the median: the biweight has local minima.
            start = median(samples[i], count[i], scratch)
            out[i] = biweight_location(samples[i], count[i], sigma[i], start)

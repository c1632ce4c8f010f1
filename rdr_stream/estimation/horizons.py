"""The rolling horizons, and the window that the published method makes of them."""

from typing import Any

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.estimation.descent import Horizons as Posed
from rdr_stream.estimation.location import biweight_location, median
from rdr_stream.estimation.sigma import SigmaModel, sigma_at
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant


class Horizons:
    """Each sensor's newest samples, oldest first."""

    def __init__(self, plant: Plant) -> None:
        n = len(plant.sensors)
        self.samples = np.zeros((n, plant.horizon))
        self.count = np.zeros(n, np.int64)
        # A report by exception says that the value has changed, so the earlier ones are history.
        # So does an assay, which stands for its own moment alone.
        self.capacity = np.array(
            [1 if s.by_exception or s.lab else plant.horizon for s in plant.sensors]
        )
        model = SigmaModel(plant)
        sigmas = np.array([model.floor, model.share, model.offset])
        self.plain = self.samples, self.count, self.capacity, sigmas
        """What `take_plainly` needs."""

    def state(self) -> dict[str, Any]:
        return {"samples": self.samples, "count": self.count}

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        for old, new in moved.items():
            kept = state["samples"][old, : state["count"][old]][-self.capacity[new] :]
            self.samples[new, : len(kept)] = kept
            self.count[new] = len(kept)


@kernel
def keep_newest(row: Floats, count: int, keep: int) -> int:
    """Drop all but the newest `keep` samples of a horizon, and return its new count."""
    if keep >= count:
        return count
    for j in range(keep):
        row[j] = row[j + count - keep]
    return keep


@kernel
def append(row: Floats, count: int, capacity: int, value: float) -> int:
    """Enter a sample into a horizon, and return its new count."""
    count = keep_newest(row, count, capacity - 1)
    row[count] = value
    return count + 1


@kernel
def take_plainly(
    own: tuple[Floats, Ints, Ints, Floats], sensors: Ints, values: Floats, live: Bools, h: Posed
) -> None:
    """Enter a scan's samples, run Step 1 as published, and pose the result to the solver."""
    samples, count, capacity, sigmas = own
    for k in range(len(sensors)):
        i = sensors[k]
        count[i] = append(samples[i], count[i], capacity[i], values[k])
    for i in range(len(count)):
        h.count[i], h.weight[i] = count[i], count[i] if live[i] else 0
        if count[i] > 0:
            # Start from the median: the biweight has local minima.
            start = median(samples[i], count[i])
            h.sigma[i] = sigma_at(sigmas[0, i], sigmas[1, i], sigmas[2, i], start)
            h.location[i] = biweight_location(samples[i], count[i], h.sigma[i], start)
        for j in range(count[i] if len(h.samples) else 0):
            h.samples[i * samples.shape[1] + j] = samples[i, j]

"""The rolling horizons, and the window that the published method makes of them."""

from typing import Any

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.estimation.interface import Window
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
        self.capacity = np.array([1 if s.by_exception else plant.horizon for s in plant.sensors])
        self.sigma_model = SigmaModel(plant)
        self.window = Window(
            samples=self.samples,
            count=self.count,
            sigma=self.sigma_model.floor.copy(),
            location=np.zeros(n),
            weight=np.zeros(n),
            open_nodes=np.zeros(len(plant.nodes), bool),
        )

    def take(self, sensors: Ints, values: Floats, live: Bools) -> Window:
        """Enter a scan's samples, and run Step 1."""
        model, window = self.sigma_model, self.window
        _take(
            sensors, values, live, self.samples, self.count, self.capacity,
            model.floor, model.share, model.offset, window.sigma, window.location, window.weight,
        )  # fmt: skip
        return window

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
def _take(
    sensors: Ints,
    values: Floats,
    live: Bools,
    samples: Floats,
    count: Ints,
    capacity: Ints,
    floor: Floats,
    share: Floats,
    offset: Floats,
    sigma: Floats,
    location: Floats,
    weight: Floats,
) -> None:
    for k in range(len(sensors)):
        i = sensors[k]
        count[i] = append(samples[i], count[i], capacity[i], values[k])
    for i in range(len(count)):
        weight[i] = count[i] if live[i] else 0
        if count[i] > 0:
            # Start from the median: the biweight has local minima.
            start = median(samples[i], count[i])
            sigma[i] = sigma_at(floor[i], share[i], offset[i], start)
            location[i] = biweight_location(samples[i], count[i], sigma[i], start)

"""Each sensor's sigma, which for a relative one follows the level."""

import numpy as np

from rdr_stream.arrays import Floats
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant


class SigmaModel:
    def __init__(self, plant: Plant) -> None:
        self.floor = np.array([sensor.sigma for sensor in plant.sensors], dtype=np.float64)
        self.share = np.array([sensor.share for sensor in plant.sensors], dtype=np.float64)
        self.offset = np.array([sensor.offset for sensor in plant.sensors], dtype=np.float64)
        self.relative = bool(self.share.any())

    def at(self, levels: Floats) -> Floats:
        """The last axis runs over the sensors. A level of NaN gives the floor."""
        return np.fmax(self.floor, self.share * np.abs(levels - self.offset))


@kernel
def sigma_at(floor: float, share: float, offset: float, level: float) -> float:
    relative = share * abs(level - offset)
    return relative if relative > floor else floor

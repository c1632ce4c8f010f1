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

    def at(self, levels: Floats, out: Floats | None = None) -> Floats:
        """Return the sigmas at one robust level a sensor. A level of NaN gives the floor."""
        if out is None:
            out = np.empty(len(self.floor))
        _sigmas(self.floor, self.share, self.offset, levels, out)
        return out


@kernel
def sigma_at(floor: float, share: float, offset: float, level: float) -> float:
    relative = share * abs(level - offset)
    return relative if relative > floor else floor


@kernel
def _sigmas(floor: Floats, share: Floats, offset: Floats, levels: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = sigma_at(floor[i], share[i], offset[i], levels[i])

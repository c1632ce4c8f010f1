"""Which samples the memory may take: no outlier, but every sample of a departure that lasts."""

from typing import Any

import numpy as np

from rdr_stream.arrays import Floats, Ints, copy_rows
from rdr_stream.diagnosis.dynamic.limits import GATE
from rdr_stream.estimation.dynamic.window import ABSURD
from rdr_stream.jit import kernel

_BEFORE = 3
"""A stray sample passes if this many before it lay well out on the same side."""
_OUT = 2.0
_RATE_MEMORY = 100


class Sieve:
    def __init__(self, sensors: int) -> None:
        self._records = np.zeros((sensors, _BEFORE + 2))
        """Each sensor's last residuals, newest first, the share of its samples that were lone
        outliers, and how many stray ones have passed in a row."""

    @property
    def outlier_rates(self) -> Floats:
        return self._records[:, _BEFORE]

    @property
    def lasting(self) -> bool:
        """Whether some sensor has now been out for too long to be a burst of outliers."""
        return bool(self._records[:, _BEFORE + 1].max() >= 2)

    def sift(self, sensor: Ints, residual: Floats, weight: Floats) -> None:
        """Take one scan's samples, and zero the weights of those held back."""
        _sift(sensor, residual, weight, self._records)

    def forget(self) -> None:
        self._records[:, :_BEFORE] = self._records[:, _BEFORE + 1] = 0.0

    def state(self) -> Floats:
        return self._records

    def restore(self, state: Any, moved: dict[int, int]) -> None:
        copy_rows(state, self._records, moved)


@kernel
def _sift(sensor: Ints, residual: Floats, weight: Floats, records: Floats) -> None:
    for a in range(len(sensor)):
        record, r = records[sensor[a]], residual[a]
        side, least, most = 1.0 if r > 0 else -1.0, np.inf, 0.0
        for j in range(_BEFORE):
            least, most = min(least, side * record[j]), max(most, side * record[j])
        held = abs(r) > GATE and not (least > _OUT and abs(r) < min(2 * most + GATE, ABSURD))
        if held:
            weight[a] = 0.0
        record[_BEFORE + 1] = (record[_BEFORE + 1] + 1) * (abs(r) > GATE and not held)
        lone = held and side * record[0] < _OUT
        record[_BEFORE] += (lone - record[_BEFORE]) / _RATE_MEMORY
        for j in range(_BEFORE - 1, 0, -1):
            record[j] = record[j - 1]
        record[0] = r

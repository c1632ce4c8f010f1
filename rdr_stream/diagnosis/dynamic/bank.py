"""Likelihood-ratio tests of every cause, for many onsets at once.

A tank hides a meter's bias at first and shows it as the level runs off, so a fault's mark on the
innovations depends on how long it has lasted. Each *slot* supposes that a step or a ramp began at
one scan, and its marks run through the memory's filter as further right-hand sides. Slots start
again in turn: young ones often, and old ones seldom.

Causes are the sensors, then the leaks, then a jump of each input, which is no fault.
"""

from typing import Any

import numpy as np

from rdr_stream.arrays import Floats, Ints
from rdr_stream.estimation.dynamic.sweep import Probes

_YOUNG = [(10, phase) for phase in range(10)]
_OLD = [(4 * gap, gap * phase + gap // 2) for gap in (4, 16, 64, 256) for phase in range(4)]
_PERIOD, _PHASE = np.array(2 * (_YOUNG + _OLD)).T
STEPS = len(_YOUNG + _OLD)
"""The slots before this one are steps, and the others ramps."""
SLOTS = len(_PERIOD)
_RAMP = np.arange(SLOTS) >= STEPS
_CLIP = 3.0
"""In `firm`, no innovation counts for more, so that no one or two samples can name a fault."""


class Bank:
    def __init__(self, sensors: int, leaks: int, inputs: int, width: int) -> None:
        self._sensors, self._leaks, self._inputs = sensors, leaks, inputs
        self.faults = sensors + leaks
        self._causes = self.faults + inputs
        self._count = 0
        self.reset(width)

    def reset(self, width: int) -> None:
        """Start every slot at the next scan."""
        self.signatures = np.zeros((width, SLOTS, self._causes))
        self.sums = np.zeros((3, SLOTS, self._causes))
        """Each test's score, its firm score and its information."""
        self.onset, self.before = np.zeros(SLOTS), np.zeros(SLOTS)
        """The time of each slot's first scan, and of the one before it."""
        self.age = np.zeros(SLOTS, np.int64)

    def probes(self, before: float, time: float, sensor: Ints, walkers: int) -> Probes:
        """Return the right-hand sides for the next scan. The leaks' walkers follow the inputs'."""
        self._count += 1
        fresh = (self._count % _PERIOD == _PHASE) | (self.age == 0)
        self.signatures[:, fresh] = self.sums[:, fresh] = self.age[fresh] = 0
        self.onset[fresh], self.before[fresh] = time, before
        self.age += 1
        level = self.levels(time)
        samples = np.zeros((len(sensor), SLOTS, self._causes))
        samples[np.arange(len(sensor)), :, sensor] = level
        aims = np.zeros((2, walkers, SLOTS, self._causes))
        leak, moved = np.arange(self._leaks), np.arange(self._inputs)
        aims[1, self._inputs + leak, :, self._sensors + leak] = -level
        aims[1, moved, :, self.faults + moved] = -1.0 * (fresh & ~_RAMP)
        count = SLOTS * self._causes
        return Probes(
            self.signatures.reshape(-1, count),
            aims.reshape(2, walkers, count),
            samples.reshape(len(sensor), count),
        )

    def levels(self, time: float) -> Floats:
        """Return what a unit of each slot's fault amounts to at this time."""
        return np.where(_RAMP, time - self.before, 1.0)

    def take(self, innovations: Floats, signatures: Floats) -> None:
        data, marks = innovations[:, 0], innovations[:, 1:]
        sums = self.sums.reshape(3, -1)
        sums[0] += data @ marks
        sums[1] += data.clip(-_CLIP, _CLIP) @ marks
        sums[2] += np.einsum("ij,ij->j", marks, marks)
        self.signatures = np.ascontiguousarray(signatures).reshape(self.signatures.shape)

    def state(self) -> dict[str, Any]:
        names = "signatures", "sums", "onset", "before", "age", "_count"
        return {name: getattr(self, name) for name in names}

    def restore(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, value)

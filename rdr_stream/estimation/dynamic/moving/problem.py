"""One linearisation of the window, and the least-squares questions that can be put to it."""

import math
from typing import NamedTuple

import numpy as np

from rdr_stream.arrays import Floats, Ints
from rdr_stream.estimation.dynamic.moving.sweep import AS_GIVEN, Goal, System, Work, fit
from rdr_stream.estimation.location import biweight_location, median
from rdr_stream.estimation.losses import BIWEIGHT, LS, loss_at
from rdr_stream.jit import kernel

_NO_PROBES = np.zeros((0, 0))


class Sweep(NamedTuple):
    innovations: Floats
    """Independent and standard normal while the model holds: the data's in column 0, and then what
    a unit of each probe would add."""
    dof: int
    newest: Floats
    """The triangle of the newest node, with all right-hand sides."""


class Problem:
    """`work.step` and `residual` are those of the latest `minimise`."""

    def __init__(self, system: System, trust: Floats, before: "Problem | None" = None) -> None:
        """It starts with the bounds that the problem `before` pinned, and shares its scratch."""
        self.system, self.trust = system, trust
        self.work: Work = (
            before.work._replace(step=np.zeros(system.nodes.shape))
            if before
            else _workspace(system, 0)
        )
        self.residual, self._weight = np.zeros(len(trust)), np.empty(len(trust))

    def minimise(self, code: int, tolerance: float, pooled: Floats | None = None) -> None:
        """With `pooled`, Step 1's weights, the loss applies to each sensor's location."""
        trust = self.trust if pooled is None else pooled
        goal = Goal(AS_GIVEN if code == LS else code, pooled is not None, tolerance)
        fit(self.system, _NO_PROBES, self.work, goal, trust, self.residual, self._weight)

    def step_one(self) -> tuple[Floats, Floats]:
        """Return the biweight location of each sensor's residuals, and the samples' weights."""
        location, weight = np.zeros(len(self.system.columns)), self.trust.copy()
        own = np.empty(len(weight))
        _locate(self.system.sensor, self.residual, location, weight, own)
        return location, weight


def sweep(system: System, weight: Floats, probes: Floats) -> Sweep:
    """Sweep once with these weights, and without the bounds."""
    n, work = len(system.scale), _workspace(system, probes.shape[1])
    spare = np.empty(len(weight))
    count, dof = fit(system, probes, work, Goal(AS_GIVEN, False, math.inf), weight, spare, spare)
    return Sweep(work.left[:count], dof, work.triangles[-1, n:, n:])


def _workspace(s: System, probes: int) -> Work:
    nodes, n = s.nodes.shape
    most = int((s.start[1:] - s.start[:-1]).max()) if len(s.correlation) else 0
    return Work(
        triangles=np.empty((nodes - 1, 2 * n, 2 * n + 1 + probes)),
        left=np.empty((4 * n * (nodes - 1) + s.start[-1] - s.start[1] + 1, 1 + probes)),
        rows=np.zeros((1 + most, 2 * n + 1 + probes)),
        root=np.empty((most, most)),
        step=np.zeros((nodes, n)),
        pinned=np.zeros((nodes, n), np.int64),
        scale=np.concatenate((s.scale, s.scale)),
        x=np.empty(2 * n),
        sums=np.empty((len(s.columns), 2)),
    )


@kernel
def _locate(sensor: Ints, residual: Floats, location: Floats, weight: Floats, own: Floats) -> None:
    for i in range(len(location)):
        count, total = 0, 0.0
        for a in range(len(sensor)):
            if sensor[a] == i:
                own[count], count = residual[a], count + 1
        if count > 0:
            location[i] = biweight_location(own, count, 1.0, median(own, count))
        for b in range(count):
            own[b] = loss_at(BIWEIGHT, own[b] - location[i])[1]
            total += own[b]
        count = 0
        # A median between two camps chooses neither, and Step 2 gets the samples as they are.
        for a in range(len(sensor) if total > 0 else 0):
            if sensor[a] == i:
                weight[a], count = weight[a] * own[count], count + 1

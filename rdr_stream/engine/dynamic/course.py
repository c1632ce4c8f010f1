"""The filter's clock, and when and from what it starts afresh."""

import math
from dataclasses import dataclass

import numpy as np

from rdr_stream.arrays import Bools
from rdr_stream.diagnosis.meters import METER
from rdr_stream.diagnosis.tags import Tags
from rdr_stream.engine.dynamic.seam import Digest, Scan
from rdr_stream.estimation.dynamic.filter.kalman import Filter
from rdr_stream.estimation.dynamic.filter.signatures import Signatures
from rdr_stream.estimation.dynamic.pace import GAP
from rdr_stream.estimation.sigma import SigmaModel
from rdr_stream.estimation.starts import starting_point, with_roots
from rdr_stream.plant.model import Plant

_LOST = 2
"""Failed or absurd scans in a row after which the belief is blamed, and not the scans."""


@dataclass(slots=True)
class Progress:
    loose: Bools
    """The node's entries of which nothing is known."""
    pace: float
    """The usual interval of the quickest sensor, or zero."""
    time: float = -math.inf
    unbroken: int = 0
    """The scans since the trajectory began."""
    failures: int = 0
    absurdities: int = 0
    retried: bool = False
    gauged: bool = False
    """Whether the scales have been set."""


class Course:
    def __init__(self, plant: Plant, filter_: Filter, tags: Tags, signatures: Signatures) -> None:
        self._plant, self._filter, self._tags, self._signatures = plant, filter_, tags, signatures
        self.progress = Progress(np.ones(filter_.equations.size, bool), plant.period or 0.0)

    def begin(self, scan: Scan, time: float) -> bool:
        """Get ready for a scan whose first sample has this time. Return whether it is a start."""
        now, tags = self.progress, self._tags
        usual = tags.tracks["interval"][scan.live & ~tags.specs["holds"]]
        if len(usual := usual[usual > 0]):
            now.pace = max(usual.min().item(), self._plant.period or 0.0)
        lost = max(now.failures, now.absurdities) >= _LOST
        broken = lost or now.time == -math.inf or 0 < GAP * now.pace < time - now.time
        # Once the spikes outnumber the rest, it was the first samples that erred.
        misled = not now.retried and 2 * self._filter.runs.max(initial=0) > now.unbroken > 2
        if broken or misled:
            self._loosen(lost)
            now.unbroken, now.retried, now.absurdities = now.unbroken * (not broken), not broken, 0
        if now.loose.any() or not now.gauged:
            self._start(scan)
        return broken or misled

    def end(self) -> None:
        """Count a solved scan, and whether it may be the estimate that is absurd in it."""
        now, samples = self.progress, self._tags.samples
        now.unbroken, absurd = now.unbroken + 1, samples["absurd"]
        if absurd.any():
            estimates = self._filter.gauge.point[self._filter.rows.variables]
            # From a true zero, any flow is absurdly many of a relative sigma.
            started = samples["drives"] & (self._tags.specs["share"] > 0)
            absurd = absurd & (started | (np.abs(estimates) > np.abs(samples["raw"])))
        now.absurdities = now.absurdities + 1 if absurd.any() else 0

    def _loosen(self, lost: bool) -> None:
        """Forget the trajectory. The constants, the standing errors and the faults stay."""
        equations, gauge, samples = self._filter.equations, self._filter.gauge, self._tags.samples
        changing = ~np.isin(np.arange(equations.size), equations.constants)
        if lost:
            gauge.point = np.where(changing, starting_point(self._plant), gauge.point)
            self._tags.meters[samples["absurd"]] = METER
        self.progress.loose |= changing
        self._tags.counts[:] = samples["aside"] = samples["absurd"] = self._filter.runs[:] = 0
        self._signatures.clear()

    def _start(self, scan: Scan) -> None:
        """Begin what is loose from the samples, or else from where it was."""
        filter_, gauge, variables = self._filter, self._filter.gauge, self._filter.rows.variables
        own, point = self.progress.loose[variables[scan.sensors]], gauge.point.copy()
        point[variables[scan.sensors[own]]] = scan.values[own]
        turned = filter_.equations.turned
        gauge.point = turned(with_roots(self._plant.balances, turned(point)))
        sigmas = SigmaModel(self._plant).at(gauge.point[variables])
        gauge.rescale(variables, sigmas, self.progress.pace or 1.0)
        (loose,) = self.progress.loose.nonzero()
        filter_.know(loose, gauge.point[loose], gauge.ignorance()[loose])
        self._signatures.errors[loose], self.progress.loose[:] = 0.0, False
        self.progress.gauged = True

    def seed(self, digest: Digest) -> None:
        equations, gauge, now = self._filter.equations, self._filter.gauge, self.progress
        (known,) = np.isfinite(digest.sigmas).nonzero()
        node, sigmas = equations.turned(gauge.point), np.zeros(equations.size)
        node[known], sigmas[known] = digest.values[known], digest.sigmas[known]
        sigmas[equations.reciprocals] /= node[equations.reciprocals] ** 2
        gauge.point = equations.turned(node)
        self._filter.know(known, gauge.point[known], sigmas[known])
        now.time, now.unbroken, now.retried = digest.time, digest.unbroken, True
        now.loose[known] = False

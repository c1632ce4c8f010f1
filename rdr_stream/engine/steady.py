"""The estimator of a steady-state plant: horizons, Step 1, the solver and diagnosis."""

from typing import Any

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints, copy_rows
from rdr_stream.diagnosis.faults import FaultWatch
from rdr_stream.diagnosis.finding import Finding
from rdr_stream.diagnosis.moves import MoveFollower
from rdr_stream.engine.estimator import Estimation, Scan
from rdr_stream.estimation.cutoff import derive_cutoff
from rdr_stream.estimation.horizons import Horizons
from rdr_stream.estimation.interface import UNOBSERVABLE, Solution
from rdr_stream.estimation.lookahead import looking_ahead
from rdr_stream.estimation.steady import SteadySolver
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant


class SteadyEstimator:
    def __init__(self, plant: Plant) -> None:
        self._solver = SteadySolver(plant)
        self._horizons = Horizons(plant)
        self._cutoff = plant.cutoff or derive_cutoff(plant)
        self._variables = np.array([sensor.variable for sensor in plant.sensors], np.int64)
        self._seen = np.zeros(len(plant.sensors), np.int64)
        self._warm = False
        self._diagnosis: tuple[MoveFollower, FaultWatch] | None = None
        if plant.diagnosis:
            projector = looking_ahead(plant, self._solver.projector())
            follower = MoveFollower(plant, self._horizons, projector)
            self._diagnosis = follower, FaultWatch(plant, self._solver, follower)

    def estimate(self, scan: Scan) -> Estimation:
        self._warm_up(scan)
        samples = scan.sensors, scan.times, scan.values, scan.live
        if self._diagnosis is None:
            window = self._horizons.take(scan.sensors, scan.values, scan.live)
            return self._judge(
                scan, window.location, window.sigma, self._solver.solve(window), None, []
            )
        follower, faults = self._diagnosis
        spared = follower.take(*samples, faults.out)
        solution = self._solver.solve(follower.frame(scan.live, faults.doubt))
        if faults.take(scan.time, *samples, solution):
            solution = self._solver.solve(follower.frame(scan.live, faults.doubt))
        if follower.pending is not None and not solution.failure:
            solution.sigmas = np.hypot(solution.sigmas, self._solver.response(follower.pending))
        findings = faults.findings()
        estimation = self._judge(
            scan, follower.window.location, follower.sigma, solution, follower.steady, findings
        )
        estimation.outliers &= ~spared
        return estimation

    def _warm_up(self, scan: Scan) -> None:
        """The plant is warm from when every live sensor has had a horizon's worth of samples, until
        a gap in the data empties all the horizons."""
        horizons = self._horizons
        if len(scan.resumed):
            horizons.count[scan.resumed] = 0
            if not horizons.count[scan.live].any():
                self._warm, self._seen[:] = False, 0
        if not self._warm:
            self._seen += np.bincount(scan.sensors, minlength=len(self._seen))
            self._warm = bool((self._seen >= horizons.capacity)[scan.live].all())

    def _judge(
        self,
        scan: Scan,
        location: Floats,
        sigma: Floats,
        solution: Solution,
        steady: bool | None,
        findings: list[Finding],
    ) -> Estimation:
        residuals, outliers = np.empty(len(scan.values)), np.empty(len(scan.values), bool)
        _verdicts(
            scan.sensors, scan.values, self._variables, solution.values, solution.classes,
            solution.failure is None, location, sigma,
            self._diagnosis[1].out if findings and self._diagnosis else _NONE_OUT,
            self._cutoff, residuals, outliers,
        )  # fmt: skip
        return Estimation(solution, location, residuals, outliers, self._warm, steady, findings)

    def state(self) -> dict[str, Any]:
        state = {
            "solver": self._solver.state(),
            "horizons": self._horizons.state(),
            "seen": self._seen,
            "warm": self._warm,
        }
        if self._diagnosis:
            follower, faults = self._diagnosis
            state |= {"moves": follower.state(), "faults": faults.state()}
        return state

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        self._solver.restore(state["solver"])
        self._horizons.restore(state["horizons"], moved)
        copy_rows(state["seen"], self._seen, moved)
        self._warm = state["warm"]
        if self._diagnosis:
            follower, faults = self._diagnosis
            follower.restore(state.get("moves"), moved)
            if "faults" in state:
                faults.restore(state["faults"], moved)


_NONE_OUT = np.zeros(0, bool)


@kernel
def _verdicts(
    sensors: Ints, values: Floats, variables: Ints, estimates: Floats, classes: Ints, solved: bool,
    location: Floats, sigma: Floats, out: Bools, cutoff: float, residuals: Floats, outliers: Bools,
) -> None:  # fmt: skip
    """A sample is judged by the final estimate. Where there is none, and where a fault that has
    been named already explains the distance from it, the sensor's own location serves."""
    for k in range(len(sensors)):
        i, v = sensors[k], variables[sensors[k]]
        own = not solved or classes[v] == UNOBSERVABLE or (len(out) > 0 and out[i])
        residuals[k] = (values[k] - (location[i] if own else estimates[v])) / sigma[i]
        outliers[k] = abs(residuals[k]) > cutoff

"""The estimator of a dynamic plant without diagnosis: the published moving window."""

import math
from typing import Any

import numpy as np

from rdr_stream.arrays import Bools
from rdr_stream.engine.dynamic.seam import Answer, Digest, Scan
from rdr_stream.estimation.dynamic.moving.appraisal import Appraisal, appraise
from rdr_stream.estimation.dynamic.moving.collocation import Collocation
from rdr_stream.estimation.dynamic.moving.solver import Fit, WindowSolver, stages
from rdr_stream.estimation.dynamic.moving.window import MovingWindow
from rdr_stream.estimation.dynamic.structure import classify
from rdr_stream.estimation.interface import UNOBSERVABLE
from rdr_stream.estimation.starts import starting_point
from rdr_stream.estimation.steady import sample_loss
from rdr_stream.plant.model import Plant

_FAILURES = 2
"""Failed scans in a row after which the window is blamed, and not the scans."""
_STRAY = 3.5
"""In sigmas: a sample further from a robust fit counts towards no sigma or test."""
_AT_BOUND = 0.01


class WindowEstimator:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._model = model = Collocation(plant, plant.horizon + 1)
        self._start = model.node(starting_point(plant))
        self._window = window = MovingWindow(plant, model, self._start)
        self._solver = WindowSolver(plant, model, window)
        self._stages, self._robust = stages(plant.method), plant.method != "ls"
        self._widening = 1 / math.sqrt(sample_loss(plant.method).efficiency)
        self._driving = np.isin(window.variables, np.r_[model.inputs, model.constants])
        self._checked = np.zeros(len(plant.sensors), bool)
        self._classes = np.full(len(plant.variables), UNOBSERVABLE)
        self._suspended = np.zeros(len(plant.nodes), bool)
        self._unbroken = self._failures = 0

    def estimate(self, scan: Scan) -> Answer:
        window = self._window
        while len(window.time) > self._plant.horizon:
            window.forget_oldest(self._driving & scan.live)
        if window.append(scan.sensors, scan.times, scan.values, scan.live, scan.time):
            self._unbroken = 0
        self._model.suspend(scan.suspended)
        if window.has_run_off(scan.live):
            self._restart(len(scan.values), afresh=True)
        elif np.count_nonzero(scan.suspended != self._suspended) and not window.broken[-1]:
            self._restart(len(scan.values), afresh=False)  # The older scans are another plant's.
        self._suspended = scan.suspended.copy()
        outcome = self._fit(scan.live)
        if isinstance(outcome, str) and self._failures + 1 >= _FAILURES:
            self._restart(len(scan.values), afresh=False)
            outcome = self._fit(scan.live)
        if isinstance(outcome, str):
            return self._fail(scan, outcome)
        self._failures = 0
        self._unbroken += 1
        return self._report(scan, *outcome)

    def _fit(self, live: Bools) -> tuple[Fit, Appraisal] | str:
        fit = self._solver.solve(live, self._stages)
        if isinstance(fit, str):
            return fit
        self._window.nodes, self._window.inner = fit.nodes, fit.inner
        system, weight = fit.problem.system, fit.problem.trust
        stray = np.abs(fit.problem.residual) > _STRAY
        if self._robust and stray.any():
            # A sensor that reads past a bound throughout still measures its variable.
            room = np.minimum(fit.values - system.lower, system.upper - fit.values) / system.scale
            lost = np.bincount(system.sensor, ~stray, len(self._driving)) == 0
            lost &= room[self._window.variables] < _AT_BOUND
            weight = weight * (~stray | lost[system.sensor])
        return fit, appraise(system, weight, self._driving, bool(self._plant.traced))

    def _restart(self, samples: int, afresh: bool) -> None:
        """Keep only the newest scan, and start from its samples and the guesses."""
        start = self._start.copy()
        constants = self._model.constants
        if afresh:
            self._solver.anchor, self._solver.sigmas = start.copy(), np.full(len(start), math.inf)
        start[constants] = self._solver.anchor[constants]
        self._window.keep_newest(start, samples)
        self._unbroken = 0

    def _fail(self, scan: Scan, reason: str) -> Answer:
        """The scan leaves the window again, so that it cannot spoil the next."""
        window = self._window
        window.drop_newest()
        self._failures += 1
        locations, sigma = window.levels(), window.sigma_at_newest()[scan.sensors]
        return Answer(
            self._classes, locations, (scan.values - locations[scan.sensors]) / sigma, reason
        )

    def _report(self, scan: Scan, fit: Fit, appraisal: Appraisal) -> Answer:
        window, problem, count = self._window, fit.problem, len(self._classes)
        system, variables = problem.system, window.variables
        sigmas = np.linalg.norm(appraisal.root, axis=1)
        vague = self._solver.settle(fit.values, sigmas, system.scale)[:count]
        vague[variables[appraisal.sampled]] = False
        used = scan.live.copy()
        used[window.sensor[problem.trust == 0]] = False
        self._checked = np.where(appraisal.sampled, appraisal.checked, self._checked)
        self._classes = classify(variables, used, self._checked, vague)
        widening = self._widening if self._unbroken > 2 else 1.0
        # What each sensor would read now, by the fit, and how far its samples lie from that.
        located = fit.values[variables] + window.sigma_at_newest() * problem.step_one()[0]
        residuals = (
            problem.residual[len(problem.residual) - len(scan.values) :] * used[scan.sensors]
        )
        return Answer(
            self._classes, np.where(used, located, window.newest), residuals, None,
            fit.values[:count], widening * sigmas[:count], np.zeros(count),
            widening * appraisal.root[:count], appraisal.effects[:count],
            statistic=appraisal.statistic, dof=appraisal.dof,
            warm=self._unbroken >= self._plant.horizon,
        )  # fmt: skip

    def identity(self) -> list[Any]:
        """Return what a snapshot in format 1 says of the plant that it can go on with."""
        names = [variable.name for variable in self._plant.variables]
        return [names, self._model.fingerprint, self._plant.horizon, len(self._checked), False]

    def state(self) -> dict[str, Any]:
        return {
            "window": self._window.state(),
            "anchor": self._solver.anchor,
            "sigmas": self._solver.sigmas,
            "checked": self._checked,
            "classes": self._classes,
            "suspended": self._suspended,
            "unbroken": self._unbroken,
            "failures": self._failures,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._window.restore(state["window"])
        self._solver.anchor, self._solver.sigmas = state["anchor"], state["sigmas"]
        self._checked, self._classes = state["checked"], state["classes"]
        self._suspended = state.get("suspended", self._suspended)
        self._unbroken, self._failures = state["unbroken"], state["failures"]

    def seed(self, digest: Digest) -> None:
        """The digest's values stand in for a scan, so that the window does not start empty."""
        (known,) = np.isfinite(digest.sigmas).nonzero()
        window, solver = self._window, self._solver
        solver.anchor[known], solver.sigmas[known] = digest.values[known], digest.sigmas[known]
        window.nodes[0] = solver.anchor
        (sensors,) = np.isin(window.variables, known).nonzero()
        times, live = np.full(len(sensors), digest.time), np.ones(len(window.variables), bool)
        window.append(sensors, times, digest.values[window.variables[sensors]], live, digest.time)
        self._unbroken = digest.unbroken

"""The estimator of a dynamic plant: a moving window, its solver and, if it is on, diagnosis."""

import math
from typing import Any

import numpy as np

from rdr_stream.arrays import Bools, Floats, copy_rows
from rdr_stream.diagnosis.dynamic.limits import GATE
from rdr_stream.diagnosis.dynamic.memory import LAG
from rdr_stream.diagnosis.dynamic.watch import Watch
from rdr_stream.engine.estimator import Estimation, Scan
from rdr_stream.estimation.cutoff import derive_cutoff
from rdr_stream.estimation.dynamic.appraisal import Appraisal, appraise, classify
from rdr_stream.estimation.dynamic.collocation import Collocation
from rdr_stream.estimation.dynamic.frame import Published
from rdr_stream.estimation.dynamic.solver import ROUGH, Fit, WindowSolver, stages
from rdr_stream.estimation.dynamic.sweep import System
from rdr_stream.estimation.dynamic.window import MovingWindow
from rdr_stream.estimation.interface import (
    UNOBSERVABLE,
    Solution,
)
from rdr_stream.estimation.starts import starting_point
from rdr_stream.estimation.steady import sample_loss
from rdr_stream.plant.model import Plant

_REFITS = 3
_FAILURES = 2
"""Failed scans in a row after which the window is blamed, and not the scans."""
_AT_BOUND = 0.01
_WARY = ROUGH._replace(wary=True)
_NO_LINKS = np.zeros(0, np.int64)


class DynamicEstimator:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._scans = max(plant.horizon, LAG + 1) if plant.diagnosis else plant.horizon
        self._model = model = Collocation(plant, self._scans + 1)
        self._start = model.node(starting_point(plant))
        self._window = window = MovingWindow(plant, model, self._start)
        self._solver = WindowSolver(plant, model, window)
        self._published = Published(model, window)
        self._watch = Watch(plant, model, window) if plant.diagnosis else None
        self._stages, self._robust = stages(plant.method), plant.method != "ls"
        self._widening = 1 / math.sqrt(sample_loss(plant.method).efficiency)
        self._cutoff = plant.cutoff or derive_cutoff(plant)
        self._driving = np.isin(window.variables, np.r_[model.inputs, model.constants])
        self._checked = np.zeros(len(plant.sensors), bool)
        self._classes = np.full(len(plant.variables), UNOBSERVABLE)
        self._unbroken = self._failures = 0

    def estimate(self, scan: Scan) -> Estimation:
        window, watch = self._window, self._watch
        while len(window.time) > self._scans:
            if watch:
                watch.drop_oldest()
            else:
                window.forget_oldest(self._driving & scan.live)
        if window.append(scan.sensors, scan.times, scan.values, scan.live, scan.time):
            self._unbroken = 0
        if window.has_run_off(scan.live):
            self._restart(len(scan.values), afresh=True)
        if watch:
            watch.enter(scan.sensors, scan.times, scan.values)
        outcome = self._fit(scan.live)
        if isinstance(outcome, str) and self._failures + 1 >= _FAILURES:
            self._restart(len(scan.values), afresh=False)
            outcome = self._fit(scan.live)
        if isinstance(outcome, str):
            return self._fail(scan, outcome)
        self._failures = 0
        self._unbroken = 1 if window.broken[-1] else self._unbroken + 1
        return self._report(scan, *outcome)

    def _fit(self, live: Bools) -> tuple[Fit, Appraisal] | str:
        if self._watch:
            return self._fit_with_diagnosis(self._watch, live)
        fit = self._solver.solve(self._published.frame(live), self._stages)
        if isinstance(fit, str):
            return fit
        self._window.nodes, self._window.inner = fit.nodes, fit.inner
        return fit, self._appraise(fit, self._robust)

    def _fit_with_diagnosis(self, watch: Watch, live: Bools) -> tuple[Fit, Appraisal] | str:
        """Fit, and fit again whenever an input turns out to have jumped or a fault has changed."""
        # Diagnosis needs a fit that no single sample can spoil, whatever the method to publish.
        plan, remembered = self._stages if self._robust else [ROUGH], False
        for attempt in range(_REFITS + 1):
            wary = attempt == 0 and plan[0] is ROUGH and not self._window.broken[1:].any()
            fit = self._solver.solve(watch.frame(live), [_WARY, *plan[1:]] if wary else plan)
            if isinstance(fit, str):
                return fit
            self._window.nodes, self._window.inner = fit.nodes, fit.inner
            appraisal = self._appraise(fit, True)
            if remembered:
                break
            if attempt < _REFITS - 1 and self._find_jumps(watch, live, fit, appraisal):
                continue
            remembered = True
            if not watch.remember(fit.problem):
                break
        assert isinstance(fit, Fit)
        watch.follower.adapt(appraisal, fit.values, fit.problem.system.scale)
        if self._robust:
            return fit, appraisal
        fit = self._solver.solve(watch.frame(live), self._stages)
        return fit if isinstance(fit, str) else (fit, self._appraise(fit, False))

    def _find_jumps(self, watch: Watch, live: Bools, fit: Fit, appraisal: Appraisal) -> bool:
        def blurred(blur: Floats) -> System:
            frame = watch.frame(live)
            assert frame.blur is not None
            frame.blur = np.hypot(frame.blur, blur)
            return self._solver.reframe(frame).system

        stray, rates = self._stray(fit) & (fit.problem.trust > 0), watch.sieve.outlier_rates
        return watch.follower.find_jumps(fit.problem, appraisal, stray, rates, blurred)

    def _stray(self, fit: Fit) -> Bools:
        # The user's cutoff decides what is flagged, and changes no value.
        return np.abs(fit.problem.residual) > GATE

    def _appraise(self, fit: Fit, sieved: bool) -> Appraisal:
        problem = fit.problem
        system, stray, weight = problem.system, self._stray(fit), problem.trust
        if sieved and stray.any():
            # A sensor that reads past a bound throughout still measures its variable.
            room = np.minimum(fit.values - system.lower, system.upper - fit.values) / system.scale
            lost = np.bincount(system.sensor, ~stray, len(self._driving)) == 0
            lost &= room[self._window.variables] < _AT_BOUND
            weight = weight * (~stray | lost[system.sensor])
        links = self._watch.follower.links() if self._watch else _NO_LINKS
        return appraise(problem.system, weight, self._driving, len(self._model.inputs), links)

    def _restart(self, samples: int, afresh: bool) -> None:
        """Keep only the newest scan, and start from its samples and the guesses."""
        start = self._start.copy()
        constants = self._model.constants
        if afresh:
            self._solver.anchor, self._solver.sigmas = start.copy(), np.full(len(start), math.inf)
        start[constants] = self._solver.anchor[constants]
        self._window.keep_newest(start, samples)
        if self._watch:
            self._watch.restart(start, afresh)

    def _fail(self, scan: Scan, reason: str) -> Estimation:
        """The scan leaves the window again, so that it cannot spoil the next."""
        window, count = self._window, len(self._classes)
        window.drop_newest()
        self._failures += 1
        solution = Solution(np.zeros(count), np.zeros(count), self._classes, 0.0, 0, reason)
        locations, unknown = window.levels(), np.full(len(scan.live), math.nan)
        sigma = window.sigma_at_newest()[scan.sensors]
        residuals = (scan.values - locations[scan.sensors]) / sigma
        findings = self._watch.findings(unknown) if self._watch else []
        outliers = np.abs(residuals) > self._cutoff
        return Estimation(solution, locations, residuals, outliers, False, None, findings)

    def _report(self, scan: Scan, fit: Fit, appraisal: Appraisal) -> Estimation:
        window, problem, count = self._window, fit.problem, len(self._classes)
        system, variables = problem.system, window.variables
        vague = self._solver.settle(fit.values, appraisal.sigmas, system.scale)[:count]
        vague[variables[appraisal.sampled]] = False
        used = scan.live.copy()
        used[window.sensor[problem.trust == 0]] = False
        self._checked = np.where(appraisal.sampled, appraisal.checked, self._checked)
        self._classes = classes = classify(variables, used, self._checked, vague)
        widening = self._widening if self._unbroken > 2 else 1.0
        sigmas = widening * appraisal.sigmas[:count]
        if self._watch:
            sigmas = np.hypot(sigmas, self._watch.doubt())
        solution = Solution(fit.values[:count], sigmas, classes, appraisal.statistic, appraisal.dof)

        # What each sensor would read now, by the fit, and how far its samples lie from that.
        bias, sigma = system.columns[:, 1], window.sigma_at_newest()
        expected = fit.values[variables] + np.where(bias >= 0, fit.values[bias], 0.0)
        locations = np.where(used, expected + sigma * problem.step_one(True)[0], window.newest)
        residuals = (
            problem.residual[len(problem.residual) - len(scan.values) :] * used[scan.sensors]
        )
        steady, findings = None, []
        if self._watch:
            errors = np.where(vague[variables], math.nan, window.newest - fit.values[variables])
            steady, findings = self._is_steady(fit, sigma), self._watch.findings(errors)
        warm = self._unbroken >= self._plant.horizon
        outliers = np.abs(residuals) > self._cutoff
        return Estimation(solution, locations, residuals, outliers, warm, steady, findings)

    def _is_steady(self, fit: Fit, sigma: Floats) -> bool:
        assert self._watch is not None
        change = (fit.nodes[-1] - fit.nodes[1])[self._window.variables]
        return not (self._watch.follower.restless or (np.abs(change) > 2 * sigma).any())

    def _identity(self) -> list[Any]:
        names = [variable.name for variable in self._plant.variables]
        return [names, self._model.fingerprint, self._scans, len(self._checked), bool(self._watch)]

    def state(self) -> dict[str, Any]:
        return {
            "identity": self._identity(),
            "window": self._window.state(),
            "anchor": self._solver.anchor,
            "sigmas": self._solver.sigmas,
            "checked": self._checked,
            "classes": self._classes,
            "unbroken": self._unbroken,
            "failures": self._failures,
            "watch": self._watch.state() if self._watch else None,
        }

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        window, columns, nodes = self._window, None, None
        copy_rows(state["checked"], self._checked, moved)
        self._unbroken, self._failures = state["unbroken"], state["failures"]
        in_place = moved == {i: i for i in range(len(self._checked))}
        if state["identity"] == self._identity() and in_place:
            self._solver.anchor, self._solver.sigmas = state["anchor"], state["sigmas"]
            self._classes = state["classes"]
        else:
            places = {variable.name: j for j, variable in enumerate(self._plant.variables)}
            names = enumerate(state["identity"][0])
            columns = {old: places[name] for old, name in names if name in places}
            stored = state["window"]["nodes"]
            nodes = np.tile(self._start, (len(stored), 1))
            nodes[:, list(columns.values())] = stored[:, list(columns)]
            copy_rows(state["anchor"], self._solver.anchor, columns)
            copy_rows(state["sigmas"], self._solver.sigmas, columns)
        window.restore(state["window"], moved, nodes)
        if columns is not None:
            window.drop_oldest(max(0, len(window.time) - self._scans))
            window.break_first_link()
        if self._watch and state["watch"]:
            self._watch.restore(state["watch"], moved, columns)

"""Gives each scan to the parts of a dynamic plant, and joins their answers."""

import hashlib
import math
from typing import Any

import numpy as np

from rdr_stream.engine.dynamic.closing import Closing
from rdr_stream.engine.dynamic.filtering import FilterEstimator
from rdr_stream.engine.dynamic.migration import digest_of_format_1
from rdr_stream.engine.dynamic.seam import Answer, Digest, Finding, PartEstimator, Scan
from rdr_stream.engine.dynamic.window import WindowEstimator
from rdr_stream.engine.estimator import Estimates, Habits, Scans, blank_estimates
from rdr_stream.engine.result import FAULT_KINDS
from rdr_stream.estimation.cutoff import derive_cutoff
from rdr_stream.estimation.dynamic.parts import Part, cut
from rdr_stream.estimation.interface import UNOBSERVABLE
from rdr_stream.plant.load import WHOLE_WINDOW
from rdr_stream.plant.model import Plant

WHOLE_FILTER = 64
"""The most unknowns that a filter takes in one piece."""


class DynamicEstimator:
    def __init__(self, plant: Plant) -> None:
        assert plant.dynamics is not None
        self._plant, self._cutoff = plant, plant.cutoff or derive_cutoff(plant)
        self._places = [node.name for node in plant.nodes] + list(plant.dynamics.names)
        self._parts, shared = cut(plant, WHOLE_FILTER if plant.diagnosis else WHOLE_WINDOW)
        self._closing = Closing(plant) if shared else None
        causes = len(plant.sensors) + len(self._places)
        self._estimators: list[PartEstimator] = [
            FilterEstimator(part.plant, causes) if plant.diagnosis else WindowEstimator(part.plant)
            for part in self._parts
        ]
        self._ranks = np.full((len(self._parts), len(plant.sensors)), -1, np.int32)
        for ranks, part in zip(self._ranks, self._parts, strict=True):
            ranks[part.sensors] = np.arange(len(part.sensors))
        self._traced = np.full(len(plant.variables), -1)
        self._traced[list(plant.traced)] = np.arange(len(plant.traced))
        unknown = np.full(len(plant.variables), math.inf)
        self._digest = Digest(-math.inf, 0, unknown, unknown, [])
        self._learnt = np.full((4, len(plant.sensors)), math.nan)
        self._fingerprint = _fingerprint(plant)

    def estimate(self, scans: Scans) -> Estimates:
        out = blank_estimates(scans, len(self._plant.variables), len(self._plant.traced))
        faults: list[tuple[Any, ...]] = []
        for s in range(len(scans.time)):
            findings = self._estimate(scans, s, out)
            faults += [
                (s, number, FAULT_KINDS.index(kind), cause, size, since)
                for number, (kind, causes, size, since) in enumerate(findings)
                for cause in causes
            ]
        out.outliers[:] = np.abs(out.residuals) > self._cutoff
        if not faults:
            return out
        names = [name for name in out._fields if name.startswith("fault_")]
        table: dict[str, Any] = {
            name: np.array(column, getattr(out, name).dtype)
            for name, column in zip(names, zip(*faults, strict=True), strict=True)
        }
        return out._replace(**table)

    def _estimate(self, scans: Scans, s: int, out: Estimates) -> list[Finding]:
        first, answers, findings = scans.start[s], [], list[Finding]()
        sensors, time = scans.sensors[first : scans.start[s + 1]], scans.time.item(s)
        for part, ranks, estimator in zip(self._parts, self._ranks, self._estimators, strict=True):
            own = first + (ranks[sensors] >= 0).nonzero()[0]
            numbers = ranks[scans.sensors[own]].astype(np.int64)
            scan = Scan(
                time, numbers, scans.times[own], scans.values[own], scans.blur[own],
                scans.live[s, part.sensors], scans.resumed[s, part.sensors],
                scans.suspended[s, part.nodes],
            )  # fmt: skip
            answers.append(answer := estimator.estimate(scan))
            out.residuals[own[part.blames[numbers]]] = answer.residuals[part.blames[numbers]]
            self._copy(part, answer, out, s)
            named = (
                {cause for finding in findings for cause in finding.causes}
                if answer.findings
                else ()
            )
            for finding in answer.findings:
                causes = part.causes[finding.causes].tolist()
                if part.blames[finding.causes[0]] and causes[0] not in named:
                    findings.append(finding._replace(causes=causes))
        # Sensors in an overlap count in two parts' tests.
        share = len(self._plant.sensors) / sum(len(part.sensors) for part in self._parts)
        out.statistic[s] = share * sum(answer.statistic for answer in answers)
        out.dof[s] = math.ceil(share * sum(answer.dof for answer in answers))
        out.warm[s] = all(answer.warm for answer in answers)
        out.steady[s] = min(answer.steady for answer in answers)
        if self._closing and s not in out.failures:
            leaks = [cause - len(ranks) for finding in findings for cause in finding.causes]
            leaking = np.isin(np.arange(len(self._plant.nodes)), leaks)
            self._closing.close(out, s, scans.suspended[s] | leaking)
        self._digest = self._digest._replace(findings=findings)
        if s not in out.failures:
            sigmas = np.where(out.classes[s] == UNOBSERVABLE, math.inf, out.sigmas[s])
            time = scans.times.item(scans.start[s + 1] - 1) if len(sensors) else time
            unbroken = self._plant.horizon if out.warm[s] else 0
            self._digest = Digest(time, unbroken, out.values[s].copy(), sigmas, findings)
        return findings

    def _copy(self, part: Part, answer: Answer, out: Estimates, s: int) -> None:
        metered = part.blames[: len(part.sensors)]
        for names, own, places in (
            (("classes", "values", "sigmas", "standing"), part.owns, part.variables[part.owns]),
            (
                ("locations", "offsets", "offset_sigmas", "widenings"),
                metered,
                part.sensors[metered],
            ),
        ):
            for name in names:
                if (column := getattr(answer, name)) is not None:
                    getattr(out, name)[s, places] = column[own]
        if answer.noise is not None:
            learnt = np.array(
                [answer.noise, answer.offsets, answer.offset_sigmas, answer.widenings]
            )
            self._learnt[:, part.sensors[metered]] = learnt[:, metered]
        if answer.failure:
            out.failures.setdefault(s, answer.failure)
        elif part.plant.traced and answer.root is not None and answer.effects is not None:
            own = part.owns & (self._traced[part.variables] >= 0)
            places = self._traced[part.variables[own]]
            out.covariance[s][np.ix_(places, places)] = answer.root[own] @ answer.root[own].T
            out.effects[s][np.ix_(places, part.sensors)] = answer.effects[own]

    def habits(self) -> Habits | None:
        """A dynamic plant's lags are not learnt, so they are those that the file gives."""
        lags = np.array([math.nan if s.lag is None else s.lag for s in self._plant.sensors])
        noise, *offsets = self._learnt.copy()
        return Habits(noise, lags, *offsets) if self._plant.diagnosis else None

    def state(self) -> dict[str, Any]:
        return {
            "fingerprint": self._fingerprint,
            "variables": [variable.name for variable in self._plant.variables],
            "sensors": len(self._plant.sensors),
            "places": self._places,
            "digest": self._digest._asdict(),
            "parts": [estimator.state() for estimator in self._estimators],
            "closing": self._closing.solver.state() if self._closing else {},
        }

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        """An edited plant keeps its values, its constants and its faults."""
        in_place = moved == {i: i for i in range(len(self._plant.sensors))}
        if "fingerprint" not in state:
            only = self._estimators[0]
            if (
                in_place
                and isinstance(only, WindowEstimator)
                and state["identity"] == only.identity()
            ):
                only.restore(state)
                return
            state = digest_of_format_1(state)
        self._digest = digest = self._renumbered(state, moved)
        if in_place and state["fingerprint"] == self._fingerprint:
            for estimator, own in zip(self._estimators, state["parts"], strict=True):
                estimator.restore(own)
            if self._closing:
                self._closing.solver.restore(state["closing"])
            return
        for part, estimator in zip(self._parts, self._estimators, strict=True):
            rank = {cause: k for k, cause in enumerate(part.causes.tolist())}
            findings = _kept(digest.findings, rank)
            own = digest.values[part.variables], digest.sigmas[part.variables]
            if digest.time > -math.inf:
                estimator.seed(Digest(digest.time, digest.unbroken, *own, findings))

    def _renumbered(self, state: dict[str, Any], moved: dict[int, int]) -> Digest:
        stored, old = (
            Digest(**state["digest"]),
            {name: v for v, name in enumerate(state["variables"])},
        )
        rows = [old.get(variable.name, -1) for variable in self._plant.variables]
        values, sigmas = (
            np.append(each, math.inf)[rows] for each in (stored.values, stored.sigmas)
        )
        places = {name: cause for cause, name in enumerate(self._places, len(self._plant.sensors))}
        named = enumerate(state["places"], state["sensors"])
        causes = moved | {cause: places[name] for cause, name in named if name in places}
        return stored._replace(
            values=values, sigmas=sigmas, findings=_kept(stored.findings, causes)
        )


def _kept(findings: list[Finding], numbers: dict[int, int]) -> list[Finding]:
    return [
        Finding(kind, [numbers[cause] for cause in causes if cause in numbers], size, since)
        for kind, causes, size, since in findings
        if causes[0] in numbers
    ]


def _fingerprint(plant: Plant) -> str:
    """It changes with whatever the parts' states depend on for their shape or their meaning."""
    assert plant.dynamics is not None
    x, rates = plant.dynamics.residual.sx_in()
    rows = plant.balances.symbolic()(x), plant.dynamics.residual(x, rates)
    sensors = [(s.variable, s.totaliser, bool(s.lag)) for s in plant.sensors]
    variables = [(v.name, v.constant) for v in plant.variables]
    facts = rows, sensors, variables, plant.dynamics.inputs, plant.horizon, plant.diagnosis
    return hashlib.sha256(repr(facts).encode()).hexdigest()

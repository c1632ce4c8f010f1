"""The estimator of a dynamic plant with diagnosis: a filter, and the tests of its innovations."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from rdr_stream.arrays import Bools, load_columns, store_columns
from rdr_stream.diagnosis.dynamic.faults import Case, Faults
from rdr_stream.diagnosis.dynamic.tags import new_tags
from rdr_stream.diagnosis.limits import RECENT
from rdr_stream.diagnosis.tags import TABLES
from rdr_stream.engine.dynamic.assays import Assays
from rdr_stream.engine.dynamic.course import Course, Progress
from rdr_stream.engine.dynamic.publishing import (
    Sharpened,
    in_plant_terms,
    sharpened,
    unproven_standing,
)
from rdr_stream.engine.dynamic.seam import Answer, Digest, Finding, Scan
from rdr_stream.engine.dynamic.steps import Stepper, Verdicts, are_samples, split
from rdr_stream.estimation.dynamic.filter.gaussian import Gaussian, lengths
from rdr_stream.estimation.dynamic.filter.implicit import NOT_CONVERGED, Unsolvable
from rdr_stream.estimation.dynamic.filter.kalman import Filter
from rdr_stream.estimation.dynamic.filter.relearning import Relearning
from rdr_stream.estimation.dynamic.structure import Classifier
from rdr_stream.estimation.interface import UNOBSERVABLE
from rdr_stream.estimation.steady import sample_loss
from rdr_stream.plant.model import Plant, Sensor

_INSTANT = 1e-6
"""The shortest step, in seconds."""
_COUNTER_NOISE = 0.3


def _counting(sensor: Sensor) -> Sensor:
    """A totaliser's stated error is mostly its gain's, though a moving flow would hide that."""
    if not sensor.totaliser or sensor.noise is not None:
        return sensor
    return replace(
        sensor, noise=_COUNTER_NOISE * sensor.sigma, noise_share=_COUNTER_NOISE * sensor.share
    )


class FilterEstimator:
    def __init__(self, plant: Plant, causes: int) -> None:
        """`causes` counts the sensors and balances of the whole plant."""
        self._plant, self._causes = plant, causes
        self._reset()

    def _reset(self) -> None:
        plant, causes, self._filter = self._plant, self._causes, Filter(self._plant)
        self._tags = new_tags(
            replace(plant, sensors=tuple(map(_counting, plant.sensors))),
            self._filter.equations.inputs,
        )
        self._faults = Faults(self._filter, self._tags, causes)
        self._course = Course(plant, self._filter, self._tags, self._faults.signatures)
        self._stepper = Stepper(plant, self._filter, self._tags)
        self._relearning = Relearning(self._filter, self._faults.signatures)
        self._classifier, self._loss = Classifier(plant), sample_loss(plant.method)
        self._assays = Assays(plant)
        self._holding = any(sensor.by_exception for sensor in plant.sensors)

    def estimate(self, scan: Scan) -> Answer:
        samples, progress = self._tags.samples, self._course.progress
        real = are_samples(self._tags, scan.sensors, scan.values)
        residuals, scan = 0 * scan.values, scan.with_samples(*(x[real] for x in scan.samples()))
        kept, scan = self._assays.brought_up(scan, samples["time"])
        news = real.nonzero()[0][kept]
        filled = self._tags.repeats["filled"].copy()
        if scan.resumed.any():
            self._tags.counts[scan.resumed] = samples["aside"][scan.resumed] = 0
        try:
            with np.errstate(all="ignore"):
                answer = self._estimate(self._with_held(scan) if self._holding else scan)
            progress.failures, residuals[news] = 0, answer.residuals[: len(scan.sensors)]
        except (Unsolvable, np.linalg.LinAlgError) as failure:
            reason = str(failure) if isinstance(failure, Unsolvable) else NOT_CONVERGED
            progress.failures += 1
            classes = np.full(len(self._plant.variables), UNOBSERVABLE)
            answer = Answer(classes, samples["raw"].copy(), residuals, reason)
            if not all(np.isfinite(each).all() for each in self._filter.belief):
                self._reset()
        self._assays.note(scan, answer)
        answer.residuals, answer.findings = residuals, self._findings()
        if (slow := self._tags.repeats["filled"] > filled).any():
            self._forget_copies(slow)
        return answer

    def _forget_copies(self, slow: Bools) -> None:
        """These tags' copies have misled the filter. While it is young, it had best begin again."""
        before = self._tags
        if before.repeats["changes"][slow].min() < RECENT:
            self._reset()
            self._tags.repeats[:], self._tags.tracks[:] = before.repeats, before.tracks

    def _with_held(self, scan: Scan) -> Scan:
        """Silence says that a report by exception still holds."""
        samples = self._tags.samples
        held = self._tags.specs["holds"] & scan.live & (samples["time"] > -math.inf)
        held[scan.sensors] = False
        time = max(scan.times[-1] if len(scan.times) else scan.time, self._course.progress.time)
        more = held.nonzero()[0], np.full(held.sum(), time), samples["raw"][held], 0.0 * held[held]
        return scan.with_samples(*map(np.append, scan.samples(), more))

    def _estimate(self, scan: Scan) -> Answer:
        timely, progress = scan.times[~self._tags.specs["lab"][scan.sensors]], self._course.progress
        first, verdicts = timely.item(0) if len(timely) else scan.time, []
        starting = self._course.begin(scan, first)
        for some in split(scan, starting):
            time = max(some.times.item(-1), first) if len(some.times) else first
            time = time if starting else max(time, progress.time + _INSTANT)
            span = 0.0 if starting else max(round(time - progress.time, 6), _INSTANT)
            step = self._stepper.make(some, time, span)
            outcome = self._relearning.advance(step, time)
            progress.time, starting = time, False
            verdicts.append(last := self._stepper.judge(some, outcome))
            self._stepper.adapt(step, self._faults.signatures, progress.pace)
            suspected = self._faults.review(time)
        self._course.end()
        far = np.zeros(len(scan.live))
        far[some.sensors] = last.residuals * last.rejected
        found = sharpened(self._filter, self._tags, scan.live, time, self._loss, far)
        last.residuals[found.moved[some.sensors]] = 0.0
        belief = self._faults.explained(found.belief).plus(suspected)
        return self._report(scan, found, belief, verdicts)

    def _report(
        self, scan: Scan, found: Sharpened, belief: Gaussian, verdicts: list[Verdicts]
    ) -> Answer:
        rows, samples, count = self._filter.rows, self._tags.samples, len(self._plant.variables)
        used, errors = scan.live & ~self._tags.repeats["frozen"], found.readings
        node, vague = in_plant_terms(
            self._filter, belief, rows.variables[used & ~samples["unused"]], scan.suspended
        )
        locations = np.where(used, errors @ found.belief.mean, samples["raw"])
        errors[np.arange(len(used)), rows.reads] = 0.0
        root = node.root[:count]
        effects = root @ belief.root[rows.standing].T / -found.shares
        unproven = unproven_standing(self._tags)
        root = np.hstack((root, effects * np.sqrt(unproven)))
        sigmas, tracks = lengths(root), self._tags.tracks
        moving = tracks["restless"] | (tracks["motion"] > samples["noise"] / 4)
        return Answer(
            classes=self._classifier.classes(used, scan.suspended, vague[:count]),
            locations=locations,
            residuals=np.concatenate([each.residuals for each in verdicts]),
            values=node.mean[:count],
            sigmas=sigmas,
            standing=np.minimum(lengths(effects * np.sqrt(samples["standing"] + unproven)), sigmas),
            root=root,
            effects=effects,
            noise=np.sqrt(samples["noise"]),
            offsets=errors @ belief.mean,
            offset_sigmas=lengths(errors @ belief.root),
            widenings=np.sqrt(np.maximum(self._tags.meters["noise"], 1.0)),
            statistic=sum(each.statistic for each in verdicts),
            dof=sum(each.dof for each in verdicts),
            warm=self._course.progress.unbroken >= self._plant.horizon,
            steady=not (used & (moving | (self._tags.spikes["since"] < self._plant.horizon))).any(),
        )

    def _findings(self) -> list[Finding]:
        sensors, repeats, found = len(self._plant.sensors), self._tags.repeats, []
        for i in repeats["frozen"].nonzero()[0].tolist():
            truth = self._filter.gauge.point[self._filter.rows.variables[i]]
            found.append(Finding("frozen", [i], repeats["reading"][i] - truth, repeats["since"][i]))
        for case in self._faults.cases:
            if case.shown:
                leaks = self._filter.equations.leaks
                causes = [c if c < sensors else sensors + leaks[c - sensors] for c in case.causes]
                kind = "leak" if causes[0] >= sensors else "drift" if case.drifts else "bias"
                found.append(Finding(kind, causes, case.size, case.since))
        return found

    def state(self) -> dict[str, Any]:
        return {
            "tags": {name: store_columns(getattr(self._tags, name)) for name in TABLES},
            "horizons": self._tags.horizons,
            "counts": self._tags.counts,
            "progress": asdict(self._course.progress),
            "filter": self._filter.state(),
            "causes": self._filter.rows.causes,
            "relearning": self._relearning.state(),
            "stepper": self._stepper.state(),
            "signatures": self._faults.signatures.state(),
            "assays": self._assays.state(),
            "wander": self._faults.wander,
            "cases": [asdict(case) for case in self._faults.cases],
        }

    def restore(self, state: dict[str, Any]) -> None:
        unmoved = {i: i for i in range(len(self._plant.sensors))}
        for name in TABLES:
            load_columns(state["tags"][name], getattr(self._tags, name), unmoved)
        self._tags.horizons[:], self._tags.counts[:] = state["horizons"].ravel(), state["counts"]
        self._course.progress = Progress(**state["progress"])
        self._filter.restore(state["filter"])
        self._filter.rows.carry(state["causes"])
        self._relearning.restore(state["relearning"])
        self._stepper.restore(state["stepper"])
        self._faults.signatures.restore(state["signatures"])
        self._assays.restore(state.get("assays"))
        self._faults.wander = state["wander"]
        self._faults.cases = [Case(**case) for case in state["cases"]]

    def seed(self, digest: Digest) -> None:
        self._course.seed(digest)
        sensors, repeats = len(self._plant.sensors), self._tags.repeats
        leaks = {sensors + at: sensors + k for k, at in enumerate(self._filter.equations.leaks)}
        for kind, causes, size, since in digest.findings:
            own = [leaks.get(c, c) for c in causes if c < sensors or c in leaks]
            if kind == "frozen":
                repeats["frozen"][own], repeats["since"][own] = True, since
            elif own and math.isfinite(size):
                # It is taken for its first suspect's, whose size is known to a tenth.
                case = Case(own, {own[0]: [0.0, 0.0]}, since, abs(size) / 3, size, kind == "drift")
                self._faults.cases.append(replace(case, shown=True, age=2))
                self._faults.carry()
                row = np.array([self._filter.rows.offset(own[0])])
                self._filter.know(row, np.array([size]), np.abs([size / 10]))

"""Turns samples into the filter's steps, and a step's outcome into verdicts on its samples.

A measured input is all but free to move from sample to sample, so that the evidence of a fault
never rests on the plant holding still. Between samples it walks as far as the balances have lately
shown it to.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.diagnosis import changes, limits
from rdr_stream.diagnosis.dynamic.tags import admit, learn
from rdr_stream.diagnosis.tags import Tags, takes_copy
from rdr_stream.engine.dynamic.seam import Scan
from rdr_stream.estimation.dynamic.filter.gaussian import given
from rdr_stream.estimation.dynamic.filter.kalman import Filter, Outcome
from rdr_stream.estimation.dynamic.filter.rows import Step
from rdr_stream.estimation.dynamic.filter.signatures import BIAS, MOVE, Signatures
from rdr_stream.estimation.dynamic.structure import incidence
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant

_FREE, _OPEN = 16.0, 100.0
"""The variance of a measured input's walk: in that of its noise, and in the square of a jump."""
_BY_CHANCE = 12.0
"""In variances of the noise: the square of a change that is no sign of a move."""
_TESTED = 0.2
"""The share of a sample's surprise that must be its own noise, for the balances to test it."""
_FIRST_WALK, _LEAST_WALK = 0.2, 1e-3
"""In scales a scan: how far an unmeasured input is first let walk, and at the least."""
_WILD = 8.0
"""The most that one chi-squared counts for in learning a walk, so that a fault teaches little."""
_STATE = "roaming", "drifting", "pace", "wandered", "gathered", "stopped", "lifted", "seen"


class Verdicts(NamedTuple):
    residuals: Floats
    rejected: Bools
    """Whether the filter took each sample for a spike."""
    statistic: float
    dof: int


def split(scan: Scan, starting: bool) -> list[Scan]:
    """Cut a scan's samples where a sensor comes again, and at a start after the first moment."""
    sensors, times, cuts = scan.sensors.tolist(), scan.times, [0]
    if starting and len(times) and times[-1] > times[0]:
        cuts.append(int(times.searchsorted(times[0], "right")))
    elif len(set(sensors)) == len(sensors):
        return [scan]
    last: dict[int, int] = {}
    for a, sensor in enumerate(sensors):
        if last.get(sensor, -1) >= cuts[-1]:
            cuts.append(max(int(times.searchsorted(times[a])), last[sensor] + 1))
        last[sensor] = a
    ends = zip(cuts, [*cuts[1:], len(sensors)], strict=True)
    return [scan.with_samples(*(each[a:b] for each in scan.samples())) for a, b in ends]


class Stepper:
    def __init__(self, plant: Plant, filter_: Filter, tags: Tags) -> None:
        self._filter, self._tags, equations = filter_, tags, filter_.equations
        places = {v: j for j, v in enumerate(equations.inputs.tolist())}
        self._inputs = np.array([places.get(s.variable, -1) for s in plant.sensors], np.int64)
        self._switches = np.array(list(equations.switches.items()), np.int64).reshape(-1, 2).T
        rows = incidence(plant)
        balances, self._optional = rows[equations.algebraic], rows[equations.optional].toarray() > 0
        self._circuit = connected_components(balances.T @ balances)[1]
        """Variables that the algebraic balances join share a number."""
        self._roaming, self._pace = np.full(len(places), _FIRST_WALK**2), 0.0
        """The variance of each input's walk while no sample follows it, in scales and paces."""
        self._seen = np.zeros(len(places))
        """The same for a second, as its meter last showed it."""
        self._drifting = np.full(len(plant.sensors), 1 / limits.RECENT)
        """The share of each standing error's variance by which it moves from sample to sample."""
        self._wandered = np.zeros(len(plant.sensors))
        self._gathered, self._stopped = np.zeros(len(plant.sensors)), np.zeros(0, np.int64)
        self._used, self._lifted = np.zeros(0, np.int64), np.zeros(len(equations.optional), bool)

    def make(self, scan: Scan, time: float, span: float) -> Step:
        tags, rows, gauge = self._tags, self._filter.rows, self._filter.gauge
        switched = np.zeros(len(self._circuit), bool)
        if self._switches.size:
            stopped = self._switches[1, ~scan.suspended[self._switches[0]]]
            switched = np.isin(self._circuit, self._circuit[np.setxor1d(stopped, self._stopped)])
            self._stopped = stopped
        before, self._lifted = self._lifted, scan.suspended[self._filter.equations.optional]
        # A reading that has come back into an equation's range is no spike.
        trusted = switched | self._optional[before & ~self._lifted].any(axis=0)
        expected = scan.values
        if span:
            expected = rows.readings(scan.sensors, tags.samples["sigma"]) @ self._filter.belief.mean
        self._used, sensors, (values, noise, back), each = _take(
            tags, scan.sensors, np.array([*scan.samples()[1:], expected]), scan.live,
            trusted[rows.variables], time, span,
        )  # fmt: skip
        walk, blur, followed, usual = _largest(self._inputs, each, len(self._roaming))
        movable, scale = (followed == 0) & (span > 0), gauge.scale[self._filter.equations.inputs]
        if span:  # An input that loses its meter goes on at least as that last saw it.
            self._seen = np.where(followed > 0, usual / span, self._seen)
        rate = self._roaming * scale**2 / (self._pace or span or 1.0)
        roamed = movable * np.maximum(rate, self._seen) * span
        walk, blur = walk + roamed, blur + roamed * rows.counted
        if switched.any():  # Whatever a switch may have moved is known only from now on.
            size = (switched * (gauge.point**2 + 1e4 * gauge.scale**2))[
                self._filter.equations.inputs
            ]
            walk, blur = walk + _OPEN * size, blur + size
        gathered, self._gathered = (
            self._gathered,
            (self._gathered + span) * (scan.live & (each[2] == 0)),
        )
        # The readings that suspended an equation are still at one end of the step after them.
        return Step(
            span, sensors, values, noise, back, tags.samples["sigma"].copy(),
            np.sqrt(each[4] * self._drifting), gathered, np.sqrt(walk), np.sqrt(blur), movable,
            self._stopped, np.concatenate((before | self._lifted, self._lifted)),
        )  # fmt: skip

    def judge(self, scan: Scan, outcome: Outcome) -> Verdicts:
        update = outcome.update
        tests = np.array([*update.left_out(), update.innovations, update.whiten.diagonal()])
        return Verdicts(*_judge(self._tags, scan.sensors, self._used, tests, outcome.spikes))

    def adapt(self, step: Step, bank: Signatures, pace: float) -> None:
        """Let the inputs and the standing errors walk as far as the innovations show them to."""
        filter_, self._pace = self._filter, pace
        if not (step.movable.any() or step.wander.any()):
            return
        # The chi-squared of a step at each onset is 1 on average, if the walk is right.
        excess, scales = np.minimum(bank.squares(), _WILD) - 1, bank.scales()
        seen = bank.information * scales**2 > _LEAST_WALK**2
        seen[0] = False
        excess = (excess * seen).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        if step.movable.any():
            grown = self._roaming * np.exp(excess[bank.kind == MOVE] / limits.LASTING)
            self._roaming = np.maximum(grown, _LEAST_WALK**2)
        growth = excess[bank.kind == BIAS] * (step.wander > 0) / limits.RECENT
        grown = self._drifting * np.exp(growth)
        self._drifting = np.minimum(np.maximum(grown, 1 / limits.LIFETIME), 1 / limits.LASTING)
        self._wandered = self._wandered + step.wander**2
        if self._wandered.max(initial=0) > 1 / 4:
            # A reading of zero that takes out what the walk put in holds it within its sigma.
            (some,) = self._wandered.nonzero()
            rows = np.eye(filter_.rows.count)[filter_.rows.standing[some]]
            filter_.belief = given(
                filter_.belief, rows, np.zeros(len(some)), self._wandered[some] ** -0.5
            )
            self._wandered = 0 * self._wandered

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, f"_{name}") for name in _STATE}

    def restore(self, state: dict[str, Any]) -> None:
        for name in _STATE:
            setattr(self, f"_{name}", state.get(name, getattr(self, f"_{name}")))


@kernel
def are_samples(t: Tags, sensors: Ints, values: Floats) -> Bools:
    real = np.empty(len(sensors), np.bool_)
    for a in range(len(sensors)):
        real[a] = not takes_copy(t, sensors[a], values[a])
    return real


@kernel
def _take(
    t: Tags, sensors: Ints, table: Floats, live: Bools, trusted: Bools, time: float, span: float
) -> tuple[Ints, Ints, Floats, Floats]:
    """`table` has the samples' times, values and blurs, and what the filter expects of them.

    Return which samples are the last observations; the sensors of all, and their values, noises and
    places; and for each sensor its input's walk and blur, whether it is followed, the variance of
    its usual step, and its standing share if it has a sample.
    """
    each, seen = np.zeros((5, len(live))), np.empty((3, 2 * len(sensors)))
    used, whose, count = np.empty(len(sensors), np.int64), np.empty(2 * len(sensors), np.int64), 0
    for a in range(len(sensors)):
        i, raw, before = sensors[a], table[1, a], table[3, a]
        admit(t, i, table[0, a], raw, table[2, a], before, trusted[i])
        s = t.samples[i]
        if span > 0 and not math.isnan(s.earlier):
            whose[count], before = i, s.earlier
            seen[0, count], seen[1, count], seen[2, count] = before, math.sqrt(s.earlier_noise), 1.0
            count += 1
        if not s.unused:
            jump = max((raw - before) ** 2 - _BY_CHANCE * s.noise * (not s.surprising), 0.0)
            # To follow a lagging meter freely would magnify its noise.
            held = s.aside or (t.specs[i].lag > 0 and not s.surprising)
            each[0, i], each[1, i], each[2, i] = jump * (1.0 if held else _OPEN), jump / 4, 1.0
            each[4, i] = s.standing
    first = count
    for turn in range(2):  # Inputs come first, so that the others' innovations test the balances.
        for a in range(len(sensors)):
            s, track, lab = t.samples[sensors[a]], t.tracks[sensors[a]], t.specs[sensors[a]].lab
            if s.drives == (turn == 0) and not (s.aside or s.unused):
                age, noise = time - s.time, s.noise
                if lab and track.interval > 0:  # Its weight fades as fast as it is seen to move.
                    noise += track.motion * age / track.interval
                back = 0.0 if lab or s.counts or span == 0 else min(age / span, 1 - 1e-9)
                used[count - first], whose[count] = a, sensors[a]
                seen[0, count], seen[1, count], seen[2, count] = s.raw, math.sqrt(noise), back
                count += 1
    for i in range(len(live)):
        s, track = t.samples[i], t.tracks[i]
        if live[i] and not s.unused:
            share = span / track.interval if track.interval > 0 else 1.0
            each[0, i] += (_FREE * s.noise + track.motion) * share
            # A counter tells of the whole step. Its end is as unsure as the flow is rough.
            h = t.histories[i]
            bend = changes.scatter(h.readings, h.length, 2 * limits.LASTING, True)
            usual = max(bend / 2 - 3 * s.noise, 0.0) * share
            each[1, i] = max(each[1, i], track.motion * share / 4, usual * s.counts)
            each[3, i] = max(usual, track.motion * share) * each[2, i]
    return used[: count - first], whose[:count], seen[:, :count], each


@kernel
def _largest(inputs: Ints, each: Floats, count: int) -> Floats:
    found = np.zeros((4, count))
    for i in range(len(inputs)):
        for k in range(4 if inputs[i] >= 0 else 0):
            found[k, inputs[i]] = max(found[k, inputs[i]], each[k, i])
    return found


@kernel
def _judge(
    t: Tags, sensors: Ints, used: Ints, tests: Floats, spikes: Bools
) -> tuple[Floats, Bools, float, int]:
    """`tests` has each observation's distance from all else and its deviation, and then its
    innovation and one over that one's deviation."""
    residuals, rejected = np.zeros(len(sensors)), np.zeros(len(sensors), np.bool_)
    scores, statistic, dof = np.full(len(sensors), math.nan), 0.0, 0
    for a in range(len(sensors)):
        s = t.samples[sensors[a]]
        share = (
            1.0 if s.aside or s.absurd else 0.0 if s.surprising or s.unused else s.noise / s.spread
        )
        residuals[a] = s.jump * share / s.sigma
    for k in range(len(used)):
        a, row = used[k], tests.shape[1] - len(used) + k
        s, rejected[a] = t.samples[sensors[a]], spikes[len(spikes) - len(used) + k]
        share, variance = s.noise / tests[1, row] ** 2, tests[3, row] ** -2
        if rejected[a] or not s.drives:
            residuals[a] = tests[0, row] * (1.0 if rejected[a] else share) / s.sigma
        if share > _TESTED:
            scores[a] = tests[0, row] / tests[1, row]
        # The global test is on the whole sigma.
        if not rejected[a] and s.noise / variance > (_TESTED if s.drives else 1e-6):
            statistic += tests[2, row] ** 2 * variance / (variance + max(s.sigma**2 - s.noise, 0.0))
            dof += 1
    for a in range(len(sensors)):
        learn(t, sensors[a], scores[a], rejected[a])
    return residuals, rejected, statistic, dof

"""How far a dynamic plant's inputs may move from scan to scan.

Each input is a random walk. Its variance, the *unrest*, is next to nothing while the input holds
still, so that the whole window averages it, and follows the likelihood's gradient when it does not.
A steady rise is learnt as a *trend*, so that the window does not lag it. A step is one link with a
variance of its own. Unmeasured inputs are followed in the same way, by what they do to the measured
variables.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.diagnosis.dynamic.suspects import FAINTEST
from rdr_stream.estimation.dynamic.appraisal import Appraisal, probe_jumps, untethered
from rdr_stream.estimation.dynamic.collocation import Collocation
from rdr_stream.estimation.dynamic.problem import Problem, blank_probes, sweep
from rdr_stream.estimation.dynamic.rotations import invert
from rdr_stream.estimation.dynamic.sweep import System
from rdr_stream.estimation.dynamic.window import ABSURD, MovingWindow
from rdr_stream.plant.model import Plant

# What each explanation costs, in units of chi-squared. One stray sample is an outlier, two that
# agree are a step, and three are any move that fits them. A sensor that has lately had many
# outliers needs one sample more.
_JUMP = 16.0
_RUN_COSTS, _RUN_COSTS_OF_MANY, _EACH_OF_A_RUN = (
    {1: 12.0, 2: 24.0},
    {1: 12.0, 2: 15.0, 3: 28.0},
    20.0,
)
_MANY = 0.025
_PLAUSIBLE, HELD = 16.0, 1.5
"""A step that costs no more than this above the outlier is kept within so many sigmas."""
_MOST_JUMPS = 200
_AGES = np.array([0, 1, 2, 3, 4, 5, 7, 10, 14, 20, 28, 40, 56, 80, 112, 160])
"""The links at which a jump is looked for, counted back from the newest."""
_GAIN, _LEAST_UNREST = 0.7, 0.01
_CALM, _WARY = 1.2, 0.7
"""The unrest falls unless the evidence is `_CALM` times what is expected, or for an input that is
clearly restless, `_WARY` less. Too little unrest would make outliers of good samples."""
_SLOPE_GAIN, _CLEAR_SLOPE = 0.6, 1.6
_MOTION, _MOTION_MEMORY = 3.0, 3.0
_STILL = 0.1
"""Evidence below this share of what is expected shows that a motion is over."""
_SELDOM = 3
"""An input with fewer samples than this in a window cannot wait for a second to confirm a step."""


class InputFollower:
    def __init__(self, plant: Plant, model: Collocation, window: MovingWindow) -> None:
        inputs = model.inputs
        self._window, self._horizon, self._count = window, plant.horizon, len(inputs)
        self._of_state = np.isin(window.variables, model.states)
        place = {variable: i for i, variable in enumerate(inputs.tolist())}
        self._inputs = inputs
        self.input_of = np.array([place.get(v, -1) for v in window.variables.tolist()], np.int64)
        """The input that each sensor measures, or -1."""
        self._unrest = np.zeros(len(inputs))
        self._slope, self._last = np.zeros(len(inputs)), np.full(len(inputs), math.nan)
        self._motion = np.zeros(len(inputs))
        """The mean square of the trend a scan. What has lately been on the move may turn."""
        self.trend = np.zeros(len(inputs))
        """Each input's expected change a second: its recent slope, where that is clear of noise."""
        self.restless = False
        self.doubt = np.zeros(len(plant.variables))
        """What to add to each variable's sigma while a stray sample may yet prove to be a step."""

    def variances(self) -> Floats:
        """Return the variance of each input's change over the link that ends at each node."""
        window = self._window
        variance = window.jump.copy()
        steps = (window.spans() / window.pace)[:, None]
        variance[1:] += steps * (self._unrest + np.maximum(steps, 1) * _MOTION * self._motion)
        return variance

    def links(self) -> Ints:
        """Return the nodes at which a jump is looked for."""
        last = len(self._window.time) - 1
        nodes = last - _AGES[: _AGES.searchsorted(min(self._horizon, last) - 1)]
        return nodes[~self._window.broken[nodes]]

    def believe_seldom_reports(self, sensors: Ints, values: Floats, sigma: Floats) -> None:
        window = self._window
        seldom = window.by_exception | (
            _SELDOM * window.intervals > 1.1 * self._horizon * window.pace
        )
        for a in np.flatnonzero((seldom & (self.input_of >= 0))[sensors]).tolist():
            i = self.input_of[sensors[a]]
            change = values[a] - window.nodes[-1, self._inputs[i]]
            if abs(change) > 3 * sigma[a] * (not window.by_exception[sensors[a]]):
                window.jump[-1, i] = change**2

    def find_jumps(
        self, problem: Problem, appraisal: Appraisal, stray: Bools, outlier_rates: Floats,
        blurred: Callable[[Floats], System],
    ) -> bool:  # fmt: skip
        """Free the links at which inputs have jumped, set `doubt`, and return whether any has.

        `stray` tells the samples that the fit rejected, and that `appraisal` has left out.
        `blurred` linearises the fit again, with more doubt about the inputs' means over the links.
        """
        links = self.links()
        self.doubt = np.zeros(len(self.doubt))
        if not appraisal.jumps[:, 1:].size:
            return False
        scale = problem.system.scale
        cost, jumps = _greedy(self._audible(appraisal.jumps, scale))
        runs = self._runs(stray & self._believable(problem, stray)) if stray.any() else {}
        costs = {i: _run_cost(len(run), outlier_rates[i]) for i, run in runs.items()}
        cost += sum(costs.values())
        # One stray sample is never taken for a step, but it may leave a doubt.
        several, plausible = sum(map(len, runs.values())) > 1, cost + _PLAUSIBLE
        plans = _plans(runs) if several or any(outlier_rates[i] <= _MANY for i in runs) else []
        system = untethered(blurred(self._blur(problem, runs))) if plans else problem.system
        for admitted in plans:
            weight = problem.trust * ~stray
            weight[[a for i in admitted for a in runs[i]]] = 1.0
            probes = blank_probes(system, self._count * len(links))
            probe_jumps(probes.walkers, self._count, links)
            innovations, _, newest = sweep(system, weight, probes)
            rival, found = _greedy(self._audible(innovations, scale))
            rival += sum(each for i, each in costs.items() if i not in admitted)
            if found and rival < cost and several:
                cost, jumps = rival, found
            elif found and rival < plausible + _JUMP * (len(found) - 1):
                gap = _outcome(system, newest, found) - problem.work.step[-1]
                self.doubt = np.maximum(self.doubt, np.abs(gap[: len(self.doubt)]) / HELD)
        for probe, size in jumps.items():
            self._window.jump[links[probe // self._count], probe % self._count] += size**2
        if jumps:
            self.doubt[:] = 0.0  # It was of a fit that will not stand.
            # A second jump so soon after the first is a plant on the move.
            recent = np.sort(self._window.jump[-4:], axis=0)
            self._unrest = np.maximum(self._unrest, recent[-2])
        return bool(jumps)

    def _believable(self, problem: Problem, stray: Bools) -> Bools:
        """A gateway may send one number, such as -9999, for all its tags. Equal flows balance, but
        a level that reads the same gives them away."""
        value, sensor = problem.system.value, problem.system.sensor
        believable = np.abs(problem.residual) < ABSURD
        for number in np.unique(value[stray & self._of_state[sensor] & (value != 0)]):
            if len(np.unique(sensor[stray & (value == number)])) > 2:
                believable &= value != number
        return believable

    def _audible(self, innovations: Floats, scale: Floats) -> Floats:
        """Zero the marks that are only rounding, as of a jump that no sample has yet felt."""
        information = np.einsum("ij,ij->j", innovations, innovations)[1:].reshape(-1, self._count)
        return innovations * np.append(True, information * scale[self._inputs] ** 2 > FAINTEST)

    def _blur(self, problem: Problem, runs: dict[int, list[int]]) -> Floats:
        """If stray samples of an input are right, it moved at some time within their links."""
        blur = np.zeros(self._window.jump.shape)
        for sensor, run in runs.items():
            if self.input_of[sensor] >= 0:
                gaps = np.append(problem.residual[run] * problem.system.sigma[run], 0.0)
                blur[self._window.node[run], self.input_of[sensor]] = np.abs(np.diff(gaps))
        return blur[1:] / math.sqrt(2)

    def _runs(self, stray: Bools) -> dict[int, list[int]]:
        """Return each sensor's newest samples, as far back as all of them are stray."""
        sensor, runs = self._window.sensor, {}
        for i in np.unique(sensor[stray]).tolist():
            own = np.flatnonzero(sensor == i)[::-1]
            length = len(own) if stray[own].all() else int(stray[own].argmin())
            if length:
                runs[i] = own[:length].tolist()
        return runs

    def adapt(self, appraisal: Appraisal, newest: Floats, scale: Floats) -> None:
        self._adapt_trend(newest[self._inputs], appraisal.sigmas[self._inputs])
        self.restless = False
        if appraisal.jumps[:, 1:].size:
            self._adapt_unrest(self._audible(appraisal.jumps, scale))

    def _adapt_trend(self, values: Floats, sigmas: Floats) -> None:
        """Smooth the estimates' changes (Holt's method), the quicker the more restless."""
        window, change, self._last = self._window, values - self._last, values
        if window.broken[-1]:
            self._slope, self.trend = np.zeros((2, len(values)))
            return
        span = window.time[-1] - window.time[-2]
        gain = np.maximum(
            1 / max(self._horizon, 5), _SLOPE_GAIN / (1 + sigmas**2 / (self._unrest + 1e-200))
        )
        stepped = window.jump[-3:].max(axis=0) > 10 * self._unrest
        surprise = np.where(stepped | np.isnan(change), 0.0, change - self._slope * span)
        self._slope = self._slope + gain * surprise / max(window.pace, span)
        noise = _CLEAR_SLOPE * gain * sigmas / window.pace
        self.trend = self._slope * np.maximum(0.0, 1 - noise**2 / (self._slope**2 + 1e-200))
        memory = _MOTION_MEMORY * self._horizon
        self._motion = self._motion + ((self.trend * window.pace) ** 2 - self._motion) / memory

    def _adapt_unrest(self, innovations: Floats) -> None:
        """Move each unrest towards the value that makes the window likeliest (MacKay's update)."""
        data, probes = innovations[:, 0], innovations[:, 1:]
        evidence = ((data @ probes) ** 2).reshape(-1, self._count).sum(axis=0)
        information = np.einsum("ij,ij->j", probes, probes).reshape(-1, self._count)
        expected, best = information.sum(axis=0), information.max(axis=0)
        seen = best > 0
        freedom = np.minimum((self._unrest + _MOTION * self._motion) * best, 1.0)
        with np.errstate(all="ignore"):
            factor = np.clip(evidence / expected / (_CALM - _WARY * freedom**2), 0.05, 1e3) ** _GAIN
            unrest = np.maximum(self._unrest * factor, _LEAST_UNREST / best)
            calmed = np.where(seen, np.minimum(evidence / expected / _STILL, 1.0), 1.0)
        self._unrest, self._motion = np.where(seen, unrest, self._unrest), self._motion * calmed
        self.restless = bool((freedom > 0.5).any())

    def state(self) -> Floats:
        return np.array([self._unrest, self._slope, self._last, self._motion, self.trend])

    def restore(self, state: Any) -> None:
        self._unrest, self._slope, self._last, self._motion, self.trend = state


def _plans(runs: dict[int, list[int]]) -> list[tuple[int, ...]]:
    """List the sets of sensors whose stray samples might all be right."""
    longer = [i for i, run in runs.items() if len(run) > 1]
    return sorted({tuple(runs), tuple(longer), *((i,) for i in longer[:4])} - {()})


def _outcome(system: System, newest: Floats, jumps: dict[int, float]) -> Floats:
    """Return the newest node's step if these jumps were made. `newest` is a sweep's triangle."""
    n = len(system.scale)
    taken = newest[:, n + 1 :][:, list(jumps)] @ list(jumps.values())
    return invert(newest, system.scale) @ (newest[:, n] - taken)


def _run_cost(length: int, outlier_rate: float) -> float:
    costs = _RUN_COSTS_OF_MANY if outlier_rate > _MANY else _RUN_COSTS
    return costs.get(length, _EACH_OF_A_RUN * length)


def _greedy(innovations: Floats) -> tuple[float, dict[int, float]]:
    """Choose jumps while one is worth its cost. Returns the total cost and each jump's size."""
    rest = innovations
    chosen: list[int] = []
    whole = np.einsum("ij,ij->j", rest, rest)[1:]
    while len(chosen) < _MOST_JUMPS and rest[:, 0] @ rest[:, 0] > _JUMP:
        information = np.einsum("ij,ij->j", rest, rest)[1:]
        new = information > 1e-12 * whole
        gain = (rest[:, 0] @ rest[:, 1:]) ** 2 / np.where(new, information, math.inf)
        best = int(gain.argmax())
        if not gain[best] > _JUMP:
            break
        chosen.append(best)
        direction = rest[:, 1 + best] / math.sqrt(information[best])
        rest = rest - np.outer(direction, direction @ rest)
    cost = float(rest[:, 0] @ rest[:, 0]) + _JUMP * len(chosen)
    if not chosen:
        return cost, {}
    norms = np.sqrt(whole[chosen])
    sizes = np.linalg.lstsq(innovations[:, 1:][:, chosen] / norms, innovations[:, 0], rcond=None)[0]
    return cost, dict(zip(chosen, (sizes / norms).tolist(), strict=True))

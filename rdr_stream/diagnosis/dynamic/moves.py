"""How far a dynamic plant's inputs may move from scan to scan.

Each input is a random walk. Its variance, the *unrest*, is next to nothing while the input holds
still, so that the whole window averages it, and follows the likelihood's gradient when it does not.
A step is one link with a variance of its own. Unmeasured inputs are followed in the same way, by
what they do to the measured variables.
"""

import math
from typing import Any

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.estimation.dynamic.appraisal import Appraisal, probe_jumps, untethered
from rdr_stream.estimation.dynamic.problem import Problem, blank_probes, sweep
from rdr_stream.estimation.dynamic.window import MovingWindow

# What each explanation costs, in units of chi-squared. One stray sample is an outlier; two that
# agree are a step, unless the sensor has lately had outliers; three are a move if one can fit them.
_JUMP = 16.0
_ONE_OUTLIER, _TWO_OUTLIERS, _TWO_OF_MANY, _EACH_OF_A_RUN = 12.0, 24.0, 15.0, 20.0
_MANY = 0.025
_MOST_JUMPS = 200
_AGES = np.array([0, 1, 2, 3, 4, 5, 7, 10, 14, 20, 28, 40, 56, 80, 112, 160])
"""The links at which a jump is looked for, counted back from the newest."""
_CALM, _GAIN, _LEAST_UNREST = 1.5, 0.7, 0.01
_SELDOM = 3
"""An input with fewer samples than this in a window cannot wait for a second to confirm a step."""


class InputFollower:
    def __init__(self, window: MovingWindow, inputs: Ints, horizon: int) -> None:
        self._window, self._horizon, self._count = window, horizon, len(inputs)
        place = {variable: i for i, variable in enumerate(inputs.tolist())}
        self._inputs = inputs
        self.input_of = np.array([place.get(v, -1) for v in window.variables.tolist()], np.int64)
        """The input that each sensor measures, or -1."""
        self._unrest = np.zeros(len(inputs))
        self.restless = False

    def variances(self) -> Floats:
        """Return the variance of each input's change over the link that ends at each node."""
        window = self._window
        variance = window.jump.copy()
        variance[1:] += (window.spans() / window.pace)[:, None] * self._unrest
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
        self, problem: Problem, appraisal: Appraisal, stray: Bools, outlier_rates: Floats
    ) -> bool:
        """Free the links at which inputs have jumped, and return whether there were any.

        `stray` tells the samples that the fit rejected, and that `appraisal` has left out.
        """
        links = self.links()
        if not appraisal.jumps[:, 1:].size:
            return False
        cost, jumps = _greedy(appraisal.jumps)
        runs = self._runs(stray) if stray.any() else {}
        if sum(map(len, runs.values())) > 1:
            costs = {i: _run_cost(len(run), outlier_rates[i]) for i, run in runs.items()}
            cost += sum(costs.values())
            longer = [i for i, run in runs.items() if len(run) > 1]
            plans = {tuple(runs), tuple(longer), *((i,) for i in longer[:4])} - {()}
            for admitted in sorted(plans):
                weight = problem.trust * ~stray
                weight[[a for i in admitted for a in runs[i]]] = 1.0
                probes = blank_probes(problem.system, self._count * len(links))
                probe_jumps(probes.walkers, self._count, links)
                rival, found = _greedy(sweep(untethered(problem.system), weight, probes)[0])
                rival += sum(each for i, each in costs.items() if i not in admitted)
                if found and rival < cost:
                    cost, jumps = rival, found
        for probe, size in jumps.items():
            self._window.jump[links[probe // self._count], probe % self._count] += size**2
        if jumps:
            # A second jump so soon after the first is a plant on the move.
            recent = np.sort(self._window.jump[-4:], axis=0)
            self._unrest = np.maximum(self._unrest, recent[-2])
        return bool(jumps)

    def _runs(self, stray: Bools) -> dict[int, list[int]]:
        """Return each sensor's newest samples, as far back as all of them are stray."""
        sensor, runs = self._window.sensor, {}
        for i in np.unique(sensor[stray]).tolist():
            own = np.flatnonzero(sensor == i)[::-1]
            length = len(own) if stray[own].all() else int(stray[own].argmin())
            if length:
                runs[i] = own[:length].tolist()
        return runs

    def adapt(self, appraisal: Appraisal) -> None:
        """Move each unrest towards the value that makes the window likeliest (MacKay's update)."""
        data, probes = appraisal.jumps[:, 0], appraisal.jumps[:, 1:]
        if not probes.size:
            return
        evidence = ((data @ probes) ** 2).reshape(-1, self._count).sum(axis=0)
        information = np.einsum("ij,ij->j", probes, probes).reshape(-1, self._count)
        expected, best = information.sum(axis=0), information.max(axis=0)
        seen = best > 1e-60
        with np.errstate(all="ignore"):
            factor = np.clip(evidence / expected / _CALM, 0.05, 1e3) ** _GAIN
            unrest = np.maximum(self._unrest * factor, _LEAST_UNREST / best)
        self._unrest = np.where(seen, unrest, self._unrest)
        self.restless = bool((self._unrest * best > 0.6).any())

    def state(self) -> Floats:
        return self._unrest

    def restore(self, state: Any) -> None:
        self._unrest = state


def _run_cost(length: int, outlier_rate: float) -> float:
    if length == 2:
        return _TWO_OF_MANY if outlier_rate > _MANY else _TWO_OUTLIERS
    return _ONE_OUTLIER if length == 1 else _EACH_OF_A_RUN * length


def _greedy(innovations: Floats) -> tuple[float, dict[int, float]]:
    """Choose jumps while one is worth its cost. Returns the total cost and each jump's size."""
    rest, chosen = innovations, []
    whole = np.einsum("ij,ij->j", rest, rest)[1:]
    while len(chosen) < _MOST_JUMPS and rest[:, 0] @ rest[:, 0] > _JUMP:
        information = np.einsum("ij,ij->j", rest, rest)[1:]
        new = information > 1e-12 * whole + 1e-60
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

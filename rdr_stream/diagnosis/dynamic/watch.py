"""Diagnosis of a dynamic plant, as the estimator sees it: a frame to fit in, and the findings."""

import math
from typing import Any

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.diagnosis.dynamic.bank import Bank
from rdr_stream.diagnosis.dynamic.faults import Case, Cases
from rdr_stream.diagnosis.dynamic.memory import LAG, SPAN, Memory
from rdr_stream.diagnosis.dynamic.moves import HELD, InputFollower
from rdr_stream.diagnosis.dynamic.repeats import FrozenWatch
from rdr_stream.diagnosis.dynamic.sieve import Sieve
from rdr_stream.diagnosis.finding import Finding
from rdr_stream.estimation.dynamic.collocation import Collocation
from rdr_stream.estimation.dynamic.frame import Frame
from rdr_stream.estimation.dynamic.problem import Problem, sweep_many
from rdr_stream.estimation.dynamic.sweep import System
from rdr_stream.estimation.dynamic.window import MovingWindow
from rdr_stream.plant.model import Plant

_LOOSE = 3.0
"""In sigmas: how far the memory lets a measured input move between two of its samples."""
_RELEARNT = 0.95
"""A capacity whose last estimate was below this share of the new one is still being found."""
_PRESSED = 1e-3
"""A constant is at its bound when it is within this share of its own size."""
_CREEP = 0.003
"""How far an offset may move in a scan, as a share of its first size or of ten sigmas."""


class Watch:
    def __init__(self, plant: Plant, model: Collocation, window: MovingWindow) -> None:
        self._plant, self._model, self._window = plant, model, window
        self._sensors = sensors = len(plant.sensors)
        assert plant.dynamics is not None
        places = [node.name for node in plant.nodes] + list(plant.dynamics.names)
        self._leak_names = [places[leak] for leak in model.leaks]
        self.follower = InputFollower(plant, model, window)
        self.sieve, self._frozen = Sieve(sensors), FrozenWatch(plant)
        self._memory = Memory(window.nodes[0])
        self.bank = Bank(sensors, len(model.leaks), len(model.inputs), model.width)
        self._cases = Cases(window, self._memory, self.bank, self._frozen)
        self._cause_columns = np.r_[window.variables, model.leak_columns, model.inputs]
        self._scale, self._sigma = np.ones(model.width), window.sigma_at_newest()
        self._laid_out: list[int] | None = None

    def frame(self, live: Bools) -> Frame:
        window, memory, inputs = self._window, self._memory, len(self._model.inputs)
        if self._laid_out != memory.offsets:
            self._lay_out()
        self._used = live.copy()
        self._used[list(self._cases.stuck)] = False
        spans, moving = np.concatenate(([0.0], window.spans())), self.follower.variances()
        trend = np.zeros((len(spans), len(self._keep)))
        trend[:, :inputs] = spans[:, None] * self.follower.trend
        moved = moving + trend[:, :inputs] ** 2
        # The memory's walk. The window keeps to it on links that lie before the horizon.
        self._loose = np.zeros((len(spans), len(self._keep)))
        self._loose[1:, :inputs] = np.sqrt(moved[1:] + spans[1:, None] * self._freedom())
        self._loose[window.broken, :inputs] = math.inf
        lever = np.ones(self._loose.shape)
        if memory.offsets:
            offsets = np.s_[:, len(self._keep) - len(memory.scale) :: 2]
            self._loose[offsets] = (
                np.sqrt(spans / window.pace)[:, None] * _CREEP * memory.scale[::2]
            )
            lever[offsets] = spans[:, None]
        wander = self._loose.copy()
        held = max(2, len(spans) - self._plant.horizon + 1)
        wander[held:, :inputs] = np.where(
            window.broken[held:, None], math.inf, moving[held:] ** 0.5
        )
        return Frame(
            memory.triangles[0], memory.centres[0], self._walkers, self._keep, lever, trend,
            wander, self._columns, self._used, memory.scale, blur=np.sqrt(moved[1:] / 2),
        )  # fmt: skip

    def _freedom(self) -> Floats:
        """Return each input's variance a second, which is infinite if nothing measures it."""
        window, input_of = self._window, self.follower.input_of
        freedom = np.full(len(self._model.inputs) + 1, math.inf)
        rate = (_LOOSE * self._sigma) ** 2 / np.fmax(window.intervals, window.pace)
        np.minimum.at(freedom, input_of[self._used], rate[self._used])
        return freedom[:-1]

    def _lay_out(self) -> None:
        """List the walkers: inputs, leaks (zero or their offset), constants, offsets, slopes."""
        model, memory = self._model, self._memory
        carried = np.full(self.bank.faults, -1)
        carried[memory.offsets] = extra = memory.width + 2 * np.arange(len(memory.offsets))
        walkers: list[tuple[Any, Any, int]] = [(j, -1, 1) for j in model.inputs]
        walkers += [(j, carried[self._sensors + i], 0) for i, j in enumerate(model.leak_columns)]
        walkers += [(j, -1, 1) for j in model.constants]
        walkers += [walker for j in extra for walker in ((j, j + 1, 1), (j + 1, -1, 1))]
        table = np.array(walkers, np.int64).reshape(-1, 3)
        self._walkers, self._keep = table[:, :2].copy(), table[:, 2].astype(float)
        self._columns = np.column_stack((self._window.variables, carried[: self._sensors]))
        self._laid_out = list(memory.offsets)

    def enter(self, sensors: Ints, times: Floats, values: Floats) -> None:
        """Take the scan that has just joined the window."""
        self._sigma, self._cases.pending = self._window.sigma_at_newest(), []
        self.follower.believe_seldom_reports(sensors, values, self._sigma[sensors])
        found = self._frozen.take(sensors, times, values, self._sigma)
        self._cases.watch_repeats(found, self._scale, self._sizes())

    def _sizes(self) -> Floats:
        return np.concatenate((self._sigma, self._scale[self._cause_columns[self._sensors :]]))

    def drop_oldest(self) -> None:
        self._window.drop_oldest(1)
        self._memory.drop_oldest(1)

    def remember(self, problem: Problem) -> bool:
        """Bring the memory up to date from a fit. Returns whether that now needs redoing."""
        system, memory = problem.system, self._memory
        self._scale, behind = system.scale[: memory.width], len(system.nodes) - 1 - LAG
        if memory.head >= behind:
            return False
        weight = problem.trust.copy()
        for k in range(memory.head + 1, behind + 1):
            own = slice(system.start[k], system.start[k + 1])
            sensor = system.sensor[own]
            self._cases.readings.take(self._window.time[k], sensor, system.value[own])
            self.sieve.sift(sensor, problem.residual[own], weight[own])
            self._filter(system, weight, k)
        changed = self._cases.review(self._scale, self._sizes(), self.sieve.lasting)
        if changed:
            self.sieve.forget()
        return changed

    def _filter(self, system: System, weight: Floats, k: int) -> Floats:
        """Take node k into the memory and the bank, and return the innovations."""
        window, memory, n = self._window, self._memory, len(system.scale)
        span = window.pace if window.broken[k] else window.time[k] - window.time[k - 1]
        lost = -math.expm1(
            -span / max(SPAN * window.pace, 20 * np.nanmax(window.intervals, initial=0))
        )
        if window.broken[k]:
            self.bank.reset(n)
        kept = self._still_believed(system.nodes[k])
        prior = kept * memory.triangles[-1]
        self.bank.signatures = kept * self.bank.signatures
        prior[:, -1] -= prior[:, :-1] @ (system.nodes[k - 1] - memory.centres[-1])
        tether = np.zeros((2, n))
        tether[0], tether[1, memory.width :] = system.nodes[k], math.sqrt(lost) / memory.reach
        pair = slice(k - 1, k + 1)
        link = system._replace(
            nodes=system.nodes[pair], prior=prior, links=self._link(system, k), tether=tether,
            lever=system.lever[pair], wander=self._loose[pair], start=system.start[k - 1 : k + 2],
            trend=np.zeros(self._loose[pair].shape),
        )  # fmt: skip
        sensor = system.sensor[system.start[k] : system.start[k + 1]]
        probes = self.bank.probes(window.time[k] - span, window.time[k], sensor, len(self._keep))
        innovations, _, newest = sweep_many(link, weight, probes)
        newest *= math.sqrt(1 - lost)
        memory.add(system.nodes[k], newest[:, : n + 1])
        self.bank.take(innovations, newest[:, n + 1 :])
        return innovations

    def _link(self, system: System, k: int) -> Floats:
        """Return the link that ends at node k. The memory knows no bounds, so a constant that the
        data press against one is taken as given: it would otherwise go on to explain a fault."""
        link, constants = system.links[k - 1 : k], self._model.constants
        if not len(constants):
            return link
        value = system.nodes[k]
        room = np.minimum(value - system.lower, system.upper - value)[constants]
        pressed = constants[room < _PRESSED * np.abs(value[constants])]
        return link * np.append(~np.isin(self._model.origin, pressed), True)

    def _still_believed(self, node: Floats) -> float:
        """Return the share of the memory to keep. While a capacity was thought too small, the
        noise of its state seemed small too, and what was learnt is that much too precise."""
        capacities = self._model.capacities
        if not len(capacities):
            return 1.0
        before, now = np.abs(self._memory.centres[-1][capacities]), np.abs(node[capacities])
        ratio = float((before / (now + 1e-300)).min())
        return max(ratio, 0.1) if ratio < _RELEARNT else 1.0

    def rehearse(self, problem: Problem, scans: int) -> tuple[Floats, Floats]:
        """Repeat a fit's newest link until the memory has settled, and then for `scans` more.

        Returns the memory's triangle, and what a unit step of each fault would have added to the
        innovations of those scans.
        """
        system, bank, marks = problem.system, self.bank, []
        # A reading's own step must not count, for a true step of the input would look the same.
        self._loose[:, : len(self._model.inputs)] *= 1e3
        for scan in range(-3 * scans, scans):
            if scan == 0:
                bank.reset(len(system.scale))
            marks.append(self._filter(system, problem.trust, len(system.nodes) - 1)[:, 1:])
            self._memory.drop_oldest(1)
        by_slot = np.vstack(marks[-scans:]).reshape(-1, *bank.sums.shape[1:])
        return self._memory.triangles[0], by_slot[:, bank.age.argmax(), : bank.faults]

    def doubt(self) -> Floats:
        """Return what to add to each variable's sigma, so that its interval holds a rival answer.

        A suspected fault may prove real. And when an inventory's only sensor jumps, nothing says
        on which side of the jump it was right: it may as well have been recalibrated.
        """
        doubt, variables = self.follower.doubt.copy(), self._window.variables
        if self._cases.pending:
            root = self._memory.belief(self._scale)[1][: len(doubt)]
            for suspect in self._cases.pending:
                error = suspect.size * root @ self.bank.signatures[:, suspect.slot, suspect.cause]
                doubt = np.maximum(doubt, np.abs(error) / HELD)
        for case in self._cases.open:
            if (first := case.causes[0]) < self._sensors:
                variable = variables[first]
                alone = (self._used & (variables == variable)).sum() == 1
                if alone and variable in self._model.inventories:
                    doubt[variable] = max(doubt[variable], abs(case.size) / HELD)
        return doubt

    def findings(self, errors: Floats) -> list[Finding]:
        """`errors` is each sensor's newest sample less its variable's estimate, or NaN."""
        found = [
            Finding("frozen", [i], errors.item(i), since) for i, since in self._cases.stuck.items()
        ]
        leaks, sensors = self._model.leaks, self._sensors
        for case in self._cases.open:
            if case.shown:
                causes = [c if c < sensors else sensors + leaks[c - sensors] for c in case.causes]
                finding = Finding("drift" if case.drifts else "bias", causes, case.size, case.since)
                if causes[0] >= sensors:
                    finding.kind = "leak"
                found.append(finding)
        return found

    def restart(self, start: Floats, afresh: bool) -> None:
        """Forget the trajectory. Unless `afresh`, keep the constants and the faults."""
        constants, faults = self._model.constants.tolist(), range(self.bank.faults)
        columns, causes = ({} if afresh else {j: j for j in kept} for kept in (constants, faults))
        self._reseed(self.state(), columns, start, causes)
        if afresh:
            self.follower.restore(np.zeros(self.follower.state().shape))

    def state(self) -> dict[str, Any]:
        return {
            "sensors": self._sensors,
            "leaks": self._leak_names,
            "scale": self._scale,
            "unrest": self.follower.state(),
            "sieve": self.sieve.state(),
            "frozen": self._frozen.state(),
            "stuck": self._cases.stuck,
            "memory": self._memory.state(),
            "bank": self.bank.state(),
            "readings": self._cases.readings.state(),
            "cases": [case.state() for case in self._cases.open],
            "waited": self._cases.waited,
        }

    def restore(
        self, state: dict[str, Any], moved: dict[int, int], columns: dict[int, int] | None
    ) -> None:
        """`columns` gives the present place of each stored variable, or is None if the plant is
        the same. The window has been restored."""
        self.sieve.restore(state["sieve"], moved)
        self._frozen.restore(state["frozen"], moved)
        self._cases.readings.restore(state["readings"], moved)
        self._cases.stuck = {
            moved[old]: since for old, since in state["stuck"].items() if old in moved
        }
        if columns is None:
            self._scale, self._cases.waited = state["scale"], state["waited"]
            self.follower.restore(state["unrest"])
            self._memory.restore(state["memory"])
            self.bank.restore(state["bank"])
            self._cases.open = [Case(**case) for case in state["cases"]]
            return
        for old, new in columns.items():
            self._scale[new] = state["scale"][old]
        places = {name: self._sensors + i for i, name in enumerate(self._leak_names)}
        stored = enumerate(state["leaks"], state["sensors"])
        causes = moved | {old: places[name] for old, name in stored if name in places}
        constants = {old: new for old, new in columns.items() if new in self._model.constants}
        self._reseed(state, constants, self._window.nodes[0], causes)

    def _reseed(
        self, state: dict[str, Any], columns: dict[int, int], start: Floats,
        causes: dict[int, int],
    ) -> None:  # fmt: skip
        """Start the memory again from what a stored one knew of these columns and of the faults."""
        window, memory, width = self._window, self._memory, self._model.width
        old = Memory(state["scale"])
        old.restore(state["memory"])
        cases = [_renumbered(Case(**case), causes) for case in state["cases"]]
        self._cases.open = [case for case in cases if case]
        carried = {cause for case in self._cases.open for cause in case.ratios}
        memory.restore(Memory(start[:width]).state())
        for i, cause in enumerate(old.offsets):
            if causes.get(cause) in carried:
                memory.carry(causes[cause], old.scale[2 * i], window.pace)
                memory.reach[-2:] = old.reach[2 * i : 2 * i + 2]
                before, now = old.column(cause), memory.column(causes[cause])
                columns = columns | {before: now, before + 1: now + 1}
        if columns:
            mean, root = old.belief(state["scale"])
            known = list(columns)
            memory.seed(list(columns.values()), mean[known], root[known], self._scale)
        offsets = np.tile(memory.centres[0][width:], (len(window.nodes), 1))
        window.nodes = np.hstack((window.nodes[:, :width], offsets))
        self.bank.reset(window.nodes.shape[1])


def _renumbered(case: Case, causes: dict[int, int]) -> Case | None:
    if case.causes[0] not in causes:
        return None
    case.causes = [causes[old] for old in case.causes if old in causes]
    case.ratios = {causes[old]: ratio for old, ratio in case.ratios.items() if old in causes}
    case.others = {causes[old]: size for old, size in case.others.items() if old in causes}
    return case

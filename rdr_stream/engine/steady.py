"""The estimator of a steady-state plant: diagnosis and Step 1, the solver, and the estimates.

One compiled loop takes a whole block. It hands back to Python only what it cannot do itself:
curved balances, and more room.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints, Records, copy_rows, records
from rdr_stream.diagnosis import rounds
from rdr_stream.diagnosis.limits import LASTING
from rdr_stream.diagnosis.verdicts import VERDICT, give_verdicts
from rdr_stream.diagnosis.watch import Watch
from rdr_stream.engine import steady_columns as columns
from rdr_stream.engine import steady_state
from rdr_stream.engine.estimator import Estimates, Habits, Scans, blank_estimates
from rdr_stream.engine.steady_columns import Columns
from rdr_stream.estimation.cutoff import derive_cutoff
from rdr_stream.estimation.horizons import Horizons, take_plainly
from rdr_stream.estimation.nonlinear.lookahead import Lookahead
from rdr_stream.estimation.sparse.factor import run
from rdr_stream.estimation.steady import SOLVED, Problem, SteadySolver, solve_linear
from rdr_stream.jit import entry, kernel
from rdr_stream.plant.envelopes import find_envelopes
from rdr_stream.plant.model import Plant

# Where the loop is within a scan. It returns the stage at which it needs help, or _DONE.
_BEGIN, _ADMIT, _DIAGNOSE, _SOLVE, _WRITE, _DONE = range(6)


class SteadyEstimator:
    def __init__(self, plant: Plant) -> None:
        self._plant, self._solver = plant, SteadySolver(plant)
        self._horizons, problem = Horizons(plant), self._solver.problem
        self._seen = np.zeros(len(plant.sensors), np.int64)
        self._loop = records(
            1, scan=0, sample=0, taken=0, stage=_BEGIN, rows=0, warm=False, outcome=SOLVED,
            curved=not plant.balances.linear, totals=bool(plant.periods),
            cutoff=plant.cutoff or derive_cutoff(plant), efficiency=problem.efficiency[0],
        )  # fmt: skip
        self._traced = np.array(plant.traced, np.int64)
        self._factors = list(self._solver.factors)
        self._kernel: Callable[..., int] | None = None
        self._watch: Watch | None = None
        self._nodes = [node.name for node in plant.nodes]
        self._lookahead: Lookahead | None = None
        self._verdicts = VERDICT.repeat(len(plant.sensors) * plant.diagnosis)
        self._judged = False
        """Whether a scan has brought the verdicts up to date."""
        self._own = Watch.blank(), self._verdicts, np.zeros(0, bool)
        if plant.diagnosis:
            if not plant.balances.linear:
                self._lookahead = Lookahead(plant, self._solver.testable)
            line = self._lookahead.line if self._lookahead else self._solver.testable
            self._watch = w = Watch(plant, line, self._horizons)
            self._factors += [w.tests.factor, w.spare.factor]
            problem.efficiency[0] = 1.0  # The verdicts allow for it.
            self._own = w, self._verdicts, find_envelopes(plant)

    def estimate(self, scans: Scans) -> Estimates:
        found = blank_estimates(scans, len(self._plant.variables), len(self._traced))
        out, loop = columns.columns_of(found, self._traced), self._loop[0]
        scans = columns.checked(scans)
        loop["scan"] = loop["rows"] = 0
        while (stage := self._go_on(scans, out)) != _DONE:
            if stage == _DIAGNOSE:
                self._choose_line()
            elif stage == _WRITE:
                out = out._replace(faults=np.resize(out.faults, 2 * len(out.faults) + 64))
            else:
                curved, solver = loop["curved"], self._solver
                failure = solver.solve_curved() if curved else solver.reason(loop["outcome"])
                if failure:
                    found.failures[int(loop["scan"])] = failure
                loop["stage"], loop["outcome"] = _WRITE, 0 if failure else SOLVED
        self._judged |= len(scans.time) > 0
        return columns.with_faults(found, out.faults[: loop["rows"]])

    def carry(self, labs: Ints, shifts: Floats, variances: Floats) -> None:
        """Say how far these sensors' variables have moved since they were sampled."""
        assert self._watch
        samples = self._watch.samples
        samples["carried"][labs], samples["faded"][labs] = shifts, variances

    def _go_on(self, scans: Scans, out: Columns) -> int:
        problem, plain = self._solver.problem, self._horizons.plain
        arguments = self._loop, problem, scans, out, self._seen, self._own, plain
        self._kernel = self._kernel or entry(_either, *arguments)
        return run(self._factors, self._kernel, *arguments)

    def _choose_line(self) -> None:
        assert self._watch and self._lookahead
        w = self._watch
        whole = np.maximum(w.samples["sigma"] ** 2, w.weights)
        self._lookahead.choose(w.values, whole, w.open_nodes)

    def habits(self) -> Habits | None:
        if not self._watch:
            return None
        w = self._watch
        if not self._judged:
            give_verdicts(w, self._verdicts, 1.0)
        noise, verdicts = w.samples["noise"], self._verdicts
        lag = np.where(np.isnan(w.specs["lag"]), w.meters["delay"], w.specs["lag"])
        rest = (verdicts[name] for name in ("correction", "offset_sigma", "widening"))
        return Habits._make(np.where(noise > 0, x, np.nan) for x in (np.sqrt(noise), lag, *rest))

    def state(self) -> dict[str, Any]:
        return {
            "solver": self._solver.state(),
            "horizons": self._horizons.state(),
            "seen": self._seen,
            "warm": self._loop["warm"].item(),
            "diagnosis": steady_state.state(self._watch, self._nodes) if self._watch else {},
        }

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        self._solver.restore(state["solver"])
        self._horizons.restore(state["horizons"], moved)
        copy_rows(state["seen"], self._seen, moved)
        self._loop["warm"], self._judged = state["warm"], False
        if self._watch:
            steady_state.restore(self._watch, self._nodes, state["diagnosis"], moved)


@kernel
def _either(
    loops: Records, problem: Problem, scans: Scans, out: Columns, seen: Ints,
    own: tuple[Watch, Records, Bools], plain: tuple[Floats, Ints, Ints, Floats],
) -> int:  # fmt: skip
    """An audit runs both loops. Behind one entry, their solver is compiled and loaded once."""
    if len(own[1]):
        return _diagnosed(loops, problem, scans, out, seen, own)
    return _plain(loops, problem, scans, out, seen, plain)


@kernel
def _diagnosed(
    loops: Records, problem: Problem, scans: Scans, out: Columns, seen: Ints,
    own: tuple[Watch, Records, Bools],
) -> int:  # fmt: skip
    (w, verdicts, envelopes), loop = own, loops[0]
    while loop.scan < len(scans.time):
        s, end = loop.scan, scans.start[loop.scan + 1]
        if loop.stage == _BEGIN:
            _begin(loop, scans, w.counts, w.capacity, seen)
            for i in range(len(seen)):
                if scans.resumed[s, i]:  # After an outage, its offset may have moved.
                    w.meters[i].samples = min(w.meters[i].samples, LASTING + 1)
                    w.spikes[i].run, w.samples[i].aside = 0, False
            for node in range(len(envelopes)):
                w.suspended[node] = envelopes[node] or scans.suspended[s, node]
        while loop.stage < _SOLVE:
            at = loop.sample
            if loop.stage == _ADMIT:
                sensors, times, values = (
                    scans.sensors[at:end],
                    scans.times[at:end],
                    scans.values[at:end],
                )
                loop.taken = rounds.admit(
                    w, sensors, times, values, scans.blur[at:end], scans.live[s]
                )
                loop.stage = _DIAGNOSE
                if loop.curved:
                    return _DIAGNOSE
            rounds.diagnose(w, loop.curved)
            columns.write_deviations(w, scans.sensors[at : at + loop.taken], out.residuals[at:])
            loop.sample = at + loop.taken
            loop.stage = _ADMIT if loop.sample < end else _SOLVE
        if loop.stage == _SOLVE:
            out.steady[s] = give_verdicts(w, verdicts, loop.efficiency)
            columns.pose(w, verdicts, problem)
            if not _solve(loop, problem):
                return _SOLVE
        if not columns.write_faults(w, loop, out.faults):
            return _WRITE
        columns.write_solution(problem, loop, out)
        if len(out.traced):
            columns.write_traced(problem, s, out)
        columns.write_verdicts(w, verdicts, problem, loop, scans, out)
        if loop.outcome == SOLVED:
            out.statistic[s] = columns.statistic_as_stated(w, verdicts, problem)
            if loop.totals:
                columns.find_standing(w, verdicts, problem, out.standing[s])
            if columns.has_close_calls(verdicts):
                sigmas, covariance = out.sigmas[s], out.covariance[s]
                columns.cover_doubts(w, verdicts, problem.squares, sigmas, covariance, out.traced)
        loop.scan, loop.stage = s + 1, _BEGIN
    return _DONE


@kernel
def _plain(
    loops: Records, problem: Problem, scans: Scans, out: Columns, seen: Ints,
    own: tuple[Floats, Ints, Ints, Floats],
) -> int:  # fmt: skip
    """The published estimators, and nothing else."""
    counts, capacity, loop = own[1], own[2], loops[0]
    while loop.scan < len(scans.time):
        s, first, end = loop.scan, scans.start[loop.scan], scans.start[loop.scan + 1]
        if loop.stage == _BEGIN:
            _begin(loop, scans, counts, capacity, seen)
            take_plainly(
                own,
                scans.sensors[first:end],
                scans.values[first:end],
                scans.live[s],
                problem.horizons,
            )
            for node in range(scans.suspended.shape[1]):
                problem.horizons.open_nodes[node] = scans.suspended[s, node]
            loop.stage = _SOLVE
        if loop.stage == _SOLVE and not _solve(loop, problem):
            return _SOLVE
        columns.write_solution(problem, loop, out)
        if len(out.traced):
            columns.write_traced(problem, s, out)
        columns.write_plainly(problem, loop, scans, out)
        loop.scan, loop.stage = s + 1, _BEGIN
    return _DONE


@kernel
def _solve(loop: Records, problem: Problem) -> bool:
    """Return False if Python must solve it, or say why it failed."""
    if loop.curved:
        return False
    loop.outcome = solve_linear(problem)
    if loop.outcome == SOLVED:
        loop.stage = _WRITE
    return loop.outcome == SOLVED


@kernel
def _begin(loop: Records, scans: Scans, counts: Ints, capacity: Ints, seen: Ints) -> None:
    """The plant is warm from when every live sensor has had a horizon's worth of samples, until
    a gap in the data empties all the horizons."""
    s, resumed, kept = loop.scan, False, False
    loop.sample, loop.stage = scans.start[s], _ADMIT
    for i in range(len(counts)):
        resumed |= scans.resumed[s, i]
        kept |= scans.live[s, i] and counts[i] > 0 and not scans.resumed[s, i]
        # A lone sample is replaced by the next, and until then it is all that there is.
        if scans.resumed[s, i] and capacity[i] > 1:
            counts[i] = 0
    if resumed and not kept:
        loop.warm = False
        for i in range(len(seen)):
            seen[i] = 0
    if not loop.warm:
        for k in range(scans.start[s], scans.start[s + 1]):
            seen[scans.sensors[k]] += 1
        loop.warm = True
        for i in range(len(seen)):
            loop.warm &= seen[i] >= capacity[i] or not scans.live[s, i]

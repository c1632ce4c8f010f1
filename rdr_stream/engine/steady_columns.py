"""Between a steady plant's solver and the columns of its estimates, a scan at a time.

A kernel that takes `Columns` or `Scans` and calls another counts a reference to each of their
arrays. So those that run at every scan call none.
"""

import math
from typing import NamedTuple

import numpy as np

from rdr_stream.arrays import Bools, Codes, Floats, Ints, Records, records
from rdr_stream.diagnosis.watch import FROZEN, Watch
from rdr_stream.engine.estimator import Estimates, Scans
from rdr_stream.estimation.interface import UNOBSERVABLE
from rdr_stream.estimation.least_squares import LeastSquares, respond, score, weigh
from rdr_stream.estimation.sparse.projection import covary
from rdr_stream.estimation.steady import SOLVED, Problem
from rdr_stream.jit import kernel

_NO_FAULTS = np.asarray(records(0, scan=0, id=0, kind=np.int8(0), cause=0, amount=0.0, since=0.0))
_KINDS = "f8 i8 i8 f8 f8 ? ? ? f8"
_NUDGE = 1e-3


class Columns(NamedTuple):
    """The arrays of `Estimates` that a kernel fills in."""

    values: Floats
    sigmas: Floats
    classes: Codes
    statistic: Floats
    dof: Ints
    locations: Floats
    offsets: Floats
    offset_sigmas: Floats
    widenings: Floats
    residuals: Floats
    outliers: Bools
    warm: Bools
    steady: Codes
    standing: Floats
    covariance: Floats
    effects: Floats
    traced: Ints
    faults: Records


def columns_of(found: Estimates, traced: Ints) -> Columns:
    return Columns._make(
        [*(getattr(found, name) for name in Columns._fields[:-2]), traced, _NO_FAULTS]
    )


def checked(scans: Scans) -> Scans:
    """The loop reads these arrays without checking their types."""
    return Scans._make(map(np.ascontiguousarray, scans, _KINDS.split()))


def with_faults(found: Estimates, rows: Records) -> Estimates:
    if not len(rows):
        return found
    scan, number, kind, cause, size, since = (rows[name].copy() for name in rows.dtype.names)
    return found._replace(
        fault_scan=scan, fault_id=number, fault_kind=kind, fault_cause=cause, fault_size=size,
        fault_since=since,
    )  # fmt: skip


@kernel
def pose(w: Watch, verdicts: Records, problem: Problem) -> None:
    """Give Step 2 the corrected locations, and the later steps the corrected samples."""
    h, width = problem.horizons, len(w.horizons) // len(verdicts)
    for i in range(len(verdicts)):
        v, track = verdicts[i], w.tracks[i]
        h.weight[i], h.count[i] = 0.0, 0
        if w.samples[i].live:
            location = track.location + w.samples[i].carried - v.correction
            # The samples of a tag that moves are of different values, so its location stands in.
            whole = len(h.samples) > 0 and not (track.best or w.specs[i].lab)
            # As published, a loss's scale is that of a sample in a horizon with this variance. On
            # a scale of the sigma alone, Huber would cut into healthy meters' standing errors.
            worth = 1 if whole else max(min(w.meters[i].samples, w.capacity[i]), 1)
            h.sigma[i] = max(v.sigma, math.sqrt(v.variance * worth))
            h.location[i], h.weight[i] = location, h.sigma[i] ** 2 / v.variance
            if whole:
                h.count[i] = w.counts[i]
                for j in range(w.counts[i]):
                    h.samples[i * width + j] = w.horizons[i * width + j] - v.correction
    for node in range(len(h.open_nodes)):
        cause = len(verdicts) + node
        h.open_nodes[node] = w.suspended[node] or w.faults[cause].first == cause


@kernel
def write_deviations(w: Watch, sensors: Ints, residuals: Floats) -> None:
    """Judge a round's samples by its own estimate, since the plant may move within a scan."""
    for k in range(len(sensors)):
        residuals[k] = w.samples[sensors[k]].deviation / w.samples[sensors[k]].sigma


@kernel
def write_faults(w: Watch, loop: Records, rows: Records) -> bool:
    """Add the faults in force. Return False if there is no room for them."""
    row = loop.rows
    for first in range(len(w.faults)):
        f, cause = w.faults[first], first
        frozen = first < len(w.repeats) and w.repeats[first].frozen
        while cause >= 0 and (frozen or f.first == first):
            if row == len(rows):
                return False
            r = rows[row]
            r.scan, r.id, r.cause, r.kind, r.amount, r.since = (
                loop.scan,
                first,
                cause,
                f.kind,
                f.amount,
                f.since,
            )
            cause, row = w.faults[cause].following, row + 1
            if frozen:
                r.kind, r.amount, r.since, cause = FROZEN, math.nan, w.repeats[first].since, -1
    loop.rows = row
    return True


@kernel
def write_solution(problem: Problem, loop: Records, out: Columns) -> None:
    s, ls = loop.scan, problem.squares
    for v in range(len(problem.sigmas)):
        out.values[s, v], out.classes[s, v] = problem.x[v], problem.classes[v]
        out.sigmas[s, v] = out.standing[s, v] = problem.sigmas[v]
    out.statistic[s] = problem.statistic[0] + problem.strain[0]
    out.dof[s], out.warm[s] = ls.degrees[0] + problem.binding[0], loop.warm


@kernel
def write_traced(problem: Problem, s: int, out: Columns) -> None:
    ls = problem.squares
    for t in range(len(out.traced)):
        covary(ls.factor, out.traced[t], ls.target)
        for other in range(len(out.traced)):
            out.covariance[s, t, other] = ls.factor.x[out.traced[other]]
        for i in range(len(ls.share)):
            column, effect = ls.layout.column[i], 0.0
            if ls.share[i] > 0:
                effect = ls.share[i] * ((column == out.traced[t]) - ls.factor.pull[column])
                effect *= math.sqrt(ls.variance[i])
            out.effects[s, t, i] = effect


@kernel
def write_plainly(problem: Problem, loop: Records, scans: Scans, out: Columns) -> None:
    """A sample is judged by the final estimate. Where there is none, its own location serves."""
    s, h, variable = loop.scan, problem.horizons, problem.squares.layout.variable
    for i in range(len(variable)):
        out.locations[s, i] = h.location[i]
    for k in range(scans.start[s], scans.start[s + 1]):
        i = scans.sensors[k]
        own = loop.outcome != SOLVED or problem.classes[variable[i]] == UNOBSERVABLE
        centre = h.location[i] if own else problem.x[variable[i]]
        out.residuals[k] = (scans.values[k] - centre) / h.sigma[i]
        out.outliers[k] = abs(out.residuals[k]) > loop.cutoff


@kernel
def write_verdicts(
    w: Watch, verdicts: Records, problem: Problem, loop: Records, scans: Scans, out: Columns
) -> None:
    s, solved = loop.scan, loop.outcome == SOLVED
    locations, offsets, offset_sigmas = out.locations, out.offsets, out.offset_sigmas
    widenings, residuals, outliers = out.widenings, out.residuals, out.outliers
    sensors, times = scans.sensors, scans.times
    for i in range(len(verdicts)):
        v = verdicts[i]
        locations[s, i] = w.samples[i].raw if w.repeats[i].frozen else w.tracks[i].location
        offsets[s, i], offset_sigmas[s, i] = v.correction, v.offset_sigma
        widenings[s, i] = v.widening
    for k in range(scans.start[s], scans.start[s + 1]):
        i = sensors[k]
        sample, v, variable = w.samples[i], verdicts[i], w.specs[i].variable
        # A fault that has been named already explains a distance from the estimate.
        own = not solved or problem.classes[variable] == UNOBSERVABLE or w.faults[i].first >= 0
        if times[k] != sample.time:  # It was judged by the estimate of its own round.
            residuals[k] *= not own and sample.sigma / v.sigma
        elif own or not sample.live:
            residuals[k] = (sample.reading - locations[s, i]) / v.sigma
        else:
            reading = sample.reading + sample.carried - v.correction
            residuals[k] = (reading - problem.x[variable]) / v.sigma
        outliers[k] = abs(residuals[k]) > loop.cutoff


@kernel
def statistic_as_stated(w: Watch, verdicts: Records, problem: Problem) -> float:
    """The global test asks whether the meters keep to the plant file, so it takes back what has
    been learned of them. That needs no other factorisation: the residuals are scaled instead."""
    ls, used, stated = problem.squares, 0.0, 0.0
    for i in range(len(verdicts)):
        w.values[i] = problem.centre[i] + verdicts[i].correction - verdicts[i].amount
    statistic = score(ls, w.values)
    for i in range(len(verdicts)):
        if ls.information[i] > 0:
            used += ls.scores[i] ** 2 * ls.variance[i]
            stated += (ls.scores[i] * ls.variance[i]) ** 2 / verdicts[i].stated
    return (statistic * stated / used if used > 0 else statistic) + problem.strain[0]


@kernel
def cover_doubts(
    w: Watch, verdicts: Records, ls: LeastSquares, sigmas: Floats, covariance: Floats, traced: Ints
) -> None:
    """Let the 95% intervals reach to where the values would be, had close calls gone otherwise."""
    for j in range(len(w.sizes)):
        w.sizes[j] = verdicts[j].pending / 1.96 if j < len(verdicts) else 0.0
    respond(ls, w.sizes)
    shift = ls.factor.x
    for v in range(len(sigmas)):
        sigmas[v] = math.hypot(sigmas[v], shift[v])
    for t in range(len(traced)):
        for other in range(len(traced)):
            covariance[t, other] += shift[traced[t]] * shift[traced[other]]


@kernel
def has_close_calls(verdicts: Records) -> bool:
    found = False
    for i in range(len(verdicts)):
        found |= verdicts[i].pending != 0
    return found


@kernel
def find_standing(w: Watch, verdicts: Records, problem: Problem, standing: Floats) -> None:
    """A value's variance is the least that any weights give. So its derivative by the standing
    errors' variances is the part of it that they make up."""
    ls = problem.squares
    for i in range(len(verdicts)):
        w.variances[i] = problem.variance[i] + _NUDGE * verdicts[i].standing * w.samples[i].live
    weigh(ls, w.variances, problem.horizons.open_nodes)
    for v in range(len(standing)):
        added = (ls.uncertainty.variance[v] - problem.sigmas[v] ** 2) / _NUDGE
        standing[v] = min(math.sqrt(max(added, 0.0)), problem.sigmas[v])

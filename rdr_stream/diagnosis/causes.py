"""From a change that some sensor's scores show, to the meter or the node that explains it best."""

import math

import numpy as np

from rdr_stream.arrays import Floats
from rdr_stream.diagnosis import changes, faults
from rdr_stream.diagnosis.frozen import at_rest, is_stuck
from rdr_stream.diagnosis.limits import DECISIVE, GATE, LASTING, RECENT, smallest_fault
from rdr_stream.diagnosis.meters import sigma_of, standing_share, trusted
from rdr_stream.diagnosis.motion import NEWEST
from rdr_stream.diagnosis.sifting import start_afresh
from rdr_stream.diagnosis.watch import Watch
from rdr_stream.estimation.least_squares import LeastSquares, respond, weigh
from rdr_stream.estimation.sparse.factor import clear
from rdr_stream.jit import kernel

_ALIKE = 0.99
"""The squared correlation above which the balances cannot tell two causes apart."""
_LEAK, _BROKEN = 30.0, 100.0
"""A bias twice as large is four times rarer. A leak is as likely as one of the first so many
sigmas, and past the second a meter is broken and may read anything."""
_SETTLED = 2 * RECENT
"""The samples until a meter's wander is known. Until then, its whole standing error may wander."""
_RISEN = 2.0**2
"""Noise that has just doubled is taken for what it is now. A few samples cannot show less."""
_SEARCHES = 8


@kernel
def signature(ls: LeastSquares, cause: int, scratch: Floats) -> Floats:
    """Return every cause's score for a unit of this one."""
    clear(scratch)
    scratch[cause] = 1.0
    respond(ls, scratch)
    return ls.scores.copy()


@kernel
def name_changes(w: Watch) -> None:
    """Look into the strongest changes, and open a fault for each that holds up."""
    for _ in range(_SEARCHES):
        strongest, sensor, count = 0.0, 0, 0
        for i in range(len(w.samples)):
            if w.samples[i].live and w.meters[i].samples > LASTING and w.faults[i].first != i:
                test, since = changes.find_change(w.histories[i], w.plant[0].change_limit)
                if test > strongest:
                    strongest, sensor, count = test, i, since
        if not count:
            return
        _look_into(w, sensor, count)


@kernel
def _look_into(w: Watch, sensor: int, count: int) -> None:
    ls, n, trigger = w.tests, len(w.samples), w.histories[sensor]
    weigh(ls, w.weights, w.open_nodes)
    count = changes.since_leap(trigger, count, 3 * GATE * w.samples[sensor].sigma)
    since, scratch = trigger.times[(trigger.length - count) % RECENT], np.empty(RECENT)
    noise, lasting, rates = np.zeros(n), np.zeros(n), np.zeros(n)
    near = signature(ls, sensor, w.sizes)
    clear(w.sizes)
    for i in range(n):
        s, h = w.samples[i], w.histories[i]
        if ls.information[i] > 0 and near[i] != 0:
            own = changes.samples_since(h, since)
            lasting[i] = w.weights[i] * h.wander + _unsettled(w, i)
            if own >= 3:
                trust = trusted(w.meters[i], s.noise / s.sigma**2)
                w.sizes[i] = changes.shift(
                    h, own, trust * s.sigma, math.sqrt(w.weights[i]), scratch
                )
                learned = w.weights[i] * max(h.power, 1.0)
                redundancy = w.weights[i] * ls.information[i]
                present = min(
                    changes.scatter(h.deviations, h.length, own, scratch) / redundancy,
                    changes.scatter(h.readings, h.length, own, scratch),
                )
                noise[i] = (present if present > _RISEN * learned else learned) / own
                rates[i] = changes.rate(h, own)
                # A young baseline is itself noisy, and began before spikes could be told apart.
                lasting[i] += 2 * trust * w.weights[i] / max(w.meters[i].samples - own, 1)
            else:  # A slow tag may be out of date by any amount.
                w.sizes[i] = s.deviation
                lasting[i] += w.weights[i] + (GATE * s.deviation) ** 2
            if near[i] ** 2 > 0.1 * ls.information[i] * ls.information[sensor]:
                h.rest = max(count // 8, 1)
    respond(ls, w.sizes)
    scores, cause, strongest = ls.scores.copy(), sensor, 0.0
    for j in range(len(scores)):
        related = near[j] ** 2 > 0.05 * ls.information[j] * ls.information[sensor]
        if related and _may_fail(w, j) and scores[j] ** 2 > strongest * ls.information[j]:
            cause, strongest = j, scores[j] ** 2 / ls.information[j]
    column, chance = signature(ls, cause, w.sizes), 0.0
    for i in range(n):
        if column[i] * scores[cause] * rates[i] < 0:  # It may only be trailing the plant.
            s, meter = w.samples[i], w.meters[i]
            real = min(standing_share(meter, s.noise / s.sigma**2), 1.0)
            lasting[i] += real * meter.lag_doubt * rates[i] ** 2
        chance += column[i] ** 2 * (noise[i] + lasting[i])
    if not (strongest > 0 and scores[cause] ** 2 > w.plant[0].change_limit ** 2 * chance):
        return
    spread = (max(trigger.power, 1.0) + count * trigger.wander) / count
    if accuse(w, ls, cause, scores, spread, since, count < RECENT, -math.inf) >= 0:
        w.plant[0].due = True
        for i in range(n):
            if column[i] ** 2 > 1e-3 * ls.information[i] * ls.information[cause]:
                h = w.histories[i]
                w.meters[i].baseline -= changes.unlearn(h, changes.samples_since(h, since))


@kernel
def _unsettled(w: Watch, i: int) -> float:
    """Return the variance by which a healthy meter's offset may differ from its baseline."""
    spec, meter, s = w.specs[i], w.meters[i], w.samples[i]
    sigma = max(s.sigma, sigma_of(spec, meter.reference))
    level = max(abs(s.estimate - spec.zero), abs(meter.reference - spec.zero), sigma)
    # An offset is known at the load at which it was learned, and a new meter's is not known at all.
    share = meter.uncalibrated * ((s.estimate - meter.reference) / level) ** 2
    share += 1.0 if spec.holds else min((_SETTLED / max(meter.samples, 1)) ** 4, 1.0)
    return share * sigma**2 * standing_share(meter, s.noise / s.sigma**2)


@kernel
def _may_fail(w: Watch, cause: int) -> bool:
    return w.faults[cause].first < 0 and (cause < len(w.samples) or w.leaky[cause - len(w.samples)])


@kernel
def accuse(
    w: Watch, ls: LeastSquares, cause: int, scores: Floats, spread: float, since: float,
    patient: bool, least: float,
) -> int:  # fmt: skip
    """Open a fault on this cause or on one like it, and return its first suspect, or else -1.

    `spread` scales the scores' variance. If `patient`, wait while the balances could yet decide.
    The cause's log odds must reach `least`.
    """
    n, information = len(w.samples), ls.information
    column = signature(ls, cause, w.sizes)
    belief, first = np.full(len(scores), -math.inf), cause
    for j in range(len(scores)):
        if column[j] ** 2 > information[j] * information[cause] / 4 and _may_fail(w, j):
            amount = scores[j] / information[j]
            belief[j] = scores[j] * amount / spread / 2 + own_evidence(w, j, amount, since)
    for j in range(len(scores)):
        first = j if belief[j] > belief[first] else first
    if not belief[first] > least:
        return -1
    column, amount = signature(ls, first, w.sizes), scores[first] / information[first]
    certain, allowed, allowed_alike = True, 0.0, 0.0
    for j in range(len(scores)):
        alike = column[j] ** 2 > _ALIKE * information[j] * information[first]
        rival = j != first and belief[j] > belief[first] - DECISIVE
        if patient and not alike and belief[j] > belief[first] - 2 * DECISIVE:
            return -1
        certain &= not (rival and alike)
        if j < n and information[j] > 0:
            s = w.samples[j]
            sigma = s.sigma * math.sqrt(1 + w.meters[j].excess)
            # The amount that would look like a change on this meter that does not matter.
            harmless = smallest_fault(sigma, math.sqrt(s.noise)) * abs(column[j]) / column[first]
            allowed = max(allowed, harmless)
            allowed_alike = max(allowed_alike, harmless if j == first or (rival and alike) else 0.0)
        if not alike:
            belief[j] = -math.inf
    smallest = allowed_alike if first < n else allowed
    if abs(amount) < smallest:
        return -1
    f, last = w.faults[first], first
    h = w.histories[min(first, n - 1)]
    scale = max(h.power, 1.0) + h.wander if first < n else 1.5
    faults.begin(
        f, amount, scale / max(w.tests.information[first], information[first]), smallest, since
    )
    best, total = belief[first], 0.0
    for j in range(len(belief)):
        total += math.exp(belief[j] - best)
    f.first, f.ratio, f.certain, f.likely, belief[first] = first, 1.0, certain, 1 / total, -math.inf
    f.kind = faults.BIAS if first < n else faults.LEAK
    while True:
        j = first
        for k in range(len(belief)):
            j = k if belief[k] > belief[j] else j
        if j == first:
            break
        w.faults[j].first, w.faults[j].ratio = first, column[first] / column[j]
        w.faults[j].likely, belief[j] = math.exp(belief[j] - best) / total, -math.inf
        w.faults[last].following, last = j, j
    if first < n:
        r = w.repeats[first]
        r.frozen |= certain and is_stuck(r, w.specs[first], w.samples[first].sigma, LASTING)
        start_afresh(w, first)
    return first


@kernel
def own_evidence(w: Watch, cause: int, amount: float, since: float) -> float:
    """Return what a cause's own readings and its size add to the log odds that it is the one."""
    if cause >= len(w.samples):
        # One of more than half the flow is rarer than a broken meter, or one in the wrong unit.
        most = 2 * abs(amount) > _largest_flow(w, cause - len(w.samples))
        return -2 * math.log(2 * _BROKEN if most else _LEAK)
    spec, s, track = w.specs[cause], w.samples[cause], w.tracks[cause]
    broken = _BROKEN * max(s.sigma, sigma_of(spec, s.raw - amount))
    # A meter that reads nothing has died, however many sigmas that is, unless it has only just
    # dropped out and by another amount.
    dead = at_rest(spec, s.raw, s.sigma) and not (s.aside and abs(s.jump / amount - 1) > 0.5)
    rarity = 1.0 if dead else max(min(abs(amount), broken) / s.sigma, 1.0)
    spread = s.noise + max(s.noise * track.averaged, track.surprise)
    forecast = w.gains[track.best], track.slope * (track.best > NEWEST), spread
    step = changes.own_step(w.histories[cause], since, amount, *forecast)
    return step - 2 * math.log(rarity)


@kernel
def _largest_flow(w: Watch, node: int) -> float:
    f, largest = w.tests.factor, 0.0
    for i in range(len(w.samples)):
        column = w.tests.layout.column[i]
        for e in range(f.pattern.column_start[column], f.pattern.column_start[column + 1]):
            if f.pattern.row[e] == node:
                largest = max(largest, abs(f.jacobian[e] * w.samples[i].raw))
    return largest if largest else math.inf

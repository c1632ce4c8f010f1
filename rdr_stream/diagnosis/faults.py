"""A fault: from an imbalance that has lasted to the cause that explains it best, and to its end.

No sensor is left out for a bias: its variance grows by the square of the size, which comes to the
same where others can stand in for it, and gives honest intervals where they cannot.
"""

import math

import numpy as np

from rdr_stream.arrays import Records
from rdr_stream.diagnosis import changes, frozen, limits, meters, tags
from rdr_stream.diagnosis.limits import BATCH, DECISIVE, DOUBLE, GATE, LASTING, LIFETIME, RECENT
from rdr_stream.diagnosis.watch import BIAS, DRIFT, LEAK, Watch
from rdr_stream.estimation.least_squares import imbalance, respond, signature, weigh
from rdr_stream.jit import kernel

_RELATED, _ALIKE = 0.05, 0.99
"""The squared correlations from which two causes are rivals, and cannot be told apart."""
_LEAK, _BROKEN = 30.0, 100.0
"""A bias twice as large is four times rarer. A leak is as likely as one of the first so many
sigmas, and past the second a meter is broken and may read anything."""
_SETTLED = 2 * RECENT
"""A meter's whole standing error may wander for so many samples, and a quarter at twice that."""
_DRIFTED, _FEW = 0.25, 11
"""A size drifts if it grows by this share without a step, and steps if most of so many have."""


@kernel
def name_change(w: Watch) -> bool:
    """Look into the strongest change, and open a fault if it holds up. Return if there was any."""
    ls, limit, best, sensor = w.spare, w.plant[0].change_limit, (0.0, 0), 0
    for i in range(len(w.samples)):
        if w.samples[i].live and w.meters[i].samples > LASTING and w.faults[i].first != i:
            found = changes.find_change(w.histories[i], limit)
            best, sensor = (found, i) if found[0] > best[0] else (best, sensor)
    if not best[0]:
        return False
    h, sizes = w.histories[sensor], np.zeros(len(w.sizes))
    since = h.times[(h.length - best[1]) % RECENT]
    for i in range(len(w.samples)):
        checked = w.samples[i].information > 0
        sizes[i], w.variances[i] = _shift(w, i, since) if checked else (0.0, w.weights[i])
    weigh(ls, w.variances, w.open_nodes)
    respond(ls, sizes)
    first = accuse(w, sensor, limit, since, best[1] < RECENT - BATCH)
    cause = sensor if first < 0 else first
    column = signature(ls, cause, w.sizes)
    for i in range(len(w.samples)):
        related = column[i] ** 2 / (ls.information[i] * ls.information[cause])
        if related > _RELATED or i == sensor:
            w.histories[i].rest = max(best[1] // BATCH, 1)
        changes.forget(w.histories[i], since if first >= 0 and related > _RELATED**2 else math.inf)
    return True


@kernel
def _shift(w: Watch, i: int, since: float) -> tuple[float, float]:
    """Return how far a meter has left its baseline since then, and a healthy one's variance."""
    spec, m, s, h, noise = w.specs[i], w.meters[i], w.samples[i], w.histories[i], w.weights[i]
    count, share = changes.samples_since(h, since), meters.standing_share(m, s.noise / s.sigma**2)
    # An offset is known at the load at which it was learned, and a new meter's is not known at all.
    sigma, end = max(s.sigma, meters.sigma_of(spec, m.reference)), h.length
    level = max(abs(s.estimate - spec.zero), abs(m.reference - spec.zero), sigma)
    unknown = 1.0 if spec.holds else min((_SETTLED / max(m.samples, 1)) ** 4, 1.0)
    unknown += (1 + m.gain_doubt) / 2 * ((s.estimate - m.reference) / level) ** 2
    lasting, steps = noise * h.wander + unknown * share * sigma**2, max(count - 1, 3 * LASTING)
    if count < 3:  # Too few to outvote a spike. A slow tag may be out of date by any amount.
        return s.deviation, lasting + noise + (GATE * s.deviation) ** 2
    size = changes.middle(h.deviations, end, count, math.sqrt(noise * (1 + h.wander)), 0.0)
    before = changes.middle(h.readings, max(end - count, end + 3 - RECENT, 3), 3, sigma, 0.0)
    rate = (changes.middle(h.readings, end, 3, sigma, 0.0) - before) / count
    # It may only be trailing the plant. Its noise may have just doubled, and be rising still.
    lasting += (size * rate < 0) * min(share, 1.0) * (m.lag_doubt + m.lag_variance) * rate**2
    now = changes.scatter(h.deviations, end, steps, False) / (noise * s.information)
    now = min(now, changes.scatter(h.readings, end, steps, False))
    return size, lasting + (now if now / 2 > DOUBLE * noise else noise) / count


@kernel
def accuse(w: Watch, first: int, limit: float, since: float, change: bool) -> int:
    """Go from this cause to its likeliest rival, and open a fault if `spare` scores that past the
    limit. Return it, or else -1. For a recent `change`, wait while the balances may yet decide."""
    n, information, scores = len(w.samples), w.spare.information, w.spare.scores.copy()
    odds, near = np.full(len(scores), -math.inf), -1
    while first != near:
        near, column = first, signature(w.spare, first, w.sizes)
        for j in range(len(scores)):
            may_fail = w.faults[j].first < 0 and (j < n or w.leaky[j - n])
            if may_fail and column[j] ** 2 > _RELATED * information[j] * information[near]:
                amount = scores[j] / information[j]
                odds[j] = scores[j] * amount / 2 + _own_evidence(w, j, amount, since)
                first = j if odds[j] > odds[first] else first
    best, amount, total = odds[first], scores[first] / information[first], 0.0
    smallest = limit / math.sqrt(information[first]) / 2  # Once named, it may shrink by half.
    for j in range(len(scores)):
        alike = column[j] ** 2 > _ALIKE * information[j] * information[first]
        if change and not alike and odds[j] > best - limits.PROVEN:
            return -1
        odds[j] = odds[j] - best if alike else -math.inf
        total += math.exp(odds[j])
        if j < n and (odds[j] > -DECISIVE or (first >= n and information[j] > 0)):
            # The amount that would look like a change on this meter that does not matter.
            s, sigma = w.samples[j], w.samples[j].sigma * math.sqrt(1 + w.meters[j].excess)
            harmless = limits.smallest_fault(sigma, s.noise**0.5) * abs(column[j]) / column[first]
            smallest = max(smallest, harmless)
    test = min(scores[first] * amount, 2 * (best + DECISIVE))  # A rare cause needs more.
    if not (abs(amount) > smallest and test > limit**2):
        return -1
    f, w.plant[0].due = w.faults[first], True
    f.kind, f.certain, f.since, f.smallest = BIAS if first < n else LEAK, True, since, smallest
    f.amount, f.estimates[:], f.age, f.usable = amount, amount, LASTING, LASTING
    each = w.tests.information[first] if first >= n else w.samples[first].information
    f.variance = (1 + w.histories[first % n].wander) / max(each, information[first] / RECENT)
    for j in range(len(scores)):
        g, before = w.faults[j], f
        if odds[j] > -math.inf:
            g.first, g.likely, g.ratio = first, math.exp(odds[j]) / total, column[first] / column[j]
        if odds[j] > -math.inf and j != first:
            while before.following >= 0 and w.faults[before.following].likely >= g.likely:
                before = w.faults[before.following]
            g.following, before.following = before.following, j
            f.certain &= odds[j] < -DECISIVE
    if first < n:
        stuck = frozen.is_stuck(w.repeats[first], w.specs[first], w.samples[first].sigma, LASTING)
        w.repeats[first].frozen |= f.certain and stuck
        tags.start_afresh(w, first)
    return first


@kernel
def _own_evidence(w: Watch, cause: int, amount: float, since: float) -> float:
    """Return what a cause's own readings and its size add to the log odds that it is the one."""
    if cause >= len(w.samples):
        # One of more than half the flow is rarer than a broken meter, or one in the wrong unit.
        most = 2 * abs(amount) > imbalance(w.tests, cause - len(w.samples))[1]
        return -2 * math.log(2 * _BROKEN if most else _LEAK)
    spec, s = w.specs[cause], w.samples[cause]
    size = min(abs(amount), _BROKEN * max(s.sigma, meters.sigma_of(spec, s.raw - amount))) / s.sigma
    # A meter that reads nothing has died, unless it has only just dropped out by another amount.
    dead = frozen.at_rest(spec, s.raw, s.sigma) and not (s.aside and abs(s.jump / amount - 1) > 0.5)
    # Now and then a fault creeps in, or a move of the plant hides its step.
    step = max(tags.own_step(w, cause, since, amount)[0], -DECISIVE)
    return step if dead else step - 2 * math.log(max(size, 1.0))


@kernel
def follow(w: Watch, cause: int) -> None:
    """Size a fault anew by this round, and end it if it is gone."""
    f, n, over = w.faults[cause], len(w.samples), False
    if cause >= n:
        loss = imbalance(w.tests, cause - n)[0]
        over = not (w.suspended[cause - n] or math.isnan(loss) or _goes_on(f, loss))
    elif w.samples[cause].live and (w.samples[cause].fresh or w.specs[cause].holds):
        spec, meter, s, r = w.specs[cause], w.meters[cause], w.samples[cause], w.repeats[cause]
        over = not _goes_on(f, f.amount + s.deviation)
        # It has grown ever since the reading last changed: the plant moved, and that did not.
        r.frozen |= f.kind == DRIFT and frozen.is_stuck(r, spec, s.sigma, f.age)
        # A change that has left the meter within two sigmas becomes its offset in the end.
        offset = f.amount + meters.offset_of(spec, meter, s.estimate, s.sigma)
        if f.age > LIFETIME and offset**2 < DOUBLE * (s.sigma**2 - s.noise) and not over:
            meter.baseline, over, w.plant[0].due = meter.baseline + f.amount / s.sigma, True, True
        if over:
            tags.start_afresh(w, cause)
    end(w, cause if over else -1)


@kernel
def _goes_on(f: Records, estimate: float) -> bool:
    f.estimates[f.age % RECENT], before, noise = estimate, f.amount, math.sqrt(f.variance)
    f.age, f.usable = f.age + 1, min(f.usable + 1, RECENT)
    lately = changes.middle(f.estimates, f.age, _FEW, noise, 0.0)
    f.usable = _FEW if abs(lately - before) > GATE * noise / math.sqrt(_FEW) else f.usable
    f.amount = changes.middle(f.estimates, f.age, f.usable, noise, 0.0)
    if abs(f.amount - before) > GATE * noise or f.age <= 2 * LASTING:
        f.initial = abs(f.amount)
    if f.kind == BIAS and abs(f.amount) - f.initial > max(_DRIFTED * f.initial, GATE * noise / 2):
        f.kind = DRIFT
    # It must fall well below its limit to end, or else by half at a stroke.
    return abs(f.amount) > max(f.smallest / 2, min(abs(before) / 2, 2 * f.smallest))


@kernel
def end(w: Watch, cause: int) -> None:
    while cause >= 0:
        f = w.faults[cause]
        cause, f.first, f.following = f.following, -1, -1

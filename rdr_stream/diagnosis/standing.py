"""Are the meters' offsets within their sigmas? If a few stand out, those are faults. If the rest do
not fit either, the sigmas are too small, and are widened."""

import math

import numpy as np

from rdr_stream.arrays import Floats, Records
from rdr_stream.diagnosis import faults
from rdr_stream.diagnosis.causes import accuse, own_evidence, signature
from rdr_stream.diagnosis.limits import GATE, LASTING, RECENT
from rdr_stream.diagnosis.meters import averaged_noise, standing_share
from rdr_stream.diagnosis.watch import Watch
from rdr_stream.estimation.least_squares import LeastSquares, respond, weigh
from rdr_stream.estimation.sparse.factor import clear
from rdr_stream.jit import kernel

_FEW = 4
"""Faults may take up one degree of freedom in this many. More of them is a matter of sigmas."""
_AT_ONCE = 12


@kernel
def offset_of(spec: Records, meter: Records, level: float, sigma: float) -> float:
    return meter.gain * (level - spec.zero) + meter.baseline * sigma


@kernel
def review(w: Watch) -> None:
    """Name the offsets that stand out, widen the sigmas, and share the imbalance out anew."""
    ls, n, variances = w.spare, len(w.samples), w.variances
    offsets = np.zeros(len(w.sizes))
    for i in range(n):
        s, meter = w.samples[i], w.meters[i]
        # Noise may prove to be a slow error yet, so only half of it is taken to have averaged away.
        seen = min(s.noise, min(meter.scatter, meter.jitter) * s.sigma**2)
        whole = max(s.sigma**2, s.noise) - seen / 2 * (meter.samples >= LASTING)
        variances[i] = whole if meter.samples else math.inf
        offsets[i] = offset_of(w.specs[i], meter, s.estimate, s.sigma)
    weigh(ls, variances, w.suspended)
    _mend_names(w, ls)
    _compare_suspects(w, ls)
    named = _name_offsets(w, ls, offsets)
    for calibrated in range(2):
        for i in range(n):
            s, meter = w.samples[i], w.meters[i]
            if meter.samples:
                share = standing_share(meter, s.noise / s.sigma**2)
                share *= meter.uncalibrated if calibrated else 1.0
                variances[i] = share * s.sigma**2 + averaged_noise(meter, s.noise)
        for j in range(len(offsets)):
            w.sizes[j] = offsets[j] - named[j]
            if calibrated and j < n:
                w.sizes[j] -= w.meters[j].gain * (w.samples[j].estimate - w.specs[j].zero)
        weigh(ls, variances, w.suspended)
        statistic = respond(ls, w.sizes)
        if not calibrated:
            _widen(w, ls, statistic)
    for i in range(n):
        s, meter = w.samples[i], w.meters[i]
        if meter.samples:
            meter.baseline = (w.sizes[i] - ls.factor.x[w.specs[i].variable]) / s.sigma
            meter.shared = meter.baseline
            standing = variances[i] - averaged_noise(meter, s.noise)
            meter.uncertainty = max(standing * (1 - standing * ls.information[i]), 0.0) / s.sigma**2


@kernel
def _mend_names(w: Watch, ls: LeastSquares) -> None:
    """A misnamed fault soon raises a second, whose own readings made no step. If another of that
    one's suspects explains both, it is the only fault."""
    for cause in range(len(w.faults)):
        second = w.faults[cause].first
        new = w.faults[second]
        if second in (-1, cause) or new.age > LASTING:
            continue
        if own_evidence(w, second, new.amount, new.since) > 0:
            continue
        amount = new.amount * w.faults[cause].ratio
        clear(w.sizes)
        w.sizes[cause], w.sizes[second] = amount, -new.amount
        rest = respond(ls, w.sizes)
        for first in range(len(w.faults)):
            f = w.faults[first]
            own = f.amount**2 * ls.information[first] * (f.first == first != second)
            if own and rest - 2 * f.amount * ls.scores[first] + own < own / 4:
                faults.end(w.faults, first)
                faults.end(w.faults, second)
                scores = amount * signature(ls, cause, w.sizes)
                accuse(w, ls, cause, scores, 1 / RECENT, f.since, False, -math.inf)
                break


@kernel
def _compare_suspects(w: Watch, ls: LeastSquares) -> None:
    """On curved balances, what a fault would be on each of its suspects changes with the load."""
    for first in range(len(w.faults)):
        other = w.faults[first].following
        if w.faults[first].first == first and other >= 0:
            column = signature(ls, first, w.sizes)
            while other >= 0:
                if column[other]:
                    w.faults[other].ratio = column[first] / column[other]
                other = w.faults[other].following


@kernel
def _name_offsets(w: Watch, ls: LeastSquares, offsets: Floats) -> Floats:
    """Open the faults, and return each cause's amount.

    Causes are taken out one by one, best first. They stand up to the last that stands out from all
    that is left after it, so that several cannot mask each other (Rosner's test).
    """
    n, limit, dof = len(w.samples), w.plant[0].offset_limit ** 2, ls.degrees[0]
    rest, named = respond(ls, offsets), np.zeros(len(offsets))
    scores, information = ls.scores.copy(), ls.information.copy()
    most, count = min(max(dof // _FEW, 1), _AT_ONCE, dof), 0
    causes, pulls = np.zeros(most, np.int64), np.zeros(most)
    columns = np.empty((most, len(offsets)))
    for k in range(most):
        strongest = 0.0
        for j in range(len(scores)):
            known = w.meters[j].samples >= LASTING if j < n else w.leaky[j - n]
            distinct = information[j] > 1e-6 * ls.information[j] and w.faults[j].first < 0
            if known and distinct and scores[j] ** 2 > strongest * information[j]:
                causes[k], strongest = j, scores[j] ** 2 / information[j]
        if strongest < limit:
            break
        column, scale = signature(ls, causes[k], w.sizes), math.sqrt(information[causes[k]])
        pulls[k] = scores[causes[k]] / scale
        for j in range(len(scores)):
            for earlier in range(k):
                column[j] -= columns[earlier, causes[k]] * columns[earlier, j]
            columns[k, j] = column[j] / scale
            scores[j] -= pulls[k] * columns[k, j]
            information[j] -= columns[k, j] ** 2
        rest, left = rest - strongest, dof - k - 1
        spread = rest / left if left else 1.0
        if spread < 2 or strongest > limit * spread * (1 + limit / (2 * left)):
            count = k + 1
    for k in range(count - 1, -1, -1):
        for later in range(k + 1, count):
            pulls[k] -= columns[k, causes[later]] * pulls[later]
        pulls[k] /= columns[k, causes[k]]
        clear(w.sizes)
        w.sizes[causes[k]] = pulls[k]
        respond(ls, w.sizes)
        # The limit is for a bias that is just past it. A rarer cause needs more.
        since, least = w.plant[0].reviewed, limit / 2 - 2 * math.log(GATE)
        first = accuse(w, ls, causes[k], ls.scores.copy(), 1.0, since, False, least)
        if first >= 0:
            f = w.faults[first]
            named[first], f.smallest = (
                f.amount,
                max(f.smallest, math.sqrt(limit / ls.information[first])),
            )
    return named


@kernel
def _widen(w: Watch, ls: LeastSquares, statistic: float) -> None:
    """Move each block's excess variance to where its residuals would be as large as expected.

    There is none unless the block, or most of the plant, is contradicted beyond chance.
    """
    n, dof, blocks = len(w.samples), ls.degrees[0], w.blocks
    squares, stated, degrees, slopes = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
    for i in range(n):
        if ls.information[i] > 0:
            b, variance, whole = blocks[i], w.variances[i], w.samples[i].sigma ** 2
            squares[b] += variance * ls.scores[i] ** 2
            stated[b] += (variance * ls.scores[i]) ** 2 / (variance - w.meters[i].excess * whole)
            degrees[b] += variance * ls.information[i]
            slopes[b] += whole * ls.information[i]
    total = contradicted = slope = 0.0
    for b in range(n):
        total, slope = total + stated[b], slope + slopes[b]
        contradicted += degrees[b] * (stated[b] > 2 * degrees[b])
    everywhere = contradicted > dof / 2 and _beyond_chance(total, dof, w.plant[0].plant_limit)
    # The whole plant then counts for two degrees of freedom in each block.
    borrowed = 2 / dof if everywhere else 0.0
    for i in range(n):
        meter, b = w.meters[i], blocks[i]
        limit = w.plant[0].block_limit - (meter.excess > 0) / 2
        if ls.information[i] > 0 and (everywhere or _beyond_chance(stated[b], degrees[b], limit)):
            step = squares[b] - degrees[b] + borrowed * (statistic - dof)
            meter.excess = max(meter.excess + step / (slopes[b] + borrowed * slope), 0.0)
        elif ls.information[i] > 0:
            meter.excess = 0.0


@kernel
def _beyond_chance(squares: float, degrees: float, limit: float) -> bool:
    """Whether a chi-squared is `limit` standard deviations high, by Wilson and Hilferty's root."""
    if degrees < 0.5:
        return False
    variance = 2 / (9 * degrees)
    return (squares / degrees) ** (1 / 3) > 1 - variance + limit * math.sqrt(variance)

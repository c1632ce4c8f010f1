"""Are the meters' offsets within their sigmas? If a few stand out, those are faults. If the rest do
not fit either, the sigmas are too small, and are widened."""

import math

import numpy as np

from rdr_stream.arrays import Floats
from rdr_stream.diagnosis import faults, meters
from rdr_stream.diagnosis.limits import LASTING, MEMORY
from rdr_stream.diagnosis.watch import Watch
from rdr_stream.estimation.chi_squared import deviations_high
from rdr_stream.estimation.least_squares import respond, signature, weigh
from rdr_stream.jit import kernel

_FEW, _MOST = 4, 12
"""Faults that hide each other may take one degree of freedom in so many, and be so many in all."""
_CONTRADICTED = 2.0
"""Sigmas are in question where the offsets' variance is so many times what they allow."""


@kernel
def review(w: Watch) -> None:
    """Name the offsets that stand out, widen the sigmas, and share the imbalance out anew."""
    ls, n, plant, named, contradicted = w.spare, len(w.samples), w.plant[0], 0, 0.0
    while named < _MOST and _name_offset(w, named):
        named += 1
    statistic, dof, plant.reviewed = respond(ls, _offsets(w, True)), ls.degrees[0], plant.now
    squares, degrees, slopes, sizes = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(len(w.sizes))
    for i in range(n):
        if ls.information[i] > 0:
            squares[w.blocks[i]] += w.variances[i] * ls.scores[i] ** 2
            degrees[w.blocks[i]] += w.variances[i] * ls.information[i]
            slopes[w.blocks[i]] += w.samples[i].sigma ** 2 * ls.information[i]
    for b in range(n):
        contradicted += degrees[b] * (squares[b] > _CONTRADICTED * degrees[b])
    # Where most of the plant is contradicted, it counts for two degrees of freedom in each block.
    everywhere = contradicted > dof / 2 and deviations_high(statistic, dof) > plant.plant_limit
    lent, slope = 2 / dof if everywhere else 0.0, sum(slopes)  # `.sum()` would slow the start.
    for i in range(n):
        m, b = w.meters[i], w.blocks[i]
        if ls.information[i] > 0:
            high = deviations_high(squares[b], degrees[b]) + (m.excess > 0) / 2 > plant.block_limit
            excess = squares[b] - degrees[b] + lent * (statistic - dof)
            m.excess = max(excess, 0.0) / (slopes[b] + lent * slope) if high or everywhere else 0.0
        sizes[i] = m.baseline * w.samples[i].sigma
    respond(ls, sizes)
    for i in range(n):
        s, m = w.samples[i], w.meters[i]
        if m.samples:
            m.baseline = m.shared = (sizes[i] - ls.factor.x[w.specs[i].variable]) / s.sigma
            standing = meters.standing_share(m, s.noise / s.sigma**2)
            m.uncertainty = standing * max(1 - w.variances[i] * ls.information[i], 0.0)


@kernel
def _offsets(w: Watch, averaged: bool) -> Floats:
    """Return the offsets, and weigh `spare` by their stated errors. Unless the noise is taken to
    have `averaged` away, half of it may yet prove a slow error."""
    offsets = np.zeros(len(w.sizes))
    for i in range(len(w.samples)):
        s, m = w.samples[i], w.meters[i]
        seen = min(s.noise, min(m.scatter, m.jitter) * s.sigma**2) / 2 * (m.samples >= LASTING)
        seen = s.noise * (1 - 1 / min(m.samples, MEMORY)) if averaged else seen
        w.variances[i] = max(s.sigma**2, s.noise) - seen if m.samples else math.inf
        offsets[i] = meters.offset_of(w.specs[i], m, s.estimate, s.sigma)
    weigh(w.spare, w.variances, w.suspended)
    return offsets


@kernel
def _name_offset(w: Watch, named: int) -> bool:
    """Take causes out, strongest first, until one stands out from all that is left after it. The
    strongest is then a fault, however the others masked it (Rosner's test)."""
    ls, n, limit, offsets = w.spare, len(w.samples), w.plant[0].offset_limit, _offsets(w, False)
    respond(ls, offsets)
    for taken in range(1, min(max(ls.degrees[0] // _FEW, 1), _MOST) + 1):
        test, cause = limit**2, -1
        for j in range(len(w.faults)):
            known = w.meters[j].samples >= LASTING if j < n else w.leaky[j - n]
            if known and w.faults[j].first < 0 and ls.scores[j] ** 2 > test * ls.information[j]:
                cause, test = j, ls.scores[j] ** 2 / ls.information[j]
        if cause < 0:
            break
        if taken == 1:
            first, whole = cause, offsets[cause]
        offsets[cause] -= ls.scores[cause] / ls.information[cause]
        left = ls.degrees[0] - taken - named
        spread = respond(ls, offsets) / left if left > 0 else 1.0
        # If the rest does not fit either, it gives the scale, and the limit is then Student's.
        wide = spread * left * math.expm1(limit**2 / (left - 0.5)) / limit**2
        if spread < _CONTRADICTED or test > limit**2 * wide:
            offsets[first] = whole
            weigh(ls, w.variances * (wide if spread > _CONTRADICTED else 1.0), w.suspended)
            respond(ls, offsets)
            first = faults.accuse(w, first, limit, w.plant[0].reviewed, False)
            column = signature(ls, max(first, 0), w.sizes)
            for i in range(n if first >= 0 else 0):  # The fault is no longer part of the offsets.
                share = ls.variance[i] * column[i] / w.samples[i].sigma if column[i] else 0.0
                w.meters[i].baseline -= share * w.faults[first].amount
            return first >= 0
    return False

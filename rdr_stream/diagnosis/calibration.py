"""Gains and lags, from how the imbalance follows the plant's movement.

A Kalman filter with a variance a meter regresses the deviations on the reconciled levels and their
rates; raw readings would share the residuals' noise. It takes differences between successive means,
of 8 rounds, of 16 and so on to 256 (Haar's wavelets). Those hold no constant offset and are nearly
independent, so each time scale is weighed by its own scatter, and errors that wander are no gains.
"""

import math

import numpy as np

from rdr_stream.diagnosis import meters
from rdr_stream.diagnosis.limits import BATCH, DOUBLE, GATE, LASTING, LIFETIME, SURE, VAGUE
from rdr_stream.diagnosis.watch import Watch
from rdr_stream.estimation.least_squares import respond, weigh
from rdr_stream.jit import kernel

_OWN = 0.3
"""The share of a comparison that teaches one meter. Its neighbours' errors do not average away."""
_WIDEST = 0.1
"""A gain error's standard deviation at the most, as for a meter that reads next to nothing."""


@kernel
def calibrate(w: Watch) -> None:
    """Add a round to the differences, and regress those that it completes."""
    rounds = w.plant[0].rounds
    for i in range(len(w.samples)):
        s, m = w.samples[i], w.meters[i]
        sound = s.live and m.samples >= LASTING and w.faults[i].first != i
        error = meters.offset_of(w.specs[i], m, s.estimate, s.sigma) + s.raw - s.reading
        m.sums[0], m.sums[1] = m.sums[0] + (s.estimate if sound else math.nan), m.sums[1] - s.rate
        m.sums[2] += error if s.aside or s.doubt else error + s.deviation
    for scale in range(0 if rounds % BATCH else len(w.meters[0].strays)):
        length = BATCH << scale
        for m in w.meters:
            for k in range(3):
                m.differences[scale, k] += m.sums[k] / (length if rounds - 1 & length else -length)
                m.sums[k] = m.sums[k] if scale < len(m.strays) - 1 else 0.0
        if rounds % (2 * length) == 0:
            _regress(w, scale, length)


@kernel
def _regress(w: Watch, scale: int, length: int) -> None:
    ls, n, sizes, rows = w.tests, len(w.specs), np.zeros(len(w.sizes)), np.zeros((4, len(w.specs)))
    levels, rates, priors, lagging, least = rows[0], rows[1], rows[2], rows[3], np.full(n, np.inf)
    for i in range(n):
        m, d = w.meters[i], w.meters[i].differences[scale]
        left, levels[i], rates[i] = d[2] - m.gain * d[0] - m.trail * d[1], d[0], d[1]
        sizes[i], d[0], d[1], d[2] = left if math.isfinite(left) else 0.0, 0.0, 0.0, 0.0
        w.variances[i] = w.weights[i] * 2 / length * (1.0 if math.isfinite(left) else VAGUE**3)
    weigh(ls, w.variances, w.open_nodes)
    respond(ls, sizes)
    for i in range(n):
        spec, m, s = w.specs[i], w.meters[i], w.samples[i]
        checked, interval = ls.information[i] > 0 and not spec.lab, w.tracks[i].interval
        square = ls.scores[i] ** 2 / ls.information[i] if checked else m.strays[scale]
        m.strays[scale] += (square - m.strays[scale]) / min(w.plant[0].rounds / length / 2, BATCH)
        w.variances[i] *= max(max(m.strays[: scale + 1]), 1.0)
        gain = min(meters.sigma_of(spec, m.reference) / abs(m.reference - spec.zero), _WIDEST)
        priors[i] = gain**2 * meters.standing_share(m, s.noise / s.sigma**2) if checked else 0.0
        # A movement shows nothing unless it is clearly more than the scatter.
        levels[i] = levels[i] if checked and levels[i] ** 2 > DOUBLE * w.variances[i] else 0.0
        free = checked and math.isnan(spec.lag) and not spec.holds
        shown = free and (length * interval * rates[i]) ** 2 > DOUBLE * SURE**2 * w.weights[i]
        rates[i] = interval * rates[i] if shown else 0.0
        w.variances[i] += m.gain_doubt * priors[i] * levels[i] ** 2 + m.lag_doubt * rates[i] ** 2
    weigh(ls, w.variances, w.open_nodes)
    respond(ls, sizes)
    for i in range(n):
        spec, m, b, interval = w.specs[i], w.meters[i], w.blocks[i], w.tracks[i].interval
        gain, lag = m.gain_doubt * priors[i] * levels[i], m.lag_doubt * rates[i]
        m.gain, m.trail = m.gain + gain * ls.scores[i], m.trail + lag * ls.scores[i] * interval
        level = (m.reference - spec.zero) / meters.sigma_of(spec, m.reference)
        m.baseline -= gain * ls.scores[i] * level
        m.gain_doubt *= 1 - _OWN * gain * levels[i] * ls.information[i]
        m.gain_doubt += (1 - m.gain_doubt) / LIFETIME
        m.lag_doubt *= 1 - _OWN * lag * rates[i] * ls.information[i]
        # The balances show only how lags differ, so a block's quickest meter is taken to have none.
        doubt = math.sqrt(m.lag_doubt) * interval
        least[b] = min(least[b], m.trail + doubt if math.isnan(spec.lag) else 0.0)
        lagging[b] += math.isnan(spec.lag) and abs(m.trail) > GATE * doubt
    for i in range(n):
        m, b, interval = w.meters[i], w.blocks[i], w.tracks[i].interval
        if math.isnan(w.specs[i].lag) and interval:
            lag, seen = max(m.trail - least[b], 0.0) / interval, lagging[b] > 0
            m.lag = lag * interval * (seen and lag**2 > SURE**2 * m.lag_doubt)
            # A lag is made good to about a half, and the quickest meter has one too.
            m.lag_variance = seen * (2 * m.lag_doubt + (lag**2 + meters.FIRST_LAGS) / DOUBLE)
            m.delay = lag * interval if m.lag_doubt < meters.FIRST_LAGS / DOUBLE else math.nan

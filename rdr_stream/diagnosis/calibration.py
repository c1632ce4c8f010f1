"""Gains and lags, from how the imbalance follows the plant's movement.

The meters' deviations are regressed on the reconciled levels and on their rates of change; raw
readings would share the residuals' noise. The regression takes differences between successive
means, of 8 rounds, of 16 and so on (Haar's wavelets). Those hold no constant offset and are nearly
independent, so each time scale is weighed by its own scatter: errors that wander count for little
at the long scales where they could pass for gains. How large the gains and lags are thought to be
is learned too, so that a plant without any is left alone.
"""

import math
from typing import Annotated

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints, Records, records
from rdr_stream.diagnosis.limits import DECISIVE, GATE, LASTING, LIFETIME
from rdr_stream.diagnosis.meters import FIRST_LAGS, sigma_of, standing_share
from rdr_stream.diagnosis.standing import offset_of
from rdr_stream.diagnosis.watch import Watch
from rdr_stream.estimation.bundle import Bundle
from rdr_stream.estimation.least_squares import respond, weigh
from rdr_stream.estimation.sparse.blocks import Blocks
from rdr_stream.estimation.sparse.factor import clear
from rdr_stream.jit import kernel

BLOCK = 40
"""The most sensors that are calibrated against each other."""
_SHORTEST, _MEANS, _SCALES = 8, 8, 6
EPOCH = _SHORTEST * _MEANS
"""The rounds between two calibrations."""
_MOST_GAIN = 0.75
"""However well the gains are known, the rest of a standing error's variance is kept in doubt."""
_MISWEIGHED = 0.2
"""The share by which a meter's noise may be misjudged, as a deadband's is. So much of the noise is
then in both the levels and the deviations, and passes for a gain however many samples there are."""
_LEVEL, _RATE, _DEVIATION = range(3)


def _new_sensors(count: int) -> Records:
    return records(count, means=np.zeros((_MEANS, 3)), waiting=np.zeros((_SCALES, 3)))


def _new_blocks(count: int) -> Records:
    return records(
        count,
        squares=np.zeros(_SCALES),
        degrees=np.zeros(_SCALES),
        terms=0.0,  # How many differences the regression rests on.
        gains=0.5,  # The share of the standing errors' variance that is gain.
        lags=FIRST_LAGS,  # The variance of a lag, in intervals.
    )


class Calibration(Bundle):
    sensors: Annotated[Records, _new_sensors(0)]
    blocks: Annotated[Records, _new_blocks(0)]
    normal: Floats
    """Each block's normal equations, from its `place` on: gains, then lags, then the right side."""
    place: Ints
    members: Ints
    start: Ints
    cut: Bools

    def __init__(self, blocks: Blocks) -> None:
        _, self.members, self.start, self.cut = blocks
        sizes = np.diff(blocks.start)
        unknowns = np.where((sizes > 1) & (sizes <= BLOCK), 2 * sizes, 0)
        self.place = np.r_[0, np.cumsum(unknowns * (unknowns + 1))]
        self.normal = np.zeros(self.place[-1])
        self.sensors, self.blocks = _new_sensors(len(blocks.block)), _new_blocks(len(sizes))


@kernel
def gather(w: Watch, sensors: Records) -> None:
    """Add a round to the means. A sensor that has yet to settle, or just failed, spoils them."""
    slot = (w.plant[0].rounds - 1) % EPOCH // _SHORTEST
    for i in range(len(sensors)):
        s, means = w.samples[i], sensors[i].means
        deviation = offset_of(w.specs[i], w.meters[i], s.estimate, s.sigma) + s.raw - s.reading
        if not (s.aside or s.doubt or w.faults[i].first == i):
            deviation += s.deviation
        if w.faults[i].first == i and w.faults[i].age <= LASTING + 1:
            means[max(slot - 1, 0), _LEVEL] = means[slot, _LEVEL] = math.nan
        means[slot, _LEVEL] += s.estimate if w.meters[i].samples >= LASTING else math.nan
        means[slot, _RATE] -= s.rate
        means[slot, _DEVIATION] += deviation


@kernel
def calibrate(w: Watch, c: Calibration) -> None:
    """Take an epoch's means into the regressions, and solve them."""
    ls, left_out = w.spare, c.cut.copy()
    for node in range(len(w.open_nodes)):
        left_out[node] |= w.open_nodes[node]
    weigh(ls, w.weights, left_out)
    widest = 0
    for b in range(len(c.blocks)):
        widest = max(widest, _size(c, b))
    # The blocks do not touch, so one projection gives a column of each one's information matrix.
    information = np.empty((len(c.members), widest))
    for k in range(widest):
        clear(w.sizes)
        for b in range(len(c.blocks)):
            if k < _size(c, b):
                w.sizes[c.members[c.start[b] + k]] = 1.0
        respond(ls, w.sizes)
        for at in range(len(c.members)):
            information[at, k] = ls.scores[c.members[at]]
    for b in range(len(c.blocks)):
        m = _size(c, b)
        if m:
            members = c.members[c.start[b] : c.start[b + 1]]
            normal = c.normal[c.place[b] : c.place[b + 1]].reshape(2 * m, 2 * m + 1)
            own = information[c.start[b] : c.start[b + 1]]
            _cascade(w, c.sensors, c.blocks[b], members, own, normal)
            _solve(w, c.blocks[b], members, normal)
    for i in range(len(c.sensors)):
        for slot in range(_MEANS):
            for part in range(3):
                c.sensors[i].means[slot, part] = 0.0


@kernel
def _size(c: Calibration, block: int) -> int:
    return c.start[block + 1] - c.start[block] if c.place[block + 1] > c.place[block] else 0


@kernel
def _cascade(
    w: Watch, sensors: Records, block: Records, members: Ints, information: Floats, normal: Floats
) -> None:
    """Pair each mean with the one that waits at its scale, and pass their mean on to the next."""
    m, keep = len(members), 1 - EPOCH / (8 * LIFETIME)
    block.terms *= keep
    for j in range(2 * m):
        for k in range(2 * m + 1):
            normal[j, k] *= keep
    means, differences = np.empty((m, 3)), np.empty((3, m))
    for slot in range(_MEANS):
        number = (w.plant[0].rounds - EPOCH) // _SHORTEST + slot
        for j in range(m):
            for part in range(3):
                means[j, part] = sensors[members[j]].means[slot, part] / _SHORTEST
        for scale in range(_SCALES):
            second, usable = (number >> scale) % 2 == 1, True
            for j in range(m):
                waiting = sensors[members[j]].waiting
                for part in range(3):
                    difference = means[j, part] - waiting[scale, part]
                    differences[part, j] = difference if information[j, j] > 0 else 0.0
                    usable &= math.isfinite(differences[part, j])
                    waiting[scale, part] = means[j, part]
                    means[j, part] -= second * difference / 2 if second else 0.0
            if not second:
                break
            if usable:
                _regress(w, block, members, information, normal, differences, scale)


@kernel
def _regress(
    w: Watch, block: Records, members: Ints, information: Floats, normal: Floats,
    differences: Floats, scale: int,
) -> None:  # fmt: skip
    m, worth = len(members), (_SHORTEST << scale) / 2
    levels, rates, deviations = differences[_LEVEL], differences[_RATE], differences[_DEVIATION]
    left, scores, pull, squares, degrees = np.empty(m), np.zeros(m), np.zeros(m), 0.0, 0.0
    for j in range(m):
        meter = w.meters[members[j]]
        left[j] = deviations[j] - meter.gain * levels[j] - meter.lag * rates[j]
        degrees += w.weights[members[j]] * information[j, j] if information[j, j] > 0 else 0.0
        for k in range(m):
            scores[k] += information[j, k] * left[j]
            pull[k] += information[j, k] * deviations[j]
    if degrees < 0.5:
        return
    for j in range(m):
        squares += worth * left[j] * scores[j]
    keep = 1 - 1 / _MEANS
    block.squares[scale] = keep * block.squares[scale] + squares
    block.degrees[scale] = keep * block.degrees[scale] + degrees
    # A longer scale is no quieter than a shorter. With few degrees it goes on growing as they did.
    scatter = growth = 1.0
    for shorter in range(scale + 1):
        found = (block.squares[shorter] + 4 * scatter * growth) / (block.degrees[shorter] + 4)
        growth = min(max(found / scatter, 1.0), 4.0) if shorter else 1.0
        scatter = max(scatter, found)
    weight = worth / max(scatter, squares / degrees / 4)
    block.terms += 1
    for j in range(m):
        for first in range(2):
            row, x = first * m + j, weight * differences[first, j]
            normal[row, 2 * m] += x * pull[j]
            for k in range(m if x else 0):
                normal[row, k] += x * information[j, k] * levels[k]
                normal[row, m + k] += x * information[j, k] * rates[k]


@kernel
def _solve(w: Watch, block: Records, members: Ints, normal: Floats) -> None:
    """Combine a block's regression with the priors, in units of their standard deviations."""
    m = len(members)
    # `real` is the share of each prior's variance that is the meter's, and not the regression's.
    prior, given, real = np.zeros(2 * m), np.zeros(2 * m), np.ones(2 * m)
    for j in range(m):
        spec, meter, s = w.specs[members[j]], w.meters[members[j]], w.samples[members[j]]
        if meter.samples and not spec.lab:
            standing = block.gains * standing_share(meter, s.noise / s.sigma**2)
            sigma = sigma_of(spec, spec.zero + meter.magnitude)
            gain = math.sqrt(standing) * sigma / max(meter.magnitude, 10 * sigma)
            if gain * normal[j, j] > 0:
                prior[j] = math.hypot(gain, _MISWEIGHED * block.terms / normal[j, j])
                real[j] = (gain / prior[j]) ** 2
            if math.isnan(spec.lag) and not spec.holds:
                prior[m + j] = math.sqrt(block.lags) * w.tracks[members[j]].interval
        given[m + j] = 0.0 if math.isnan(spec.lag) else spec.lag
    shown, count = np.empty(2 * m, np.int64), 0
    for j in range(2 * m):
        shown[count] = j
        count += normal[j, j] * prior[j] ** 2 > 0.01
    system = np.empty((count, count + 1))
    for a in range(count):
        j, right = shown[a], normal[shown[a], 2 * m]
        for k in range(m, 2 * m):
            right -= normal[j, k] * given[k]
        for b in range(count):
            system[a, b] = prior[j] * normal[j, shown[b]] * prior[shown[b]] + (a == b)
        system[a, count] = prior[j] * right
    _invert(system)
    squares, degrees, possible = np.zeros(2), np.zeros(2), np.ones(2 * m)
    for a in range(count):
        possible[shown[a]] = system[a, count] ** 2 + system[a, a]
        squares[shown[a] // m] += real[shown[a]] * system[a, count] ** 2
        degrees[shown[a] // m] += real[shown[a]] * (1 - system[a, a])
    _anchor(system, shown, m)
    mean, variance = np.zeros(2 * m), np.ones(2 * m)
    for a in range(count):
        j = shown[a]
        mean[j], variance[j] = (
            real[j] * system[a, count],
            max(1 - real[j] * (1 - system[a, a]), 0.0),
        )
    lagging = False
    for j in range(m, 2 * m):
        lagging |= mean[j] > max(GATE * math.sqrt(variance[j]), 1e-3)
    for j in range(m):
        spec, meter = w.specs[members[j]], w.meters[members[j]]
        gain, lag = mean[j] * prior[j], max(mean[m + j], 0.0) * prior[m + j]
        level = meter.reference - spec.zero
        meter.baseline -= (gain - meter.gain) * level / sigma_of(spec, meter.reference)
        meter.gain, meter.uncalibrated = gain, 1 - min(block.gains, _MOST_GAIN) * (1 - variance[j])
        meter.lag = given[m + j] + lag * (
            lagging and mean[m + j] ** 2 > 2 * DECISIVE * variance[m + j]
        )
        # A lag is made good only roughly, and one that does not show is probably like the others.
        # So is that of the quickest meter, which all of them share.
        unknown = block.lags * (2 * variance[m + j] + (mean[m + j] ** 2 + 1) / 4)
        meter.lag_variance = unknown if lagging and prior[m + j] else 0.0
        meter.lag_doubt = unknown if lagging else block.lags * possible[m + j]
        meter.delay = lag if variance[m + j] < 0.25 else math.nan
    # MacKay's update of the priors, which start as if two gains and one lag had been seen.
    block.gains = min((block.gains * squares[0] + 1) / (degrees[0] + 2), 1.0)
    block.lags = (block.lags * squares[1] + FIRST_LAGS) / (degrees[1] + 1)


@kernel
def _invert(system: Floats) -> None:
    """Turn a positive definite matrix and a right side into its inverse and the solution."""
    for a in range(len(system)):
        own, reciprocal = system[a], 1 / system[a, a]
        own[a] = 1.0
        for k in range(len(own)):
            own[k] *= reciprocal
        for b in range(len(system)):
            if b != a:
                row, factor = system[b], system[b, a]
                row[a] = 0.0
                for k in range(len(own)):
                    row[k] -= factor * own[k]


@kernel
def _anchor(system: Floats, shown: Ints, m: int) -> None:
    """The balances show only how lags differ, and none is negative. So hold the least at zero."""
    count = len(system)
    for _ in range(count):
        least, lowest = -1, -0.25
        for a in range(count):
            if shown[a] >= m and system[a, a] > 1e-9 and system[a, count] < lowest:
                least, lowest = a, system[a, count]
        if least < 0:
            return
        held = system[least].copy()
        for a in range(count):
            for k in range(count + 1):
                system[a, k] -= held[a] * held[k] / held[least]

"""The kernels that take samples into horizons which follow the plant. See `moves` for the order."""

import math

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints, Records, record
from rdr_stream.diagnosis import trends
from rdr_stream.diagnosis.consensus import STIRRED, SUPPORTED, THRESHOLD
from rdr_stream.diagnosis.trends import GATE, REPEAT_EVIDENCE, STEADY, likelihood
from rdr_stream.estimation.horizons import append, keep_newest
from rdr_stream.estimation.location import biweight_location, median
from rdr_stream.estimation.sigma import sigma_at
from rdr_stream.jit import kernel

SETUP = record("floor share offset", "capacity")
"""What the plant file says of a sensor."""

RAREST_OUTLIERS = 0.005
_OUTLIER_MEMORY = 200
_RESTLESS_MEMORY = 0.15
_CALM, _WILD = 0.2, 0.6
"""Between these shares of jumps, the evidence that a jump needs falls from full to none."""
_MOBILITY_MEMORY, _RAREST_MOVES = 100, 3e-4
"""THRESHOLD suits a plant in which this share of the samples are moves."""
_YOUNG_PRIOR = 3.0
"""A level that few samples have shown yet is given up more readily."""
_OUTDATED = 3.0
_SECOND_THOUGHTS = 5.0
"""Evidence in a sample that goes straight back to the level before a jump."""
_TO_LEAVE_STEADY, _NEIGHBOURS_DISCOUNT = 7.5, 6.0
_CLEARLY_MOVING, _MOST_UNREST = 5.0, 8.0
_LONGEST_STEP = 20.0
_LONGEST_REFUSAL = 10
"""However short the horizon, a fault has time to be named before its samples are followed."""
_LONG_AGO = 1000
_TRAIL = 3
"""In horizons: how far a sensor's trail falls behind its location on a steady trend."""
_CREEPING, _CLEARLY_CREEPING = 2.8, 5.5
"""The distance between the two that shows a trend too slow for the filters. See `_creep`."""
_WANDER_MEMORY, _WANDERING = 100, 0.25
"""Noise about a level keeps a track's `wander` within about 0.08 of zero."""


@kernel
def _sigma(setup: Records, level: float) -> float:
    return sigma_at(setup.floor, setup.share, setup.offset, level)


@kernel
def examine(
    first: int, sensors: Ints, times: Floats, values: Floats, live: Bools, out: Bools,
    setups: Records, tracks: Records, filters: Records, looks: Records, mood: Records,
    count: Ints, scan_values: Floats, variance: Floats,
) -> tuple[int, bool, bool]:  # fmt: skip
    """Compare samples with their predictions, from `first` until a sensor comes again.

    Returns where it stopped, whether the balances must be asked about a possible move, and whether
    some sensors had no sample. `scan_values` and `variance` get what each says of this moment.
    """
    for i in range(len(looks)):
        look = looks[i]
        look.fresh = look.departs = look.dropped = look.moves = look.jumps = False
        look.support = look.motion = look.own = 0.0
        scan_values[i] = tracks[i].last
        held = live[i] and setups[i].capacity == 1 and not out[i]
        variance[i] = _sigma(setups[i], tracks[i].last) ** 2 if held else math.inf
        look.mute = not held
    rarity = -math.log(mood[0].outlier_rate)
    last, stirring = first, False
    while last < len(sensors) and not looks[sensors[last]].fresh:
        i = sensors[last]
        look, track, setup = looks[i], tracks[i], setups[i]
        look.fresh, look.value, scan_values[i] = True, values[last], values[last]
        elapsed, track.time = max(times[last] - track.time, 1e-6), times[last]
        last += 1
        if count[i] == 0:
            look.gap = look.z = look.threshold = 0.0
            continue
        sigma = _look(look, track, filters[i], setup, elapsed, rarity)
        if not out[i]:
            variance[i], look.mute = max(sigma, _sigma(setup, look.value)) ** 2, False
        stirring |= look.departs or look.jumps or track.model != STEADY
    return last, stirring, last - first < len(looks)


@kernel
def recall(
    live: Bools, out: Bools, setups: Records, tracks: Records, looks: Records, recalled: Records,
    scan_values: Floats, variance: Floats,
) -> bool:  # fmt: skip
    """Fill `recalled` with the pass as it would be if the silent sensors repeated their samples.

    Returns whether that could show a move: one of those departed, and so does a new sample.
    """
    earlier = now = False
    for i in range(len(looks)):
        recalled[i] = looks[i]
        look, track = recalled[i], tracks[i]
        if look.fresh:
            now |= look.departs and not look.jumps
            scan_values[i], look.dropped = look.value, False
        elif live[i] and not out[i]:
            sigma = _sigma(setups[i], track.location)
            variance[i], look.mute = max(sigma, _sigma(setups[i], track.last)) ** 2, False
            if track.run:
                look.fresh = look.departs = earlier = True
                look.value, look.gap = track.last, track.last - track.location
                look.z, look.prior, look.threshold = abs(look.gap) / sigma, 0.0, THRESHOLD
    return earlier and now


@kernel
def _look(
    look: Records, track: Records, filters: Records, setup: Records, elapsed: float, rarity: float
) -> float:
    if track.interval <= 0:
        track.interval = elapsed
    steps = min(elapsed / track.interval, _LONGEST_STEP)
    stretch = 1 + 0.1 * (steps - 1)
    track.interval *= stretch
    for m in range(trends.FILTERS):
        filters[m].slope *= stretch
    trends.predict(filters, steps / stretch)
    expected, variance = track.location, 1 + 1 / max(track.inliers, 1.0)
    if track.model != STEADY:
        expected, variance = filters[track.model].level, 1 + filters[track.model].p00
    sigma = _sigma(setup, expected)
    look.gap = look.value - expected
    look.z = abs(look.gap) / (sigma * math.sqrt(variance))
    look.fit = likelihood(look.gap / sigma, variance)
    look.departs = look.z > GATE
    most = REPEAT_EVIDENCE if track.run else rarity
    look.own = min(max(look.z**2 - STIRRED**2, 0.0) / 2, most)
    if track.jumped and look.departs and abs(look.value - track.former) < GATE * sigma:
        look.own += _SECOND_THOUGHTS
    look.prior = math.log1p(max(track.mobility - 1 / _MOBILITY_MEMORY, 0.0) / _RAREST_MOVES)
    if track.settled < 3:
        look.prior = max(look.prior, _YOUNG_PRIOR)
    look.threshold = THRESHOLD * min(max((_WILD - track.restless) / (_WILD - _CALM), 0.0), 1.0)
    if track.run >= min(setup.capacity // 2, track.inliers if track.model == STEADY else 99):
        # The horizon's own median would follow now.
        look.threshold = min(look.threshold, track.evidence)
    # With no history to go by, there is nothing to prefer to the sample.
    if setup.capacity == 1 or track.restless >= _WILD:
        look.threshold, look.jumps = 0.0, True
    elif track.lag > _OUTDATED:
        look.threshold, look.jumps = 0.0, look.z > STIRRED and not look.departs
    if look.departs and track.run + 1 >= max(setup.capacity, _LONGEST_REFUSAL):
        look.jumps = True
    return sigma


@kernel
def absorb(
    out: Bools, setups: Records, tracks: Records, filters: Records, looks: Records, mood: Records,
    samples: Floats, count: Ints, starts: Ints, zones: Ints, zone_count: int,
) -> None:  # fmt: skip
    """Take the examined samples into the horizons and filters, now that the jumps are known."""
    members, active = np.zeros(zone_count), np.zeros(zone_count)
    for i in range(len(looks)):
        for k in range(starts[i], starts[i + 1]):
            members[zones[k]] += 1
            active[zones[k]] += not out[i] and (
                tracks[i].model != STEADY or tracks[i].restless > _CALM
            )
    motion = np.zeros(zone_count)
    taken = outliers = 0
    moved = False
    for i in range(len(looks)):
        look, track = looks[i], tracks[i]
        if not look.fresh:
            continue
        if count[i] == 0:
            count[i] = restart(track, filters[i], samples[i], look.value)
            continue
        company = 0.0
        for k in range(starts[i], starts[i + 1]):
            company = max(company, active[zones[k]] / members[zones[k]])
        taken += 1
        outliers += look.departs and not look.jumps and track.run < 3 and look.support < 0.5
        _follow(
            look, track, filters[i], setups[i], _TO_LEAVE_STEADY - _NEIGHBOURS_DISCOUNT * company
        )
        count[i] = _enter(look, track, setups[i], samples[i], count[i])
        _remember(look, track, setups[i])
        if not out[i]:
            moved |= (look.jumps and look.departs) or track.unrest > _CLEARLY_MOVING
            moved |= _creep(track, setups[i]) > _CLEARLY_CREEPING
            for k in range(starts[i], starts[i + 1]):
                motion[zones[k]] = max(motion[zones[k]], look.motion)
    for i in range(len(looks)):
        look, passed_by = looks[i], 0.0
        for k in range(starts[i], starts[i + 1]):
            passed_by = max(passed_by, motion[zones[k]])
        believed = look.fresh and (look.jumps or not look.departs)
        tracks[i].lag = 0.0 if believed or setups[i].capacity == 1 else tracks[i].lag + passed_by
    plant = mood[0]
    plant.samples = min(plant.samples + taken, max(taken, _OUTLIER_MEMORY))
    plant.outlier_rate += (outliers - taken * plant.outlier_rate) / plant.samples
    plant.outlier_rate = max(plant.outlier_rate, RAREST_OUTLIERS)
    plant.calm = 0 if moved else plant.calm + 1


@kernel
def restart(track: Records, filters: Records, row: Floats, value: float) -> int:
    """Forget a sensor's past, and return the count of its horizon: one."""
    track.last = track.location = track.trail = row[0] = value
    track.interval = track.steady_lead = track.unrest = track.evidence = track.restless = 0.0
    track.mobility = track.reluctance = track.residual = track.wander = 0.0
    track.tenure = _LONG_AGO
    track.settled = track.run = track.leaps = track.jumped = 0
    track.model, track.inliers, track.lag, track.former = STEADY, 1.0, 0.0, math.nan
    trends.start(filters, value)
    return 1


@kernel
def _follow(
    look: Records, track: Records, filters: Records, setup: Records, to_leave: float
) -> None:
    """Run the filters, and choose between them and the horizon."""
    sigma = _sigma(setup, look.value - look.gap)
    if look.jumps and look.z > STIRRED:
        look.motion = abs(look.gap) / sigma
    if setup.capacity == 1:
        return
    if look.dropped and not look.jumps:
        return
    residual = (look.value - track.location) / sigma
    steady_fit = likelihood(residual, 1 + 1 / max(track.inliers, 1.0))
    residual = 0.0 if look.departs else min(max(residual, -GATE), GATE)
    track.wander += (residual * track.residual - track.wander) / _WANDER_MEMORY
    track.residual = residual
    # One step in a quiet spell is no sign that the sensor wanders.
    if not (look.jumps and track.restless == 0):
        trends.compete(filters, look, sigma, track.model)
    trends.update(filters, look.value, sigma, look.jumps or not look.departs, look.jumps != 0)
    if look.jumps and track.jumped:
        trends.suggest_slope(filters, look.value - track.last)
    track.unrest = min(max(track.unrest + look.fit - steady_fit, 0.0), _MOST_UNREST)
    trends.choose(filters, track, steady_fit - look.fit, to_leave)
    if track.model == STEADY:
        track.unrest = 0.0
    elif not look.jumps:
        f = filters[track.model]
        look.motion = abs(f.slope) / sigma if f.p11 > 0 else math.sqrt(f.p00)


@kernel
def _enter(look: Records, track: Records, setup: Records, row: Floats, count: int) -> int:
    """Enter the sample into its horizon, run Step 1, and return the horizon's count."""
    if look.jumps:
        near, keep = GATE * _sigma(setup, look.value), 0
        while keep < min(track.run, count) and abs(row[count - 1 - keep] - look.value) < near:
            keep += 1
        count, track.settled = keep_newest(row, count, keep), keep
        if track.jumped and abs(look.value - track.former) < near:
            track.mobility = max(0.0, track.mobility - 2 / _MOBILITY_MEMORY)
        track.former = look.value - look.gap
    elif look.dropped and 2 * (track.run + 1) >= setup.capacity:
        # Samples that the balances contradict must not become the horizon's majority.
        return count
    count = append(row, count, setup.capacity, look.value)
    # An established level outvotes a cluster of outliers, which the median would land on.
    established = 2 * track.settled > setup.capacity and track.inliers > 0.3 * count
    vouched_for = not math.isnan(track.former) and 2 * track.inliers >= count
    anchored = track.model == STEADY and (established or vouched_for)
    start = track.location if anchored and not look.jumps else median(row, count)
    sigma = _sigma(setup, start)
    track.location = biweight_location(row, count, sigma, start)
    track.inliers = 0.0
    for j in range(count):
        track.inliers += abs(row[j] - track.location) < GATE * sigma
    return count


@kernel
def _remember(look: Records, track: Records, setup: Records) -> None:
    leapt = abs(look.value - track.last) > GATE * _sigma(setup, look.value)
    track.mobility *= (1 - 1 / _MOBILITY_MEMORY) * (track.mobility > _RAREST_MOVES)
    if look.jumps and look.z > STIRRED and look.support > SUPPORTED:
        track.mobility += 1 / _MOBILITY_MEMORY
    if look.departs and not look.jumps:
        track.run += 1
        track.leaps += leapt
        track.evidence += 0.0 if look.dropped else look.own
    else:
        # Departures count as restlessness only once they have proved to be the plant's doing.
        hits = track.leaps + leapt if look.departs else 0
        if hits:
            track.restless = 1 - (1 - track.restless) * (1 - _RESTLESS_MEMORY) ** hits
        else:
            track.restless *= (1 - _RESTLESS_MEMORY) * (track.restless > 1e-3)
        track.run = track.leaps = 0
        track.evidence = 0.0
        track.settled += 1
    track.last, track.jumped = look.value, look.jumps and look.departs
    if look.jumps or track.model != STEADY or track.settled < setup.capacity:
        track.trail = track.location
    else:
        track.trail += (track.location - track.trail) / (1 + _TRAIL * setup.capacity)


@kernel
def _creep(track: Records, setup: Records) -> float:
    """Return how far the location has left its trail, in its own standard deviations."""
    distance = abs(track.location - track.trail) / _sigma(setup, track.location)
    return distance * math.sqrt(track.inliers)


@kernel
def frame(
    live: Bools, doubt: Floats, setups: Records, tracks: Records, filters: Records, looks: Records,
    samples: Floats, count: Ints, sigma: Floats, shown: Floats, shown_count: Ints,
    shown_sigma: Floats, location: Floats, weight: Floats, pending: Floats,
) -> bool:  # fmt: skip
    """Write the solver's window. A moving sensor's horizon is its filter's level, and no more.

    `doubt` is a variance, in sigmas squared, to add to each sensor's location. `pending` gets
    how far each location may lie behind a move that is not followed. Returns whether any may.
    """
    waiting = False
    for i in range(len(tracks)):
        track, pending[i] = tracks[i], 0.0
        if track.model == STEADY:
            location[i], shown_count[i] = track.location, count[i]
            for j in range(count[i]):
                shown[i, j] = samples[i, j]
            weight[i] = max(track.inliers, 0.1)
        else:
            f = filters[i][track.model]
            location[i], shown[i, 0], shown_count[i], weight[i] = f.level, f.level, 1, 1 / f.p00
        sigma[i] = shown_sigma[i] = _sigma(setups[i], location[i])
        if not live[i] or count[i] == 0 or doubt[i] == math.inf:
            weight[i] = 0.0
            continue
        repeated = track.run > max(track.leaps, 1) and track.evidence > REPEAT_EVIDENCE
        if repeated or (track.run and looks[i].support > SUPPORTED and not looks[i].dropped):
            # Departures that agree with each other or the balances: the 95% interval reaches them.
            pending[i], waiting = (track.last - location[i]) / 2, True
        elif track.wander > _WANDERING and not track.run and track.model != trends.STRAIGHT:
            # Neighbours lag together, so the balances remove none of that error.
            pending[i], waiting = track.last - location[i], True
        elif _creep(track, setups[i]) > _CREEPING:
            slope = (track.location - track.trail) / (_TRAIL * setups[i].capacity)
            pending[i], waiting = slope * (count[i] - 1) / 2, True
        if track.lag > 0 or doubt[i] > 0:
            weight[i] = 1 / (1 / weight[i] + min(track.lag**2, 1e6) + doubt[i])
        if weight[i] < 1:
            # A light weight would let a robust loss heap the whole imbalance on this sensor.
            shown_sigma[i], weight[i] = sigma[i] / math.sqrt(weight[i]), 1.0
    return waiting

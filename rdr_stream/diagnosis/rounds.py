"""One round of diagnosis: take the samples in, judge them, and learn from them."""

import math

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints, Records
from rdr_stream.diagnosis import changes, faults, motion, sifting, spikes
from rdr_stream.diagnosis.frozen import (
    at_rest,
    coarseness,
    is_stuck,
    note_gap,
    takes_copy,
    waits_for_change,
    watch_repeats,
)
from rdr_stream.diagnosis.limits import GATE, LASTING, LIFETIME, MEMORY, RECENT
from rdr_stream.diagnosis.meters import learn_noise, noise_share, sigma_of, trusted
from rdr_stream.diagnosis.standing import offset_of
from rdr_stream.diagnosis.watch import Watch, horizon
from rdr_stream.estimation.horizons import append
from rdr_stream.estimation.least_squares import weigh
from rdr_stream.estimation.sparse.factor import INVERTED, PROGRESS, copy
from rdr_stream.jit import kernel

_KEPT = 1.25
"""The tests keep their weights until one is off by this factor."""
_CHECKED = 0.2
"""The redundancy at which a meter's own residuals say as much of its noise as the plant's do."""
_LEFT_OUT = 100.0
"""A fault's first suspect is tested with this many times its variance, so the others size it."""


@kernel
def resume(w: Watch, resumed: Bools) -> None:
    """After an outage a meter's samples are too old, and its offset may have moved."""
    for i in range(len(resumed)):
        if resumed[i]:
            w.meters[i].samples = min(w.meters[i].samples, LASTING + 1)
            w.spikes[i].run, w.samples[i].aside = 0, False


@kernel
def admit(w: Watch, sensors: Ints, times: Floats, values: Floats, blur: Floats, live: Bools) -> int:
    """Take samples until a sensor comes again, and return how many. Set up the tests."""
    samples, plant, taken = w.samples, w.plant[0], 0
    for i in range(len(samples)):
        samples[i].fresh = False
    plant.lapped, before = -math.inf, plant.now
    while taken < len(sensors) and not samples[sensors[taken]].fresh:
        i, time = sensors[taken], times[taken]
        spec, track, s = w.specs[i], w.tracks[i], samples[i]
        r, overtaken = w.repeats[i], spec.lab and time < s.time  # By a later assay.
        filled = r.filled
        if not (overtaken or (w.counts[i] > 0 and takes_copy(r, values[taken]))):
            if spec.capacity > 1:
                plant.lapped = max(plant.lapped, s.time)
            gap = motion.elapse(track, time)
            # A restless tag's past is worth nothing after a missed sample, a still one's not long.
            if spec.capacity > 1 and gap > (1.5 if track.best else max(spec.capacity / 2, 1.5)):
                track.best = motion.NEWEST if track.best else 0
                w.counts[i] *= gap <= max(spec.capacity / 2, 1.5)
            note_gap(r, values[taken], gap)
            s.blur = blur[taken] ** 2 or (0.0 if spec.holds else coarseness(r, s.sigma))
            _take(spec, w.meters[i], track, s, time, values[taken], w.counts[i])
            excused = spec.holds or spec.lab or blur[taken] > 0
            excused |= at_rest(spec, s.raw, s.sigma)
            watch_repeats(r, s.raw, time, math.sqrt(s.noise), excused)
            if r.filled and not filled:
                motion.slow_down(track, r.last + 1, r.usual)
                w.counts[i], w.meters[i].jitters, s.surprising = 0, 0, False
            spikes.note_jump(w.spikes[i], s)
        plant.now, taken = max(plant.now, time), taken + 1
    plant.passed = plant.now - before
    plant.reviewed = min(plant.reviewed, plant.now) if taken else plant.reviewed
    stale = False
    for i in range(len(samples)):
        spec, s, f = w.specs[i], samples[i], w.faults[i]
        if w.repeats[i].frozen and f.first >= 0:
            faults.end(w.faults, f.first)
        s.live, s.doubt = live[i] and (s.fresh or w.counts[i] > 0) and not w.repeats[i].frozen, 0.0
        variance = math.inf
        if s.live:
            w.values[i] = s.reading - offset_of(spec, w.meters[i], s.reading, s.sigma)
            w.values[i] += _untrusted(w.meters[i], s) + s.carried
            variance = s.sigma**2 if spec.holds else s.noise
            if spec.lab or not s.fresh:
                variance += motion_since(spec, w.tracks[i], s, plant.now)
            if f.first == i:
                w.values[i] -= f.amount
                variance = _LEFT_OUT * (variance + f.amount**2)
        w.variances[i] = variance
        stale |= not w.weights[i] <= _KEPT * variance <= _KEPT**2 * w.weights[i]
    if stale:
        copy(w.variances, w.weights)
    for node in range(len(w.open_nodes)):
        cause = len(samples) + node
        w.open_nodes[node] = w.suspended[node] or w.faults[cause].first == cause
    return taken


@kernel
def _untrusted(meter: Records, s: Records) -> float:
    """Return the part of the baseline that is left in a sample."""
    return (1 - trusted(meter, s.noise / s.sigma**2)) * meter.baseline * s.sigma


@kernel
def motion_since(spec: Records, track: Records, s: Records, now: float) -> float:
    """Return the variance by which the process has moved since the horizon's newest sample."""
    if spec.holds or spec.lab or track.waits:
        return s.faded
    return s.faded + track.motion * motion.intervals_since(track, now)


@kernel
def _take(
    spec: Records, meter: Records, track: Records, s: Records, time: float, raw: float, count: int
) -> None:
    last, passed = s.raw, time - s.time
    known = count > 0 and not s.aside
    s.step = raw - last if known else math.nan
    s.fresh, s.aside, s.time, s.raw, s.reading = True, False, time, raw, raw
    if meter.lag > 0 and known and passed > 0:
        s.reading += meter.lag * _slope(s, meter.lag, passed)
    else:
        s.slope = 0.0
    s.jump = s.reading - track.location if count else 0.0
    level = track.location if count else raw
    sigma = sigma_of(spec, level)
    s.spread = motion.forecast_variance(
        track, noise_share(spec, meter, level) * sigma**2 + s.blur, time
    )
    # What is within the sigma is not worth doubting, and two samples show nothing of a tag's ways.
    s.surprising = s.jump**2 > max(GATE**2 * s.spread, sigma**2) and track.samples >= 2
    s.surprising &= not (spec.holds or spec.lab)
    # A relative sigma must not make a dead meter precise, nor a spike vague.
    own, other = (level, raw) if s.surprising else (raw, s.estimate if track.samples else raw)
    level = spec.zero + max(abs(own - spec.zero), abs(other - spec.zero) / 2)
    s.sigma = sigma_of(spec, level)
    s.noise = noise_share(spec, meter, level) * s.sigma**2 + s.blur
    # A coarse counter's samples lie far apart, and none of them is an outlier for that.
    s.sigma = math.hypot(s.sigma, math.sqrt(s.blur))


@kernel
def _slope(s: Records, lag: float, passed: float) -> float:
    """Return the readings' rate of change, smoothed over half the lag, as far as it is no noise."""
    rate = min(2 * passed / (passed + lag), 1.0)
    s.slope += rate * (s.step / passed - s.slope)
    s.slopes += (s.slope**2 - s.slopes) / RECENT
    chance = 2 * s.noise * (rate / passed) ** 2 / (2 - rate)
    return s.slope * (1 - chance / s.slopes) if s.slopes > chance else 0.0


@kernel
def reweigh(w: Watch, curved: bool) -> None:
    """Bring `tests` back to its own weights, and to the balances as they now are."""
    ls = w.tests
    same = not curved and ls.factor.tally[PROGRESS] == INVERTED
    for i in range(len(w.weights)):
        same &= ls.variance[i] == w.weights[i]
    for node in range(len(w.open_nodes)):
        same &= ls.factor.open[node] == w.open_nodes[node]
    if not same:
        weigh(ls, w.weights, w.open_nodes)


@kernel
def judge(w: Watch) -> None:
    """Sift the round's samples, and learn from them. `tests` has just been weighed."""
    ls, samples, plant, surprising = w.tests, w.samples, w.plant[0], 0
    for i in range(len(samples)):
        s = samples[i]
        s.information = ls.information[i]
        # A sample that was set aside stays in question until the next: others may yet join it.
        s.surprising &= s.fresh or s.aside
        s.aside &= not s.live
        surprising += s.live and s.surprising
    sifting.sift(w, plant.lapped, surprising)
    pooled, moving = _take_estimates(w)
    stride = sifting.stride(w) if surprising > 1 else 0.0
    samples_seen = spikes_seen = moves_seen = motion_seen = quiet = noise = 0.0
    for i in range(len(samples)):
        spec, meter, s, habit = w.specs[i], w.meters[i], samples[i], w.spikes[i]
        if s.live and s.fresh and not (spec.holds or spec.lab):
            _learn_noise(meter, habit, s, w.weights[i] * s.information, pooled, plant.quiet)
        if s.live and (s.fresh or spec.holds):
            s.time = s.time if s.fresh else plant.now
            plant.due |= _learn_offset(w, i)
        if s.live and (s.fresh or s.surprising) and not s.aside:
            _enter(w, i, moving)
        elif sifting.is_unheard(w, i):
            s.faded += (stride * s.sigma) ** 2
        samples_seen, spikes_seen = samples_seen + habit.samples, spikes_seen + habit.spikes
        moves_seen, quiet = moves_seen + habit.moves, quiet + (meter.noise < 1) / len(samples)
        noise += min(meter.noise, 1.0) / len(samples)
        if w.tracks[i].motion:
            motion_seen += min(math.sqrt(w.tracks[i].motion) / s.sigma, 2 * GATE) / len(samples)
    plant.samples, plant.spikes = samples_seen, spikes_seen
    plant.moves, plant.motion, plant.quiet, plant.noise = moves_seen, motion_seen, quiet, noise
    plant.rounds, plant.calm = plant.rounds + 1, plant.calm + 1
    for cause in range(len(w.faults)):
        if w.faults[cause].first == cause:
            _follow_fault(w, cause)


@kernel
def _take_estimates(w: Watch) -> tuple[float, bool]:
    """Note what the round's test says of each sample.

    Return the noise that all the balances show together, and whether the plant has made a step.
    """
    ls, plant, pooled, degrees = w.tests, w.plant[0], 0.0, 0.0
    fresh = departed = believed = 0
    for i in range(len(w.samples)):
        s, track, column = w.samples[i], w.tracks[i], w.specs[i].variable
        s.deviation = s.rate = 0.0
        if not s.live:
            continue
        # The rates must close the balances, or they would seem to show a lag that all meters share.
        if w.counts[i] > 0 and plant.motion and plant.passed > 0:
            s.rate = (ls.factor.x[column] - s.estimate) / plant.passed
        s.estimate, s.estimate_variance = ls.factor.x[column], ls.uncertainty.variance[column]
        withheld, score = s.jump if s.aside else 0.0, math.nan
        s.deviation = w.values[i] + withheld - s.estimate
        if ls.information[i] > 0:
            information = ls.information[i] if w.variances[i] == w.weights[i] else s.information
            score = (withheld + ls.scores[i] / ls.information[i]) * math.sqrt(information)
        if s.fresh or w.specs[i].holds:
            share = (w.weights[i] - s.blur) / s.sigma**2 if w.faults[i].first != i else math.nan
            s.score, s.scatter = score, (score - s.score) ** 2 / 2 * max(share, 0.0)
            if s.scatter >= 0 and s.step == s.step and not s.surprising:
                redundancy = w.weights[i] * s.information
                pooled, degrees = (
                    pooled + redundancy * min(s.scatter, GATE**2),
                    degrees + redundancy,
                )
        if s.fresh and not s.aside and w.counts[i] > 0:
            fresh, believed = fresh + 1, believed + (s.surprising and s.company > 1)
            departed += motion.departure(track, s.estimate, s.estimate_variance) > GATE**2
    return pooled / degrees if degrees else math.nan, believed > 0 or departed > max(fresh / 4, 2)


@kernel
def _enter(w: Watch, i: int, moving: bool) -> None:
    """Put a sample in its horizon, which starts again if the variable has made a step."""
    track, s, count = w.tracks[i], w.samples[i], w.counts[i]
    departure = motion.departure(track, s.estimate, s.estimate_variance)
    # Others may show a step that the tag's own noise hides. A quiet tag shows one within its sigma.
    moved = s.surprising or departure > (9.0 if moving else math.inf)
    moved |= GATE**2 * s.spread < s.jump**2 <= s.sigma**2
    motion.follow(track, w.gains, s.estimate, s.estimate_variance, count, moved)
    # Each such report says that the value has changed, and the silence after it that it has not.
    track.waits = waits_for_change(w.repeats[i])
    if track.waits:
        track.best = motion.NEWEST
    if s.surprising:
        spikes.note_move(w.spikes[i], s)
    if moved and count > 0 and track.samples > LASTING:
        w.plant[0].calm = 0
    reading = s.reading
    if not moved and track.best and w.gains[track.best] < 1:
        # Its few samples cannot outvote a small spike, so it gets Huber's limit in their place.
        reach = GATE / 2 * math.sqrt(s.spread)
        reading -= s.jump - min(max(s.jump, -reach), reach)
    w.counts[i] = append(horizon(w, i), 0 if moved else count, w.capacity[i], reading)
    motion.locate(track, w.gains, horizon(w, i), w.counts[i], s.sigma)
    track.taken, s.faded = s.time, s.faded if w.specs[i].lab else 0.0


@kernel
def _learn_noise(
    meter: Records, habit: Records, s: Records, redundancy: float, pooled: float, quiet: float
) -> None:
    # A meter that the balances hardly check shows its neighbours' noise, and not its own.
    own = redundancy**2 / (redundancy**2 + _CHECKED**2)
    scatter = own * s.scatter + (1 - own) * pooled if pooled >= 0 else s.scatter
    jitter = (s.step**2 / 2 - s.blur) / s.sigma**2
    # Spikes are rare. Where they are not, they are the noise.
    if habit.spikes < habit.samples / 6 + LASTING and (s.surprising or math.isnan(s.step)):
        jitter = scatter = math.nan
    learn_noise(meter, jitter, scatter, quiet)


@kernel
def _learn_offset(w: Watch, i: int) -> bool:
    """Move the baseline towards the sample. Return whether the meter has only now settled."""
    spec, meter, history, s = w.specs[i], w.meters[i], w.histories[i], w.samples[i]
    deviation = s.deviation - _untrusted(meter, s)
    meter.samples += 1
    # An offset that wanders is followed more closely.
    rate, learned = max(1 / min(meter.samples, MEMORY), min(history.wander, 1.0) / RECENT), 0.0
    meter.reference += rate * (s.estimate - meter.reference)
    meter.magnitude += rate * (abs(s.estimate - spec.zero) - meter.magnitude)
    if meter.samples > LASTING and not (s.aside or w.faults[i].first == i):
        widest = GATE * math.sqrt(1 + meter.excess)
        learned = rate * min(max(deviation / s.sigma, -widest), widest)
        meter.baseline += learned
    # One more spike says the less of a fault, the more of them the tag has.
    rarity = -math.log(spikes.spike_rate(w.spikes[i], w.plant[0])) if s.aside else math.inf
    changes.remember(history, s, learned, 0.8 * rarity)
    if meter.samples != LASTING:
        return False
    # The first samples may hold spikes and gross errors, which nothing could tell apart until now.
    count = min(history.length, LASTING)
    meter.baseline += changes.shift(history, count, s.sigma, s.sigma, np.empty(RECENT)) / s.sigma
    changes.unlearn(history, count)
    s.score = math.nan
    return True


@kernel
def _follow_fault(w: Watch, cause: int) -> None:
    f, ls, n = w.faults[cause], w.tests, len(w.samples)
    if cause < n:
        spec, meter, s = w.specs[cause], w.meters[cause], w.samples[cause]
        if not (s.live and (s.fresh or spec.holds)):
            return
        over = not faults.goes_on(f, f.amount + s.deviation, np.empty(RECENT))
        # The error has grown ever since the reading last changed: the plant moved, and it did not.
        r = w.repeats[cause]
        r.frozen |= f.kind == faults.DRIFT and is_stuck(r, spec, s.sigma, f.age)
        # A change that has left the meter within its sigma becomes its offset in the end.
        offset = f.amount + offset_of(spec, meter, s.estimate, s.sigma)
        if f.age > LIFETIME and offset**2 < 4 * (s.sigma**2 - s.noise) and not over:
            meter.baseline += f.amount / s.sigma
            over = w.plant[0].due = True
        if over:
            changes.unlearn(w.histories[cause], min(w.histories[cause].length, RECENT))
            sifting.start_afresh(w, cause)
    else:
        p, row = ls.layout.pattern, cause - n
        loss, known = -ls.factor.rhs[row], not w.suspended[row]
        for at in range(p.row_start[row], p.row_start[row + 1]):
            column = p.column[p.by_row[at]]
            loss += ls.factor.jacobian[p.by_row[at]] * ls.factor.x[column]
            known &= ls.uncertainty.determined[column]
        over = known and not faults.goes_on(f, loss, np.empty(RECENT))
    if over:
        faults.end(w.faults, cause)

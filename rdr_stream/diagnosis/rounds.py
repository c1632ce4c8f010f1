"""One round of a steady plant: take the samples in, judge them, and learn from them."""

import math

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.diagnosis import calibration, changes, faults, frozen, meters, motion, tags
from rdr_stream.diagnosis.limits import BATCH, GATE, LASTING, MEMORY, RECENT, SURE, VAGUE
from rdr_stream.diagnosis.sifting import sift
from rdr_stream.diagnosis.spikes import PRIOR, note_jump, note_move
from rdr_stream.diagnosis.standing import review
from rdr_stream.diagnosis.watch import Watch
from rdr_stream.estimation.least_squares import reweigh
from rdr_stream.jit import kernel

_KEPT = 1.25
"""The tests keep their weights until one is off by this factor."""
_CHECKED = 0.2
"""The redundancy at which a meter's own residuals say as much of its noise as the plant's do."""


@kernel
def admit(w: Watch, sensors: Ints, times: Floats, values: Floats, blur: Floats, live: Bools) -> int:
    """Take samples until a sensor comes again, and return how many. Set up the tests."""
    plant, n, taken, stale = w.plant[0], len(live), 0, False
    for s in w.samples:
        s.fresh = False
    plant.lapped, before = -math.inf, plant.now
    while taken < len(sensors) and not w.samples[sensors[taken]].fresh:
        i, time = sensors[taken], times[taken]
        spec, track, s = w.specs[i], w.tracks[i], w.samples[i]
        # A later assay may have overtaken it.
        if not ((spec.lab and time < s.time) or tags.takes_copy(w, i, values[taken])):
            gap = motion.elapse(track, time)
            plant.lapped = max(plant.lapped, s.time) if w.capacity[i] > 1 else plant.lapped
            # A restless tag's past is worth nothing after a missed sample, a still one's not long.
            if w.capacity[i] > 1 and gap > frozen.MISSED:
                track.best = motion.NEWEST if track.best else 0
                w.counts[i] *= gap <= w.capacity[i] / 2
            tags.take(w, i, time, values[taken], blur[taken], gap)
            s.surprising &= not (spec.holds or spec.lab)
            note_jump(w.spikes[i], s)
        plant.now, taken = max(plant.now, time), taken + 1
    plant.passed = plant.now - before
    plant.reviewed = plant.now if before == -math.inf else plant.reviewed
    for i in range(n):
        spec, m, s, f, variance = w.specs[i], w.meters[i], w.samples[i], w.faults[i], math.inf
        faults.end(w, f.first if w.repeats[i].frozen else -1)
        s.live, s.doubt = live[i] and (s.fresh or w.counts[i] > 0) and not w.repeats[i].frozen, 0.0
        if s.live:
            s.left = (1 - meters.trusted(m, s.noise / s.sigma**2)) * m.baseline * s.sigma
            offset = meters.offset_of(spec, m, s.reading, s.sigma) + f.amount * (f.first == i)
            w.values[i] = s.reading + s.carried + s.left - offset
            variance = s.sigma**2 if spec.holds else s.noise
            variance += tags.motion_since(w, i, plant.now) if spec.lab or not s.fresh else 0.0
        w.variances[i] = VAGUE * (variance + f.amount**2) if f.first == i else variance
        stale |= not w.weights[i] <= _KEPT * w.variances[i] <= _KEPT**2 * w.weights[i]
    for i in range(n if stale else 0):
        w.weights[i] = w.variances[i]
    for node in range(len(w.open_nodes)):
        w.open_nodes[node] = w.suspended[node] or w.faults[n + node].first == n + node
    return taken


@kernel
def diagnose(w: Watch, curved: bool) -> None:
    """Finish the round that `admit` began. After `OutOfRoom` it may be called again."""
    plant, looks = w.plant[0], 0
    if not plant.judged:
        reweigh(w.tests, w.weights, w.open_nodes, curved)
        sift(w)
        _learn(w)
        for cause in range(len(w.faults)):
            if w.faults[cause].first == cause:
                faults.follow(w, cause)
        plant.rounds, plant.calm, plant.judged = plant.rounds + 1, plant.calm + 1, True
    while looks < BATCH and faults.name_change(w):
        looks += 1
    if plant.due or plant.rounds % RECENT == 0:
        review(w)
    calibration.calibrate(w)
    plant.judged = plant.due = False


@kernel
def _learn(w: Watch) -> None:
    ls, plant, n = w.tests, w.plant[0], len(w.samples)
    pooled = degrees = fresh = departed = seen = spiked = moved = quiet = 0.0
    for i in range(n):
        s, track, column = w.samples[i], w.tracks[i], w.specs[i].variable
        s.deviation = s.rate = s.departure = 0.0
        if not s.live:
            continue
        # The rates must close the balances, or they would seem to show a lag that all meters share.
        if w.counts[i] > 0 and plant.passed > 0:
            s.rate = (ls.factor.x[column] - s.estimate) / plant.passed
        s.estimate, s.estimate_variance = ls.factor.x[column], ls.uncertainty.variance[column]
        s.deviation = w.values[i] + s.jump * s.aside - s.estimate
        if s.fresh or w.specs[i].holds:
            information = ls.information[i] if w.variances[i] == w.weights[i] else s.information
            score = (s.jump * s.aside + ls.scores[i] / ls.information[i]) * math.sqrt(information)
            share = (w.weights[i] - s.blur) / s.sigma**2 if w.faults[i].first != i else math.nan
            s.score, s.scatter = score, (score - s.score) ** 2 / 2 * max(share, 0.0)
            if s.scatter >= 0 and not (math.isnan(s.step) or s.surprising):
                pooled += w.weights[i] * s.information * min(s.scatter, GATE**2)
                degrees += w.weights[i] * s.information
        if s.fresh and not s.aside and w.counts[i] > 0:
            usual, fresh = max(track.scale, s.estimate_variance * (1 + track.averaged)), fresh + 1
            s.departure = abs(s.estimate - track.forecasts[track.best]) / math.sqrt(usual)
            departed += n if s.surprising and s.company > 1 else s.departure > GATE
    for i in range(n):
        spec, m, s, h = w.specs[i], w.meters[i], w.samples[i], w.spikes[i]
        plain = not (s.surprising or math.isnan(s.step) or spec.holds or spec.lab)
        if s.live and s.fresh and plain:
            # A meter that the balances hardly check shows its neighbours' noise, and not its own.
            own = 1 / (1 + (_CHECKED / (w.weights[i] * s.information)) ** 2)
            scatter = own * s.scatter + (1 - own) * pooled / degrees if degrees else s.scatter
            meters.learn_noise(m, (s.step**2 / 2 - s.blur) / s.sigma**2, scatter, plant.quiet)
        if s.live and (s.fresh or spec.holds):
            s.time = s.time if s.fresh else plant.now
            _learn_offset(w, i)
        if s.live and (s.fresh or s.surprising) and not s.aside:
            # Where a quarter of the plant steps, three standard deviations show a tag's part in it.
            _enter(w, i, s.surprising or (departed > max(fresh / 4, 2) and s.departure > 3))
        seen, spiked, moved = seen + h.samples, spiked + h.spikes, moved + h.moves
        quiet += m.noise < 1
    plant.spikes, plant.moves, plant.quiet = spiked / (seen + 1), moved / (seen + PRIOR), quiet / n


@kernel
def _enter(w: Watch, i: int, moved: bool) -> None:
    track, s, count = w.tracks[i], w.samples[i], w.counts[i]
    moved |= GATE**2 * s.spread < s.jump**2 <= s.sigma**2  # A quiet tag shows so small a step.
    motion.follow(track, w.gains, s.estimate, s.estimate_variance, count, moved)
    # Each such report says that the value has changed, and the silence after it that it has not.
    track.best = motion.NEWEST if w.repeats[i].waits else track.best
    if s.surprising:
        note_move(w.spikes[i], s)
    w.plant[0].calm *= not (moved and count > 0 and track.samples > LASTING)
    # A few samples cannot outvote a small spike, so it gets Huber's limit in their place.
    few = not moved and track.best > 0 and w.gains[track.best] < 1
    reach = GATE / 2 * math.sqrt(s.spread) if few else math.inf
    tags.enter(w, i, s.reading - (s.jump - min(max(s.jump, -reach), reach)), moved)
    s.faded = s.faded if w.specs[i].lab else 0.0


@kernel
def _learn_offset(w: Watch, i: int) -> None:
    """Move the baseline towards the sample, and more closely if it wanders."""
    m, h, s = w.meters[i], w.histories[i], w.samples[i]
    m.samples += 1
    rate = max(1 / min(m.samples, MEMORY), min(h.wander, 1.0) / RECENT)
    m.reference += rate * (s.estimate - m.reference)
    changes.remember(h, s, (w.spikes[i].spikes + 1) / (w.spikes[i].samples + PRIOR))
    if m.samples == LASTING:  # The first samples may hold spikes, which only now stand out.
        m.baseline += changes.middle(h.deviations, h.length, LASTING, s.sigma, 0.0) / s.sigma
        changes.forget(h, -math.inf)
        s.score, w.plant[0].due = math.nan, True
    elif m.samples > LASTING and not (s.aside or w.faults[i].first == i):
        # A settled meter's change is taken in no faster than its noise, so it can still be named.
        most = SURE * math.sqrt(s.noise * (1 + h.wander)) / s.sigma + (RECENT / m.samples) ** 4
        most = min(most, GATE * math.sqrt(1 + m.excess))
        m.baseline += rate * min(max((s.deviation - s.left) / s.sigma, -most), most)

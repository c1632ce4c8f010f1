"""Tell spikes from moves.

A sample that surprises its tag's past is a spike, a move of its own, or part of one event that
moved some share of its block's tags or of all the plant's. A move must close the balances. A sample
that they then still contradict is doubted by as much, which takes it out of the estimate.
"""

import math

import numpy as np

from rdr_stream.diagnosis import motion, spikes
from rdr_stream.diagnosis.limits import DECISIVE, DOUBLE, GATE, LASTING, RECENT
from rdr_stream.diagnosis.watch import Watch
from rdr_stream.estimation.least_squares import rescore
from rdr_stream.jit import kernel


@kernel
def sift(w: Watch) -> None:
    """Set each sample's `aside` and `doubt`, and leave `tests` scored on what is believed."""
    surprising = 0
    for i in range(len(w.samples)):
        s, w.variances[i] = w.samples[i], w.weights[i]
        # A sample that was set aside stays in question until the next: others may yet join it.
        s.surprising &= s.live and (s.fresh or s.aside)
        s.aside, s.information = s.aside and not s.live, w.tests.information[i]
        surprising += s.surprising
    if surprising:
        _allow_for_step(w, False)
        rescore(w.tests, w.values, w.variances, w.open_nodes)
        _weigh_odds(w)
    for _ in range(RECENT):
        rescore(w.tests, w.values, w.variances, w.open_nodes)
        if not _doubt(w):
            break
    _allow_for_step(w, True)


@kernel
def _allow_for_step(w: Watch, believed: bool) -> None:
    """A polled tag that has not reported may have made the others' mean step, in sigmas. No sample
    counts for more than the runner-up, since a move takes two."""
    total = largest = second = count = 0.0
    for s in w.samples:
        size = abs(s.jump) / s.sigma if s.fresh and s.surprising and not s.aside else 0.0
        total, count = total + size, count + (s.live and s.fresh)
        largest, second = max(largest, size), max(second, min(largest, size))
    for i in range(len(w.samples) if second else 0):
        spec, s = w.specs[i], w.samples[i]
        if s.live and not (s.fresh or s.surprising or spec.holds or spec.lab or w.repeats[i].waits):
            step = ((total - largest + second) / count * s.sigma) ** 2
            s.faded += step * believed
            w.variances[i] += step


@kernel
def _error(w: Watch, i: int) -> tuple[float, float]:
    """Return a sample's error by the others, and its weight by the sigmas and not by the noise."""
    information, whole = w.tests.information[i], w.samples[i].sigma ** 2 * (1 + w.meters[i].excess)
    weight = information * min(w.weights[i] / whole, 1.0)
    return (w.tests.scores[i] / information, weight) if information > 0 else (0.0, 0.0)


@kernel
def _weigh_odds(w: Watch) -> None:
    """Give each surprising sample its log odds of being a move, and set the spikes aside."""
    n, fits, table = len(w.samples), w.sizes, np.zeros((4, w.plant[0].blocks + 1))
    tags, jumped, event, rarest = table[0], table[1], table[2], table[3]  # The plant, then blocks.
    for i in range(n):
        for group in (0, w.blocks[i] + 1):
            tags[group] += w.samples[i].live and (w.samples[i].fresh or w.samples[i].surprising)
            jumped[group] += w.samples[i].surprising
    for i in range(n):
        s, h, track = w.samples[i], w.spikes[i], w.tracks[i]
        if s.surprising:
            # Spikes seldom close a balance of three. As meters lag, imbalances have heavy tails.
            error, weight = _error(w, i)
            fits[i] = math.log1p(s.jump**2 * weight) / 3 - 2 * math.log1p(error**2 * weight / 8)
            gap = max(motion.intervals_since(track, s.time) / max(h.run, 1), 1.0)
            s.odds, spike = spikes.chances(h, s, track.motion, gap, w.plant[0])
            fits[i] -= spike
            for group in (0, w.blocks[i] + 1):  # An event is as rare as its least likely step.
                joining = math.log(jumped[group] / (tags[group] + 1 - jumped[group]))
                event[group] += np.logaddexp(0.0, joining + fits[i])
                rarest[group] = min(rarest[group], s.odds)
    for i in range(n):
        s, h = w.samples[i], w.spikes[i]
        if s.surprising:
            s.odds, s.company = s.odds + fits[i], 1
            for group in (0, w.blocks[i] + 1):
                share = jumped[group] / (tags[group] + 1)
                odds = rarest[group] + event[group] + tags[group] * math.log1p(-share)
                odds = min(odds - math.log(share), fits[i] + math.log(share / (1 - share)))
                if odds > s.odds and jumped[group] > 1:
                    s.odds, s.company = odds, int(jumped[group])
            if spikes.returns(h, s):  # The last move was a spike, and this is its end.
                s.odds, s.company = DECISIVE, 1
            # No spike outlasts the horizon twice, and no tag spikes for a third of the time.
            rare = h.spikes + h.lingered < h.samples / 3 + LASTING
            if s.odds < 0 and rare and h.run < min(2 * LASTING, 2 * w.capacity[i] - 1):
                s.aside, w.values[i] = True, w.values[i] - s.jump
                w.variances[i] = s.spread if s.spread > DOUBLE * w.variances[i] else w.variances[i]


@kernel
def _doubt(w: Watch) -> bool:
    """Doubt the samples that the balances contradict most in each block, if there are any."""
    blame, highest, found = w.sizes, np.zeros(w.plant[0].blocks), False
    for i in range(len(w.samples)):
        s, (error, weight), blame[i] = w.samples[i], _error(w, i), -math.inf
        if error**2 * weight > GATE**2:
            # The less a tag is checked, the further off it must be to explain an imbalance.
            nearness = math.log(w.variances[i] * w.tests.information[i])
            odds = error * w.tests.scores[i] / 2 + nearness
            unexplained = abs(error) - abs(s.jump) if s.aside else abs(error - s.jump)
            allowed = unexplained < GATE * math.sqrt(s.spread) + abs(error) / 2
            if s.time <= w.plant[0].lapped and not s.fresh:  # Out of date: `spikes.chances`.
                likely = error**2 * weight + 5 * nearness > GATE**2
                blame[i] = odds + GATE**2 / 2 if likely else -math.inf
            elif allowed and not (s.surprising and s.company == 1 and s.odds > 0):
                # Of two that the balances cannot tell apart, the likelier has left its own past.
                blame[i] = odds + min(s.jump**2 / s.spread, GATE**2) / 2
            highest[w.blocks[i]] = max(highest[w.blocks[i]], blame[i], odds)
    for i in range(len(w.samples)):
        if blame[i] > highest[w.blocks[i]] * (1 - 1e-9) - DECISIVE:
            s, error, found = w.samples[i], _error(w, i)[0], True
            sided = s.aside and abs(error + s.jump) < abs(error) / 2  # The others side with it.
            if sided or (s.surprising and not s.aside and w.spikes[i].run < 2 * LASTING):
                s.aside, s.odds = not sided, math.inf if sided else -math.inf
                w.values[i] += s.jump if sided else -s.jump
            s.doubt = 0.0 if sided else error**2
            w.variances[i] += s.doubt
    return found

"""Tell spikes from moves.

Samples that surprise their tags' past, and that share balances, are judged together: either the
plant moved, which is one event and must close the balances, or each is a spike of its own. Every
tag learns how often it does either. A sample that the balances contradict is then doubted by as
much, which takes it out of the estimate if nothing else could be to blame.
"""

import math

from rdr_stream.arrays import Records
from rdr_stream.diagnosis.limits import DECISIVE, GATE, LASTING
from rdr_stream.diagnosis.spikes import are_rare, chances, returns, spike_rate
from rdr_stream.diagnosis.watch import Watch, horizon
from rdr_stream.estimation.least_squares import LeastSquares, score, weigh
from rdr_stream.estimation.sparse.factor import copy
from rdr_stream.jit import kernel

_JOINING = 2.5
"""Minus the log of the chance that a move takes a given neighbour along, and not the others."""
_PASSES = 30


@kernel
def sift(w: Watch, lapped: float, surprising: int) -> None:
    """Set each sample's `aside` and `doubt`, and leave `tests` scored on what is believed.

    `values` holds the samples less their offsets. One that dates from `lapped` is out of date.
    """
    ls, samples, values, variances = w.tests, w.samples, w.values, w.variances
    copy(w.weights, variances)
    step, unheard = stride(w) if surprising > 1 else 0.0, False
    for i in range(len(samples) if step else 0):
        if is_unheard(w, i):
            variances[i], unheard = variances[i] + (step * samples[i].sigma) ** 2, True
    if unheard:
        weigh(ls, variances, w.open_nodes)
    score(ls, values)
    if surprising:
        _doubt(w, lapped, True)
        _weigh_odds(w)
        changed = reweighed = False
        for i in range(len(samples)):
            s = samples[i]
            if s.live and s.surprising:
                # What outlasts any spike is believed, and so is all where no past is kept.
                longest = min(2 * LASTING, 2 * w.specs[i].capacity - 1)
                s.aside = s.odds < 0 and w.spikes[i].run < longest and are_rare(w.spikes[i])
                if s.aside:
                    values[i] -= s.jump
                    changed = True
                    if s.spread > 4 * variances[i]:
                        variances[i], reweighed = s.spread, True
        if reweighed:
            weigh(ls, variances, w.open_nodes)
        if changed:
            score(ls, values)
            _reconsider(w)
    _doubt(w, lapped, False)


@kernel
def stride(w: Watch) -> float:
    """Return the plant's step in sigmas, as a mean over the tags that have reported.

    A tag that has not may have made as large a one. No sample counts for more than the runner-up,
    since a move takes two.
    """
    total = largest = second = count = 0.0
    for i in range(len(w.samples)):
        s = w.samples[i]
        if s.live and s.fresh:
            size = abs(s.jump) / s.sigma if s.surprising and not s.aside else 0.0
            total, count = total + size, count + 1
            largest, second = max(largest, size), max(second, min(largest, size))
    return (total - largest + second) / count if second else 0.0


@kernel
def is_unheard(w: Watch, i: int) -> bool:
    """Whether a tag has missed this round, and its silence says nothing."""
    spec, s = w.specs[i], w.samples[i]
    return s.live and not (s.fresh or spec.holds or spec.lab or w.tracks[i].waits)


@kernel
def _reconsider(w: Watch) -> None:
    """With the spikes set aside, the others may side with a lone sample against its own past."""
    ls, changed = w.tests, False
    for i in range(len(w.samples)):
        s = w.samples[i]
        if s.live and s.aside and s.company == 1:
            sided = -s.jump * (s.jump * ls.information[i] / 2 + ls.scores[i])
            s.odds += max(sided, 0.0) * min(w.weights[i] / s.sigma**2, 1.0)
            if s.odds > 0:
                s.aside, changed = False, True
                w.values[i] += s.jump
    if changed:
        score(ls, w.values)


@kernel
def start_afresh(w: Watch, i: int) -> None:
    """Begin a sensor's horizon again from its newest sample, because a fault began or ended."""
    s, track = w.samples[i], w.tracks[i]
    w.counts[i], horizon(w, i)[0], w.spikes[i].run = 1, s.reading, 0
    track.location, track.averaged, track.age, track.taken = s.reading, 1.0, 0.0, s.time
    s.aside = s.surprising = False


@kernel
def _contradiction(w: Watch, i: int) -> float:
    """Return the square of the measurement test, as if on the whole sigma and not on the noise."""
    ls, s = w.tests, w.samples[i]
    if not ls.information[i] > 0:
        return 0.0
    whole = s.sigma**2 * (1 + w.meters[i].excess)
    share = min(w.weights[i] / whole, 1.0)
    if is_unheard(w, i):  # Its own weight then says nothing of its neighbours'.
        own = min(w.weights[i] * ls.information[i], 1.0)
        share = 1 / (own / share + (1 - own) / w.plant[0].noise)
    return ls.scores[i] ** 2 / ls.information[i] * share


@kernel
def _places(ls: LeastSquares, sensor: int) -> int:
    start, column = ls.layout.pattern.column_start, ls.layout.column[sensor]
    return 1 + start[column + 1] - start[column]


@kernel
def _place(ls: LeastSquares, sensor: int, k: int) -> int:
    """Number a sensor's k-th place: its column, and then its balances.

    Balances that unmeasured variables link are one place.
    """
    p, column = ls.layout.pattern, ls.layout.column[sensor]
    if k > 0:
        row = p.row[p.column_start[column] + k - 1]
        if not ls.factor.open[row]:
            return ls.factor.cluster[row]
    return len(ls.factor.open) + column


@kernel
def _weigh_odds(w: Watch) -> None:
    """Join the surprising samples into groups, and give each its group's odds of being a move."""
    ls, samples, n = w.tests, w.samples, len(w.samples)
    parent, holder, best, support = w.places[:n], w.places[n:], w.highest, w.sizes
    for place in range(len(holder)):
        holder[place] = -1
    for i in range(n):
        parent[i] = i
        s = samples[i]
        # A move may pass through a tag that is out of date, or whose noise half hides it.
        hidden = w.variances[i] > GATE**2 * w.weights[i]
        hidden |= s.fresh and s.jump**2 > GATE**2 / 4 * s.spread
        s.suspect = s.live and s.surprising and not returns(w.spikes[i], s)
        if s.live and s.surprising and not s.suspect:
            s.odds, s.company = DECISIVE, 1  # The last move was a spike, and this is its end.
        elif s.live and (s.surprising or hidden):
            best[i], support[i], s.odds, s.company = -math.inf, 0.0, 0.0, 0
            for k in range(_places(ls, i)):
                place = _place(ls, i, k)
                other, holder[place] = holder[place], i
                while other >= 0 and other != i:
                    parent[other], other = i, parent[other] if parent[other] != other else -1
    jumped, rarest, gains = 0, 0.0, 0.0
    for i in range(n - 1, -1, -1):
        s = samples[i]
        root = parent[i] = parent[parent[i]]
        if s.suspect:
            track = w.tracks[i]
            passed = (s.time - track.taken) / track.interval if track.interval else 1.0
            gap = passed / w.spikes[i].run if w.spikes[i].run < passed < math.inf else 1.0
            move, spike = chances(w.spikes[i], s, track.motion, gap, w.plant[0])
            gain = _fit(w, i) - spike
            best[root] = max(best[root], min(gain, _JOINING))
            # A move is as rare as the least likely step in it.
            samples[root].odds = min(samples[root].odds, move)
            support[root] += max(gain - _JOINING, 0.0)
            samples[root].company += 1
            if s.fresh:
                jumped, rarest, gains = jumped + 1, min(rarest, move), gains + gain
    moving = fresh = 0
    for i in range(n):  # A root comes after the rest of its group.
        s = samples[i]
        fresh += s.live and s.fresh
        if s.suspect:
            root = parent[i]
            s.odds, s.company = (
                samples[root].odds + best[root] + support[root],
                samples[root].company,
            )
            moving += s.fresh and s.company > 1 and s.odds > 0
    # Or one event has moved some share of all the tags, whether or not balances join them.
    if jumped > 1:
        ways = math.lgamma(fresh + 2) - math.lgamma(jumped + 1) - math.lgamma(fresh - jumped + 1)
        moving = jumped if rarest + gains > ways else moving
    # Where much of the plant is seen to move, a tag that nothing checks is as likely to.
    for i in range(n if moving else 0):
        s = samples[i]
        if s.suspect:
            odds = math.log(moving / fresh / spike_rate(w.spikes[i], w.plant[0]))
            s.odds = max(s.odds, odds + _fit(w, i))


@kernel
def _fit(w: Watch, i: int) -> float:
    """Spikes seldom close a balance, and a move must. Return a sample's half of those log odds."""
    s = w.samples[i]
    closeness = s.jump**2 * w.tests.information[i] * min(w.weights[i] / s.sigma**2, 1.0)
    # A neighbour may lag or hold its reading, so the imbalance has heavy tails.
    return math.log1p(closeness) / 4 - 2 * math.log1p(_contradiction(w, i) / 8)


@kernel
def _is_old(s: Records, lapped: float) -> bool:
    return s.time <= lapped and not s.fresh


@kernel
def _nearness(w: Watch, i: int) -> float:
    """The less a tag is checked, the further it must have moved to explain an imbalance. Return
    minus twice the log of how much further than a tag that is checked in full."""
    return math.log(w.variances[i] * w.tests.information[i])


@kernel
def _could_be_off(s: Records, error: float) -> bool:
    """Whether its own past allows that what stands for a sample is wrong by so much."""
    unexplained = abs(error) - abs(s.jump) if s.aside else abs(error - s.jump)
    return unexplained < GATE * math.sqrt(s.spread) + abs(error) / 2


@kernel
def _doubt(w: Watch, lapped: float, old_only: bool) -> None:
    """Doubt the samples that the balances contradict most, until they contradict none."""
    ls, samples, highest, blame = w.tests, w.samples, w.highest, w.sizes
    for _ in range(_PASSES):
        worst = 0.0
        for i in range(len(samples)):
            s, contradiction = samples[i], _contradiction(w, i)
            # An old sample's move must beat the lightest tails that a process has (`chances`).
            s.suspect = contradiction > GATE**2 and (
                (_is_old(s, lapped) and contradiction + 5 * _nearness(w, i) > GATE**2)
                or (not old_only and _could_be_off(s, ls.scores[i] / ls.information[i]))
            )
            # The odds of a lone move have allowed for the balances already.
            s.suspect &= not (s.surprising and not s.aside and s.company == 1 and s.odds > 0)
            worst = max(worst, contradiction * s.suspect)
        if not worst > GATE**2:
            return
        for place in range(len(highest)):
            highest[place] = 0.0
        for i in range(len(samples)):
            s = samples[i]
            blame[i] = 0.0
            if ls.information[i] > 0:
                # Of two that the balances cannot tell apart, the likelier has left its own past.
                own = min(s.jump**2 / s.spread, GATE**2) / 2
                own = 3 * DECISIVE + _nearness(w, i) if _is_old(s, lapped) else own
                blame[i] = ls.scores[i] ** 2 / ls.information[i] / 2 + own * s.suspect
            for k in range(_places(ls, i)):
                place = _place(ls, i, k)
                highest[place] = max(highest[place], blame[i])
        doubted = False
        for i in range(len(samples)):
            s = samples[i]
            # A large error shows on its neighbours too, so the lesser ones wait for the next pass.
            chosen = s.suspect and _contradiction(w, i) > worst / 4
            chosen &= not (old_only and s.surprising)
            for k in range(_places(ls, i)):
                place = _place(ls, i, k)
                chosen &= blame[i] > highest[place] * (1 - 1e-9) - DECISIVE
            if chosen:
                s.doubt = (ls.scores[i] / ls.information[i]) ** 2
                w.variances[i] += s.doubt
                doubted = True
                if s.surprising and not s.aside and w.spikes[i].run < 2 * LASTING:
                    s.aside, s.odds = True, -math.inf
                    w.values[i] -= s.jump
        if not doubted:
            return
        weigh(ls, w.variances, w.open_nodes)
        score(ls, w.values)

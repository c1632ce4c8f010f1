"""Deciding whether samples that left their horizons are outliers, or the plant moving.

Each departure is some evidence of a move, and more of it the rarer outliers have been. Evidence
adds up over samples in a row, and over neighbours that the balances say moved together. One
outlier leaves an imbalance, and two that cancel are a coincidence; a whole path is a move.
"""

import math

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints, Records
from rdr_stream.diagnosis.trends import STEADY
from rdr_stream.jit import kernel

THRESHOLD = 12.5
"""The log odds that a jump needs. Alone, a sensor reaches them in five samples, as the median of
ten would. On a clean plant, two that balance reach them at once."""
STIRRED = 2.0
"""From this many standard deviations on, a sample can take part in its neighbours' move."""
MOST_SUPPORT = 2.5
"""What agreeing sizes add: the odds against outliers that happen to cancel."""

SUPPORTED, _CONTRADICTED = 1.0, -2.0
_CARRIED_ALONG = 0.4
"""The support with which a neighbour shares in a move, though alone it would pass for noise."""
_BALANCED, _UNBALANCED = 3.0, 4.5
_BRANCHING = math.log(3)
"""What each member of a path beyond the second costs: outliers have more ways to form it."""
_USUAL_OUTLIER = 12.0
"""In sigmas. The further beyond this that outliers lie, the less likely they are to cancel."""
_COINCIDENCE = 6.0
"""Evidence in a departure that begins just as a path nearby moves, if the balances allow it."""
_BYSTANDER = math.log(0.2)
"""What a sensor that stays put counts against a move of its whole zone."""


@kernel
def drop_contradicted(
    looks: Records,
    starts: Ints,
    zones: Ints,
    zone_count: int,
    score: Floats,
    information: Floats,
    values: Floats,
) -> bool:
    """Weigh each sample against the balances, and drop the worst contradicted of each zone.

    A dropped sample is replaced in `values` by what the others say, so that it stops accusing
    them. Returns whether any was.
    """
    worst = np.zeros(zone_count)
    misfit = np.zeros(len(looks))
    for i in range(len(looks)):
        look = looks[i]
        if look.fresh and not look.dropped:
            look.support = look.gap * (look.gap * information[i] / 2 - score[i])
            # Fitting better than the horizon does is no support where the fit is still poor.
            allowed = max(_UNBALANCED * information[i] ** 0.5, abs(look.gap) * information[i] / 4)
            look.unbalanced = abs(score[i]) > allowed
            if look.unbalanced:
                look.support = min(look.support, 0.0)
            if look.departs and not look.jumps and look.support < _CONTRADICTED:
                misfit[i] = score[i] * score[i] / information[i]
                for k in range(starts[i], starts[i + 1]):
                    worst[zones[k]] = max(worst[zones[k]], misfit[i])
    any_dropped = False
    for i in range(len(looks)):
        is_worst = misfit[i] > 0
        for k in range(starts[i], starts[i + 1]):
            is_worst = is_worst and misfit[i] >= worst[zones[k]]
        if is_worst:
            looks[i].dropped = any_dropped = True
            values[i] -= score[i] / information[i]
            for k in range(starts[i], starts[i + 1]):
                worst[zones[k]] = math.inf
    return any_dropped


@kernel
def _drop_sentinels(looks: Records) -> None:
    """A gateway may send one number, such as -9999, for all its tags. If the balances contradict
    one of them, the others are no better."""
    sentinel = math.nan
    for i in range(len(looks)):
        look = looks[i]
        if look.departs and (look.dropped or look.unbalanced) and look.value != 0:
            sentinel = look.value
    copies = 0
    for i in range(len(looks)):
        copies += looks[i].departs and looks[i].value == sentinel
    for i in range(len(looks) if copies > 2 else 0):
        if looks[i].departs and looks[i].value == sentinel:
            looks[i].dropped = True


@kernel
def _root(parent: Ints, zone: int) -> int:
    while parent[zone] != zone:
        parent[zone] = parent[parent[zone]]
        zone = parent[zone]
    return zone


@kernel
def _is_backed(look: Records) -> bool:
    return look.fresh and not look.dropped and look.support > SUPPORTED


@kernel
def _is_member(look: Records) -> bool:
    return _is_backed(look) and look.z > STIRRED


@kernel
def _find_paths(looks: Records, tracks: Records, starts: Ints, zones: Ints, count: int) -> None:
    """Join the sensors that the balances support, and mark the groups with enough evidence."""
    parent = np.empty(count, np.int64)
    for zone in range(count):
        parent[zone] = zone
    for i in range(len(looks)):
        # A meter that is mute, or hides its part of a move in its noise, still links others.
        if _is_backed(looks[i]) or looks[i].mute:
            for k in range(starts[i] + 1, starts[i + 1]):
                parent[_root(parent, zones[k])] = _root(parent, zones[starts[i]])
    total, rest, bonus = np.zeros(count), np.zeros(count), np.zeros(count)
    for i in range(len(looks)):
        look = looks[i]
        if _is_member(look):
            group = _root(parent, zones[starts[i]])
            # But for one of them, a member counts only as far as the balances support it.
            counted = min(look.own + math.log(max(look.z / _USUAL_OUTLIER, 1.0)), look.support)
            earlier = tracks[i].evidence if look.departs else 0.0
            total[group] += max(counted + earlier - _BRANCHING, 0.0)
            rest[group] = max(rest[group], look.own - counted)
            bonus[group] = max(bonus[group], min(look.support, MOST_SUPPORT) + look.prior)
    for i in range(len(looks)):
        if _is_member(looks[i]):
            group = _root(parent, zones[starts[i]])
            looks[i].moves = total[group] + rest[group] + bonus[group] >= THRESHOLD - 2 * _BRANCHING


@kernel
def find_moves(looks: Records, tracks: Records, starts: Ints, zones: Ints, count: int) -> None:
    """Mark the sensors that move, once `drop_contradicted` has had its say."""
    _drop_sentinels(looks)
    _find_paths(looks, tracks, starts, zones, count)
    # In a zone of many meters none is well checked, but they do not all spike at once.
    together = np.zeros(count)
    on_path = np.zeros(count, np.int64)
    for i in range(len(looks)):
        look = looks[i]
        for k in range(starts[i], starts[i + 1]):
            if look.fresh and look.threshold > 0:
                leaves = look.z > STIRRED and not look.dropped
                together[zones[k]] += look.own if leaves else _BYSTANDER
                on_path[zones[k]] |= look.moves
    near_path = np.zeros(count, np.int64)
    for i in range(len(looks)):
        touches = 0
        for k in range(starts[i], starts[i + 1]):
            touches |= on_path[zones[k]]
        for k in range(starts[i], starts[i + 1]):
            near_path[zones[k]] |= touches
    for i in range(len(looks)):
        look, near = looks[i], 0
        if not look.fresh or look.dropped:
            continue
        for k in range(starts[i], starts[i + 1]):
            if look.z > STIRRED and together[zones[k]] >= THRESHOLD:
                look.moves = True
            carried = look.z > 1 and look.support > _CARRIED_ALONG
            if (look.departs or carried) and on_path[zones[k]]:
                look.moves = True
            near |= near_path[zones[k]]
        if near and look.departs and tracks[i].run == 0:
            look.own += _COINCIDENCE
        alone = tracks[i].evidence + look.own + min(max(look.support, 0.0), MOST_SUPPORT)
        if look.moves or (look.departs and alone >= look.threshold):
            look.jumps = True


@kernel
def vouch(
    sensors: Ints, looks: Records, tracks: Records, score: Floats, information: Floats,
    vouched: Bools,
) -> None:  # fmt: skip
    """Mark the samples that are no outliers, however far the estimate may lag behind them: those of
    sensors known to move, which their own scan's balances accept."""
    for k in range(len(sensors)):
        i = sensors[k]
        look = looks[i]
        moving = look.jumps or look.prior > 0 or tracks[i].model != STEADY
        balanced = score[i] * score[i] <= _BALANCED**2 * information[i] and not look.dropped
        plausible = look.jumps or not look.departs or look.support > _CARRIED_ALONG
        vouched[k] = moving and balanced and plausible

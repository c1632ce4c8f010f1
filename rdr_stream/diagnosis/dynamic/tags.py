"""What a dynamic plant makes of each tag's own past.

A sample of an input that surprises its past is set aside until the balances or the next sample
tell a spike from a move. The filter itself judges the other samples.
"""

import math

import numpy as np

from rdr_stream.arrays import Ints
from rdr_stream.diagnosis import changes, frozen, meters, motion, spikes, tags
from rdr_stream.diagnosis.limits import GATE, LASTING, MEDIAN_SQUARE
from rdr_stream.diagnosis.tags import Tags
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant

_ABSURD = 1e11  # In sigmas. A sample this far out would cost the filter its digits.
_QUIETEST = 0.1
"""The least share of a state's variance that is noise, or a level's creep would pass for a flow."""


def new_tags(plant: Plant, inputs: Ints) -> Tags:
    count, length = len(plant.sensors), 2 * plant.horizon
    t = Tags(plant, np.zeros((count, length)), np.zeros(count, np.int64), np.full(count, length))
    t.samples.drives, t.samples.sigma = np.isin(t.specs.variable, inputs), t.specs.floor
    t.samples.counts = [sensor.totaliser for sensor in plant.sensors]
    t.tracks.losses = 2.0 * (t.gains > t.gains[0])  # The filter is the floor, so a past counts.
    return t


@kernel
def admit(t: Tags, i: int, time: float, raw: float, blur: float, due: float, trusted: bool) -> None:
    """The filter would have the sensor read what is `due`."""
    spec, track, s, h, r = t.specs[i], t.tracks[i], t.samples[i], t.spikes[i], t.repeats[i]
    gap, was_aside, last, past = motion.elapse(track, time), s.aside, s.raw, t.histories[i]
    s.earlier, s.earlier_noise = s.forecast if was_aside else math.nan, s.spread - s.noise
    if tags.take(t, i, time, raw, blur, gap):
        t.meters[i].scatters = past.length = 0
    s.spread += 2 * track.motion * (gap - 1) ** 2 if t.counts[i] else math.inf  # Uneven spacing.
    usual = MEDIAN_SQUARE * changes.scatter(past.readings, past.length, 2 * LASTING, False)
    s.surprising &= s.jump**2 > GATE**2 * max(s.spread, usual) and track.samples > 2
    spikes.note_jump(h, s)
    s.aside = s.surprising and s.drives and not (spec.holds or spec.lab or s.counts or trusted)
    if s.aside:
        # Until a tag's spikes have been seen to linger, each sample would be one of its own.
        rate = (h.spikes + 1) / (h.samples + LASTING)
        again = max(rate, h.lingered / (h.lingered + h.spikes + 1))
        move = gap * (h.moves + spikes.MOVES_A_SPIKE) / (h.samples + LASTING)
        odds = (1.0 if spikes.returns(h, s) else move) / rate / again ** ((h.held + h.run - 1) / 2)
        # To publish a spike is worse than to follow a move one sample late.
        s.odds = math.log(odds) - (h.run == 1)
        s.aside = s.odds < 0 and h.run < LASTING
    if was_aside and h.run > 1:
        s.earlier, s.earlier_noise = math.nan if s.aside or not h.held else last, s.noise
    level = s.forecast if s.aside else raw
    if not s.drives and abs(raw - spec.zero) < abs(due - spec.zero):
        level = due  # A relative sigma must not make a dead meter precise.
    s.sigma, share = meters.sigma_of(spec, level), meters.noise_share(spec, t.meters[i], level)
    s.noise = max(share, _QUIETEST * (not s.drives)) * s.sigma**2 + blur**2
    s.standing = meters.standing_share(t.meters[i], share)
    odd = r.changes > LASTING and r.run > frozen.UNUSUAL * r.longest and not s.counts
    odd &= frozen.is_stuck(r, spec, s.sigma, 1)
    r.frozen |= odd and r.run >= LASTING and abs(raw - due) > 2 * GATE * s.sigma
    least = min(meters.sigma_of(spec, s.forecast), meters.sigma_of(spec, due))
    s.absurd = abs(raw - due) > _ABSURD * least
    s.unused = r.frozen or (odd and r.run < 2 * LASTING) or s.absurd
    s.aside &= not s.unused


@kernel
def learn(t: Tags, i: int, score: float, rejected: bool) -> None:
    """`score` is the sample's measurement test, or NaN where the balances say little of it."""
    track, s = t.tracks[i], t.samples[i]
    scatter = (score - s.score) ** 2 * s.noise / (2 * s.sigma**2)
    s.score = math.nan if rejected else score
    changes.remember(t.histories[i], s, 1.0)
    if s.aside or s.unused:
        return
    if not (rejected or (s.drives and s.surprising)):
        meters.learn_noise(t.meters[i], s.bend**2 / (6 * s.sigma**2), scatter, 0.0)
    motion.follow(track, t.gains, s.raw, s.noise, t.counts[i], s.surprising)
    if s.surprising:
        spikes.note_move(t.spikes[i], s)
        s.spread = math.inf
    tags.enter(t, i, s.raw, s.surprising)

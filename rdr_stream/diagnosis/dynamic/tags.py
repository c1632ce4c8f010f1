"""What each tag's own past says of a sample, by the meter model that steady plants have too.

A sample of an input that surprises its past is set aside until the balances or the next sample
tell a spike from a move. The filter itself judges the other samples.
"""

import math
from typing import NamedTuple

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints, Records, records
from rdr_stream.diagnosis import changes, limits, meters, motion, spikes
from rdr_stream.diagnosis.frozen import at_rest, new_repeats, takes_copy, watch_repeats
from rdr_stream.diagnosis.limits import GATE, LASTING, RECENT
from rdr_stream.estimation.dynamic.filter.kalman import Filter
from rdr_stream.estimation.location import median
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant

_ABSURD = 1e11  # In sigmas. A sample this far out would cost the filter its digits.
_MOVES = 0.1  # For each spike, before a tag has shown either.
_QUIETEST = 0.1
"""The least share of a state's variance that is taken for noise. A level's slightest creep would
otherwise pass for a flow."""


class Tags(NamedTuple):
    specs: Records
    meters: Records
    tracks: Records
    spikes: Records
    repeats: Records
    histories: Records
    samples: Records
    horizons: Floats
    gains: Floats


def new_tags(plant: Plant, inputs: Ints) -> Tags:
    count, specs, length = len(plant.sensors), meters.specs_of(plant), 2 * plant.horizon
    samples = records(
        count, drives=False, counts=False,  # Whether it is of an input, and of a totaliser.
        time=-np.inf, raw=0.0, reading=0.0, sigma=0.0, noise=0.0, standing=0.0, score=np.nan,
        held=0, step=np.nan, bend=np.nan, deviation=0.0, company=1,
        forecast=0.0, spread=np.inf, jump=0.0,  # Of the newest sample, from those before it.
        surprising=False, aside=False, odds=0.0,  # The log odds that it is a move.
        absurd=False, unused=False,  # That, or a repeat that may be the start of a freeze.
        earlier=np.nan, earlier_noise=0.0,  # What stands in for the last sample, which was aside.
    )  # fmt: skip
    samples["drives"], samples["sigma"] = np.isin(specs["variable"], inputs), specs["floor"]
    samples["counts"] = [sensor.totaliser for sensor in plant.sensors]
    parts = (
        meters.new_meters,
        motion.new_tracks,
        spikes.new_spikes,
        new_repeats,
        changes.new_histories,
    )
    tables = [np.asarray(table) for table in (specs, *(new(count) for new in parts), samples)]
    return Tags._make([*tables, np.zeros((count, length)), motion.gains_of(length)])


@kernel
def are_samples(repeats: Records, sensors: Ints, values: Floats) -> Bools:
    real = np.empty(len(sensors), np.bool_)
    for a in range(len(sensors)):
        real[a] = not takes_copy(repeats[sensors[a]], values[a])
    return real


@kernel
def admit(
    t: Tags, i: int, time: float, raw: float, blur: float, expected: float, trusted: bool
) -> None:
    """`expected` is what the filter would have the sensor read."""
    spec, track, s, h, r = t.specs[i], t.tracks[i], t.samples[i], t.spikes[i], t.repeats[i]
    gap, was_aside, last = motion.elapse(track, time), s.aside, s.raw
    s.earlier, s.earlier_noise = s.forecast if was_aside else math.nan, s.spread - s.noise
    step = raw - last if s.held and not (was_aside or s.unused) else math.nan
    s.bend, s.step, s.time, s.raw, s.reading = step - s.step, step, time, raw, raw
    ahead = track.slope * gap if track.best > motion.NEWEST else 0.0
    s.forecast = track.location + ahead if s.held else raw
    sigma = meters.sigma_of(spec, s.forecast)
    noise = meters.noise_share(spec, t.meters[i], s.forecast) * sigma**2 + blur**2
    s.spread = motion.forecast_variance(track, noise, time) if s.held else math.inf
    s.spread += 2 * track.motion * (gap - 1) ** 2  # The forecasts take the spacing to be even.
    s.jump = raw - s.forecast
    usual = max(s.spread, stride(t.histories[i], False) ** 2)
    s.surprising = s.jump**2 > max(GATE**2 * usual, sigma**2) and track.samples > 2
    spikes.note_jump(h, s)
    s.aside = s.surprising and s.drives and not (spec.holds or spec.lab or s.counts or trusted)
    if s.aside:
        # Until a tag's spikes have been seen to linger, each sample would be one of its own.
        rate = (h.spikes + 1) / (h.samples + LASTING)
        again = max(rate, h.lingered / (h.lingered + h.spikes + 1))
        move = 1.0 if spikes.returns(h, s) else gap * (h.moves + _MOVES) / (h.samples + LASTING)
        # To publish a spike is worse than to follow a move one sample late.
        s.odds = math.log(move / rate / again ** ((h.held + h.run - 1) / 2)) - (h.run == 1)
        s.aside = s.odds < 0 and h.run < LASTING
    if was_aside and h.run > 1:
        s.earlier, s.earlier_noise = math.nan if s.aside or not h.held else last, s.noise
    level = s.forecast if s.aside else raw
    if not s.drives and abs(raw - spec.zero) < abs(expected - spec.zero):
        level = expected  # A relative sigma must not make a dead meter precise.
    s.sigma, share = meters.sigma_of(spec, level), meters.noise_share(spec, t.meters[i], level)
    s.noise = max(share, _QUIETEST * (not s.drives)) * s.sigma**2 + blur**2
    s.standing = meters.standing_share(t.meters[i], share)
    excused = spec.holds or spec.lab or s.counts or at_rest(spec, raw, s.sigma)
    filled = r.filled
    watch_repeats(r, raw, time, math.sqrt(s.noise), excused)
    if r.filled and not filled:
        motion.slow_down(track, r.last + 1, r.usual)
        s.held = t.meters[i].jitters = t.meters[i].scatters = t.histories[i].length = 0
    odd = not excused and r.changes > LASTING and r.run > 4 * r.longest
    r.frozen |= odd and r.run >= LASTING and abs(raw - expected) > 2 * GATE * s.sigma
    s.absurd = abs(raw - expected) > _ABSURD * min(sigma, meters.sigma_of(spec, expected))
    s.unused = r.frozen or (odd and r.run < 2 * LASTING) or s.absurd
    s.aside &= not s.unused


@kernel
def stride(h: Records, bends: bool) -> float:
    """Return the median size of the last changes between readings, those set aside included, or of
    the `bends` between those changes."""
    steps, newest = np.zeros(min(max(h.length - 1 - bends, 1), 2 * LASTING)), h.length - 1
    for k in range(min(len(steps), newest - bends)):
        a, b = h.readings[(newest - k) % RECENT], h.readings[(newest - k - 1) % RECENT]
        steps[k] = abs(a - b - bends * (b - h.readings[(newest - k - 2) % RECENT]))
    return median(steps, len(steps))


@kernel
def learn(t: Tags, i: int, score: float, rejected: bool) -> None:
    """`score` is the sample's measurement test, or NaN where the balances say little of it."""
    track, s, horizon = t.tracks[i], t.samples[i], t.horizons[i]
    scatter = (score - s.score) ** 2 * s.noise / (2 * s.sigma**2)
    s.score = math.nan if rejected else score
    changes.remember(t.histories[i], s, 0.0, 1.0)
    if s.aside or s.unused:
        return
    if not (rejected or (s.drives and s.surprising)):
        meters.learn_noise(t.meters[i], s.bend**2 / (6 * s.sigma**2), scatter)
    motion.follow(track, t.gains, s.raw, s.noise, s.held, s.surprising)
    unbeaten = track.errors[0] <= 1.2 * track.errors.min() and track.scale < 3 * s.noise
    if track.samples < RECENT and unbeaten:
        track.best = 0  # The filter is the floor, so a young past counts until it is beaten.
    if s.surprising:
        spikes.note_move(t.spikes[i], s)
        s.held, s.spread = 0, math.inf
    for k in range(s.held - 1 if s.held == len(horizon) else 0):
        horizon[k] = horizon[k + 1]
    s.held = min(s.held + 1, len(horizon))
    horizon[s.held - 1], track.taken = s.raw, s.time
    motion.locate(track, t.gains, horizon, s.held, s.sigma)


@kernel
def is_steady(t: Tags, live: Bools, horizon: int) -> bool:
    for i in range(len(live)):
        moving = t.tracks[i].motion > t.samples[i].noise / 4 or motion.is_moving(
            t.tracks[i], t.gains
        )
        if live[i] and (moving or t.spikes[i].since < horizon):
            return False
    return True


@kernel
def own_step(t: Tags, sensor: int, since: float, size: float) -> tuple[float, float]:
    """Return the log odds that a tag's readings stepped by this at about that time, and when."""
    h, track, s = t.histories[sensor], t.tracks[sensor], t.samples[sensor]
    spread, best, when = (
        s.noise + max(track.surprise, s.noise / 4) + (size / 8) ** 2,
        -math.inf,
        since,
    )
    slope = track.slope * (track.best > motion.NEWEST)
    for k in range(min(h.length, RECENT)):
        if abs(h.times[k] - since) <= (s.time - since) / 2:
            odds = changes.own_step(h, h.times[k], size, t.gains[track.best], slope, spread)
            if odds > best:
                best, when = odds, h.times[k]
    return best if best > -math.inf else 0.0, when


def smallest_fault(t: Tags, filter_: Filter, cause: int) -> float:
    """A leak has the sigma and the noise with which the meters around it would show it."""
    errors, used = (
        np.array([t.samples["sigma"], np.sqrt(t.samples["noise"])]),
        t.samples["held"] > 0,
    )
    if cause >= len(used):
        spread = np.tile(filter_.gauge.ignorance(), (2, 1))
        spread[:, filter_.rows.variables[used]] = errors[:, used]
        errors = np.array(
            [filter_.equations.leak_sigmas(filter_.gauge.point, each) for each in spread]
        )
    return limits.smallest_fault(*errors[:, cause - len(used) * (cause >= len(used))])

"""What is known of each tag, and what its own past says of a sample, in any kind of plant."""

import math
from typing import Annotated

import numpy as np

from rdr_stream.arrays import Floats, Ints, Records, records
from rdr_stream.diagnosis import changes, frozen, meters, motion, spikes
from rdr_stream.diagnosis.limits import BATCH, GATE, RECENT, SURE
from rdr_stream.estimation.bundle import Bundle
from rdr_stream.estimation.horizons import append
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant

SAMPLE = records(
    1, live=False, fresh=False, time=-np.inf,  # A fresh one came in this round.
    raw=0.0, step=np.nan, bend=np.nan,  # Its first and second differences, but not of spikes.
    reading=0.0, slope=0.0, slopes=0.0,  # With the lag made good, by a rate and its mean square.
    sigma=0.0, noise=0.0, blur=0.0,  # The last two are variances. Its resolution adds the blur.
    forecast=0.0, jump=0.0, spread=np.inf,  # The jump's variance, were it no spike and no move.
    surprising=False, aside=False,  # It is set aside while it is taken for a spike.
    odds=0.0, company=1,  # The log odds that it is a move instead, and the samples in that move.
    score=np.nan, deviation=0.0,  # The measurement test, and its distance from the estimate.
    # In a steady plant. What the round says of its variable, and how far that is from its forecast:
    estimate=0.0, estimate_variance=0.0, rate=0.0, departure=0.0,
    information=0.0, scatter=0.0, doubt=0.0,  # By the balances: on it, its noise, its error².
    left=0.0,  # The part of the baseline that is not trusted, and so is left in it.
    carried=0.0, faded=0.0,  # How far its variable has moved since, and the variance of that.
    drives=False, counts=False, standing=0.0,  # In a dynamic plant: it is an input, or a totaliser.
    absurd=False, unused=False,  # That, or a repeat that may be the start of a freeze.
    earlier=np.nan, earlier_noise=0.0,  # What stands in for the last sample, which was aside.
)  # fmt: skip
TABLES = {
    "meters": meters.METER, "tracks": motion.TRACK, "repeats": frozen.REPEATS,
    "spikes": spikes.SPIKES, "histories": changes.HISTORY, "samples": SAMPLE,
}  # fmt: skip


class Tags(Bundle):
    specs: Annotated[Records, meters.SPECS]
    meters: Annotated[Records, TABLES["meters"]]
    tracks: Annotated[Records, TABLES["tracks"]]
    repeats: Annotated[Records, TABLES["repeats"]]
    spikes: Annotated[Records, TABLES["spikes"]]
    histories: Annotated[Records, TABLES["histories"]]
    samples: Annotated[Records, SAMPLE]
    horizons: Floats
    counts: Ints
    capacity: Ints
    gains: Floats

    def __init__(self, plant: Plant, horizons: Floats, counts: Ints, capacity: Ints) -> None:
        for name, start in TABLES.items():
            setattr(self, name, start.repeat(len(counts)))
        gains = np.geomspace(2 / (horizons.shape[1] + 1), 1, motion.NEWEST + 1)
        self.specs, self.gains = meters.specs_of(plant), np.r_[gains, gains[1:]]
        self.horizons, self.counts, self.capacity = horizons.ravel(), counts, capacity


@kernel
def takes_copy(t: Tags, i: int, reading: float) -> bool:
    """Whether a reading only fills in a slow tag's gap. It is then counted, and is no sample."""
    r = t.repeats[i]
    copy = r.filled and t.counts[i] > 0 and reading == r.reading and r.run <= r.last
    r.run += copy
    return copy


@kernel
def take(t: Tags, i: int, time: float, raw: float, blur: float, gap: float) -> bool:
    """Compare a sample with its forecast. Return whether the tag has turned out to be filled in."""
    spec, meter, track, r, s = t.specs[i], t.meters[i], t.tracks[i], t.repeats[i], t.samples[i]
    step = raw - s.raw if t.counts[i] and not (s.aside or s.unused) else math.nan
    s.reading = raw + (meter.lag * _slope(s, step, meter.lag, time - s.time) if meter.lag else 0.0)
    s.fresh, s.aside, s.time, s.raw, s.bend, s.step = True, False, time, raw, step - s.step, step
    ahead = track.slope * (track.best > motion.NEWEST) * gap
    s.forecast = track.location + ahead if t.counts[i] else s.reading
    s.jump, sigma = s.reading - s.forecast, meters.sigma_of(spec, s.forecast)
    # With a finest step of q, rounding adds q²/12 to the variance and a deadband up to q²/3.
    coarse = (r.waits or (r.longest > 0 and r.changes >= frozen.FEWEST)) and not spec.holds
    s.blur = blur**2 or (r.finest**2 / 6 if coarse and r.finest < GATE * sigma else 0.0)
    noise = meters.noise_share(spec, meter, s.forecast) * sigma**2 + s.blur
    s.spread = noise + max(noise * track.averaged, track.surprise)
    s.spread += track.motion * max(motion.intervals_since(track, time) - 1, 0.0)
    # What is within the sigma is not worth doubting, and two samples show nothing of a tag's ways.
    s.surprising = s.jump**2 > max(GATE**2 * s.spread, sigma**2) and track.samples >= 2
    # A relative sigma must not make a dead meter precise, nor a spike vague.
    own, other = (s.forecast, raw) if s.surprising else (raw, s.estimate if track.samples else raw)
    level = spec.zero + max(abs(own - spec.zero), abs(other - spec.zero) / 2)
    sigma = meters.sigma_of(spec, level)
    s.noise = meters.noise_share(spec, meter, level) * sigma**2 + s.blur
    s.sigma, filled = math.sqrt(sigma**2 + s.blur), r.filled
    excused = spec.holds or spec.lab or blur > 0 or s.counts or frozen.at_rest(spec, raw, s.sigma)
    frozen.watch_repeats(r, s, gap, excused)
    if r.filled and not filled:
        track.interval *= r.last + 1  # Only one sample in so many was real, so start again.
        track.scale = track.motion = track.surprise = math.pi / 2 * ((r.last + 1) * r.usual) ** 2
        track.samples, track.best = motion.FIRST, motion.NEWEST
        t.counts[i], meter.jitters, s.surprising = 0, 0, False
    return r.filled and not filled


@kernel
def _slope(s: Records, step: float, lag: float, passed: float) -> float:
    """Return the readings' rate of change, smoothed over half the lag, as far as it is no noise."""
    rate = min(2 * passed / (passed + lag), 1.0)
    s.slope = s.slope + rate * (step / passed - s.slope) if abs(step / passed) < math.inf else 0.0
    s.slopes += (s.slope**2 - s.slopes) / RECENT
    chance = 2 * s.noise * (rate / passed) ** 2 / (2 - rate)
    return s.slope * (1 - chance / s.slopes) if s.slopes > chance else 0.0


@kernel
def motion_since(t: Tags, i: int, now: float) -> float:
    """Return the variance by which the process has moved since the horizon's newest sample."""
    track, polled = t.tracks[i], not (t.specs[i].holds or t.specs[i].lab or t.repeats[i].waits)
    age, sloped = polled * motion.intervals_since(track, now), track.best > motion.NEWEST
    return t.samples[i].faded + track.motion * age + sloped * (track.slope * age) ** 2


@kernel
def enter(t: Tags, i: int, reading: float, moved: bool) -> None:
    """Put a sample in its horizon, which starts again if the variable has made a step."""
    track, s, width = t.tracks[i], t.samples[i], len(t.horizons) // len(t.counts)
    horizon = t.horizons[i * width : (i + 1) * width]
    t.counts[i] = append(horizon, 0 if moved else t.counts[i], t.capacity[i], reading)
    motion.locate(track, t.gains, horizon, t.counts[i], s.sigma)
    track.taken = s.time


@kernel
def start_afresh(t: Tags, i: int) -> None:
    """Begin a sensor's horizon again from its newest sample, because a fault began or ended."""
    t.samples[i].aside, t.samples[i].surprising, t.spikes[i].run = False, False, 0
    changes.forget(t.histories[i], -math.inf)
    enter(t, i, t.samples[i].reading, True)


@kernel
def own_step(t: Tags, i: int, since: float, size: float) -> tuple[float, float]:
    """Return the log odds that a tag's own readings stepped by `size` (to an eighth) about
    then, and when. The balances date it only roughly, and each sample further off costs one."""
    h, track, noise = t.histories[i], t.tracks[i], t.samples[i].noise
    gain, slope = t.gains[track.best], track.slope * (track.best > motion.NEWEST)
    sigma = math.sqrt(noise + max(noise * track.averaged, track.surprise) + (size / 8) ** 2)
    own = RECENT if t.spikes[i].alone else min(t.spikes[i].since + 1, RECENT)  # Not the plant's.
    dated, oldest = h.length - changes.samples_since(h, since), max(h.length - own, 0)
    best = -math.inf if dated >= oldest + 3 else 0.0
    for onset in range(max(dated - BATCH, oldest + 3), min(dated + BATCH + 1, h.length - 2)):
        odds, before = -1.0 * abs(onset - dated), min(onset - oldest, BATCH if gain < 1 else 1)
        for stepped in range(2):
            forecast = changes.middle(h.readings, onset, before, sigma, slope) + stepped * size
            for k in range(onset, h.length):
                error = min(max((h.readings[k % RECENT] - forecast) / sigma, -SURE), SURE)
                odds += (0.5 - stepped) * error**2
                forecast += gain * error * sigma + slope
        best, since = (odds, h.times[onset % RECENT]) if odds > best else (best, since)
    return best, since

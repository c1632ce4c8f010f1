"""What a healthy meter makes of the truth:

    lagged(truth) × (1 + gain error) + zero error + noise + now and then a spike

The plant file's sigma is the whole error. What the scenario leaves open fills up to it: the noise
if that is not given, and otherwise the standing error.
"""

from collections.abc import Sequence

import numpy as np

from rdr_sim.meters.habits import Habit, Size
from rdr_sim.meters.noise import ErrorSource
from rdr_stream.arrays import Bools, Floats
from rdr_stream.plant.model import Plant

_LEFT_OF_A_SPIKE = 0.05


class Filter:
    """y = kept × (the last y) + x, row after row, and from one call to the next."""

    def __init__(self, kept: Floats) -> None:
        self._kept = kept
        self._last: Floats | None = None

    def follow(self, inputs: Floats, first: Floats) -> Floats:
        """`first` is the very first output."""
        if not self._kept.any():
            return inputs
        outputs = inputs.copy()
        for row in outputs:
            row[:] = first if self._last is None else row + self._kept * self._last
            self._last = row
        self._last = outputs[-1].copy()
        return outputs


class Colour(Filter):
    """Gives independent draws a memory, and leaves their variance as it is."""

    def of(self, draws: Floats) -> Floats:
        return self.follow(np.sqrt(1 - self._kept**2) * draws, draws[0])


def sizes(given: Sequence[Size | None]) -> Size:
    """Return one size of arrays, with NaN for each that is not given."""
    return Size(*np.array([size or Size(np.nan) for size in given], dtype=float).T)


class Errors:
    """Arrays are scans by sensors. A seed's errors do not depend on how many scans a call takes."""

    def __init__(
        self, plant: Plant, habits: list[Habit], source: ErrorSource, period: float, seed: int
    ) -> None:
        self._plant, self._habits, self._source = plant, habits, source
        self._standing_rng, self._spike_rng, lag_rng = (
            np.random.default_rng([seed, stream]) for stream in (2, 3, 4)
        )
        ranges = [
            habit.lag or (sensor.lag or 0.0,) * 2
            for sensor, habit in zip(plant.sensors, habits, strict=True)
        ]
        self.lags: Floats = lag_rng.uniform(*np.array(ranges).T)
        self._kept = self.lags / (self.lags + period)
        self._lag = Filter(self._kept)
        self._colour = Colour(np.array([habit.noise_memory for habit in habits]))
        wander = np.array([habit.standing_memory for habit in habits])
        self._wander = Colour(wander) if wander.min() < 1 else None
        self._draws: Floats | None = None
        self._noise = sizes([habit.noise for habit in habits])
        self._stated_noise = np.array(
            [(np.nan if s.noise is None else s.noise, s.noise_share) for s in plant.sensors]
        ).T
        self._spread: Floats | None = None

        spikes = [habit.spikes for habit in habits]
        self._spike_rates = np.array([each.rate if each else 0.0 for each in spikes])
        self._spike_sizes = sizes([each.size if each else Size() for each in spikes])
        self._spikes = Filter(
            np.array([_LEFT_OF_A_SPIKE ** (1 / each.scans) if each else 0.0 for each in spikes])
        )

    def measure(self, levels: Floats, sigmas: Floats) -> tuple[Floats, Bools, Floats]:
        """Return the whole errors, which of them are gross, and their standing parts.

        Levels count from each meter's own zero.
        """
        noise = self._noise.at(levels, sigmas)
        floor, share = self._stated_noise
        noise = np.where(np.isnan(noise), np.maximum(floor, share * np.abs(levels)), noise)
        if self._spread is None:
            self._spread = self._standing_spread(levels[0], sigmas[0], noise[0])
        gain, zero = self._spread
        left = np.sqrt(np.maximum(sigmas**2 - (gain * levels) ** 2 - zero**2, 0.0))
        noise = np.where(np.isnan(noise), left, noise)

        seen = self._lag.follow((1 - self._kept) * levels, levels[0])
        gains, zeros = self._standing_draws(len(levels))
        standing = gain * gains * seen + zero * zeros
        normal, contaminated, gross = self._source.take(len(levels))
        errors = np.where(gross, sigmas * contaminated, noise * self._colour.of(normal))
        errors += standing + (seen - levels)
        if self._spike_rates.any():
            starts = self._spike_rng.random(levels.shape) < self._spike_rates
            jumps = starts * self._spike_sizes.at(levels, sigmas)
            spikes = self._spikes.follow(jumps, jumps[0])
            errors += spikes
            gross = gross | starts | (np.abs(spikes) > sigmas)
        return errors, gross, standing

    def _standing_spread(self, levels: Floats, sigmas: Floats, noise: Floats) -> Floats:
        """Return the standard deviations of the gain and zero errors, from the first scan."""
        gain, zero = (sizes([getattr(h, key) for h in self._habits]) for key in ("gain", "zero"))
        unsaid = np.isnan(gain.amount) & np.isnan(zero.amount) & ~np.isnan(noise)
        rest = np.where(unsaid, np.sqrt(np.maximum(sigmas**2 - noise**2, 0.0)), 0.0)
        per_level = np.divide(1, np.abs(levels), out=np.zeros(len(levels)), where=levels != 0)
        # A meter whose sigma follows its level has a gain error, and any other a zero error.
        relative = np.array([s.share for s in self._plant.sensors]) * np.abs(levels) >= sigmas
        gains = gain.share + (gain.sigmas * sigmas + relative * rest) * per_level
        return np.array([gains, np.nan_to_num(zero.at(levels, sigmas)) + ~relative * rest])

    def _standing_draws(self, count: int) -> Floats:
        """Return standard normal gain and zero errors."""
        shape = (count if self._wander else 1, 2, len(self._habits))
        if self._wander or self._draws is None:
            self._draws = self._source.correlated(self._standing_rng.standard_normal(shape))
        return (self._wander.of(self._draws) if self._wander else self._draws).swapaxes(0, 1)

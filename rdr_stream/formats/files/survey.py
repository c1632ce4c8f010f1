"""What a file shows of each tag: how often it reports, how large it reads, and its noise."""

import math
from typing import NamedTuple

import numpy as np

from rdr_stream.arrays import Floats, Ints
from rdr_stream.formats.files.reader import DataFile
from rdr_stream.formats.files.tally import REPEATS

_KEPT = 4096
_NO_VALUE = 1e30
"""Loggers write the largest float, about 3.4e38, where they have no value."""
_MAD_TO_SIGMA = 1.4826
_CLIP = 3.0
_CLIPPED_SPREAD = 0.985
"""What is left of a normal spread once it is cut, again and again, at _CLIP times what is left."""


class Series(NamedTuple):
    """One tag's successive differences, thinned evenly so that a long file costs no more memory."""

    readings: int
    last: float
    steps: Floats
    gaps: Floats
    sizes: Floats


def survey(data: DataFile) -> tuple[dict[str, Series], int]:
    """Return the series of each tag that has a good reading, and the number of timestamps."""
    counts = np.zeros(len(data.tags), np.int64)
    last = np.full((2, len(data.tags)), [[math.nan], [-math.inf]])
    """Each tag's value and time."""
    kept = [np.zeros((5, 0))]
    """The tag, the reading's number, and its step, gap and size."""
    instants, latest, thinned = 0, math.nan, 0
    for block in data.readings:
        good = block.take((block.qualities == 0) & (np.abs(block.values) < _NO_VALUE))
        if not good.size:
            continue
        instants += int(np.count_nonzero(np.diff(good.times, prepend=latest)))
        latest = good.times.item(-1)
        good = good.take(np.argsort(good.tags, kind="stable"))
        new = good.times > _before(good.tags, good.times, last[1])
        repeats = good.take(~new)
        repeats = repeats.take(np.argsort(repeats.rows))
        data.tally.skip_each(REPEATS, repeats.rows, data.tags, repeats.tags)
        tags, times, values, *_ = good.take(new)
        steps, gaps = values - _before(tags, values, last[0]), times - _before(tags, times, last[1])
        numbers = counts[tags] + np.arange(len(tags)) - tags.searchsorted(tags)
        kept.append(np.array([tags, numbers, steps, gaps, np.abs(values)]))
        ends = np.flatnonzero(np.diff(tags, append=-1))
        last[:, tags[ends]] = values[ends], times[ends]
        counts += np.bincount(tags, minlength=len(counts))
        if sum(part.shape[1] for part in kept) > 2 * thinned:
            kept = [_thinned(kept, counts)]
            thinned = kept[0].shape[1]
    table = _thinned(kept, counts)
    table = table[:, np.argsort(table[0], kind="stable")]
    parts = np.split(table[2:], table[0].searchsorted(np.arange(1, len(counts))), axis=1)
    found = zip(data.tags, counts.tolist(), last[0].tolist(), parts, strict=True)
    return {
        tag: Series(count, value, *part) for tag, count, value, part in found if count
    }, instants


def _before(tags: Ints, numbers: Floats, last: Floats) -> Floats:
    """Return the number before each of these, which are sorted by tag."""
    return np.where(np.diff(tags, prepend=-1), last[tags], np.roll(numbers, 1))


def _thinned(parts: list[Floats], counts: Ints) -> Floats:
    table = np.hstack(parts)
    strides = 2 ** np.ceil(np.log2(np.maximum(counts / _KEPT, 1)))
    # A tag's first reading has no step.
    return table[:, (table[1] > 0) & (table[1] % strides[table[0].astype(np.int64)] == 0)]


def noise_sigma(differences: Floats) -> float:
    """Estimate white noise from successive differences, unmoved by outliers, steps and ramps.

    Returns zero if the differences show no noise.
    """
    if differences.size < 2:
        return 0.0
    sizes = np.abs(differences - np.median(differences))
    # What is left of a perfect ramp is rounding.
    changes = sizes[sizes > 1e-9 * np.abs(differences).max()]
    if not changes.size:
        return 0.0
    spread = _MAD_TO_SIGMA * float(np.median(sizes))
    # A coarse reading mostly repeats itself: its smallest step is noise, and never an outlier.
    quantum = float(changes.min()) if changes.size > 2 else 0.0
    for _ in range(5):
        kept = sizes[sizes <= max(_CLIP * spread, 1.5 * quantum)]
        spread = math.sqrt(np.mean(kept**2)) / _CLIPPED_SPREAD
    return max(spread / math.sqrt(2), quantum / math.sqrt(12))

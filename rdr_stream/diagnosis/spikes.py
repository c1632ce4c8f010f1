"""How often a tag spikes and how often it moves, and so which of them a jump is likelier to be."""

import math

from rdr_stream.arrays import Records, records
from rdr_stream.diagnosis.limits import GATE, LASTING, LIFETIME
from rdr_stream.jit import kernel

_PRIOR = 100
"""What is expected of a tag counts for this many samples, and for one spike at least."""
_MOVES_A_SPIKE = 1 / 12
"""Before a tag has shown either. With even odds that a spike holds for another sample, a lone step
is then followed at its fifth sample, as the median of ten would."""


def new_spikes(count: int) -> Records:
    return records(
        count,
        samples=0.0,  # These four are counts that fade.
        spikes=0.0,
        lingered=0.0,  # Samples for which spikes held their height.
        moves=0.0,
        run=0,  # Samples in a row that are set aside,
        held=0,  # and how many of them have kept
        height=0.0,  # this jump.
        before=0.0,  # The location before the last move,
        reach=0.0,  # the square of how near to it is back at it,
        since=LIFETIME,  # the samples since,
        counted=0.0,  # what it added to `moves`,
        alone=True,  # and whether no other tag moved with it.
    )


@kernel
def note_jump(h: Records, sample: Records) -> None:
    """Take a fresh sample, before it is judged."""
    keep = 1 - 1 / LIFETIME
    h.samples, h.spikes = keep * h.samples + 1, keep * h.spikes
    h.lingered, h.moves, h.since = keep * h.lingered, keep * h.moves, h.since + 1
    if returns(h, sample) and not sample.surprising:
        _take_back(h)
    if sample.surprising:
        shrunk = (h.height - sample.jump) * math.copysign(1, h.height)
        holds = h.run > 0 and h.height * sample.jump > 0 and shrunk**2 < 2 * GATE**2 * sample.spread
        if holds or (h.run > 0 and shrunk < 0):
            h.held += 1
        else:
            h.held, h.height = 0, sample.jump
        h.run += 1
    elif h.run:
        h.spikes, h.lingered, h.run = h.spikes + 1, h.lingered + h.held, 0


@kernel
def note_move(h: Records, sample: Records) -> None:
    """Take a surprising sample that has been believed."""
    h.run = 0
    if returns(h, sample):
        _take_back(h)
        return
    if h.since >= LASTING:
        h.before, h.counted, h.alone = sample.reading - sample.jump, 0.0, sample.company == 1
        h.reach = max(GATE**2 * sample.spread, sample.sigma**2)
    h.since = 0
    # A move of the whole plant says little of this tag. A balance takes two to move.
    share = min(2 / sample.company, 1.0)
    h.moves, h.counted = h.moves + share, h.counted + share


@kernel
def _take_back(h: Records) -> None:
    """The last move did not last. If the tag made it alone, it was a spike after all."""
    h.moves, h.spikes = max(h.moves - h.counted, 0.0), h.spikes + h.alone
    h.since = LIFETIME


@kernel
def returns(h: Records, sample: Records) -> bool:
    return h.since < LASTING and (sample.reading - h.before) ** 2 < h.reach


@kernel
def spike_rate(h: Records, plant: Records) -> float:
    """A tag is expected to be like the `plant`, whose record holds all its tags' counts."""
    usual = _PRIOR * plant.spikes / max(plant.samples, 1.0)
    return (h.spikes + max(usual, 1.0)) / (h.samples + _PRIOR)


@kernel
def are_rare(h: Records) -> bool:
    """What a tag does for a third of the time is its process, or its noise."""
    return h.spikes + h.lingered < h.samples / 3 + LASTING


@kernel
def chances(
    h: Records, sample: Records, own: float, gap: float, plant: Records
) -> tuple[float, float]:
    """Return the log chances of such a move, and of such a spike, `gap` intervals on.

    `own` is the variance of the tag's usual step.
    """
    usual = _PRIOR * plant.moves / (plant.samples + _PRIOR)
    move = gap * (h.moves + max(usual, _MOVES_A_SPIKE)) / (h.samples + _PRIOR)
    # Whatever the counts, no process has lighter ones than Student's with four degrees of freedom.
    move = min(move + (gap * own / (gap * own + sample.jump**2 / 4)) ** 2, 1.0)
    if h.run > h.held + 1:  # It left its level and is not where it went first: two moves.
        move *= move
    return math.log(move), math.log(spike_rate(h, plant)) - h.held * math.log(2)

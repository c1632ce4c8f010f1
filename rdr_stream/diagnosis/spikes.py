"""How often a tag spikes and how often it moves, and so which of them a jump is likelier to be."""

import math

from rdr_stream.arrays import Records, records
from rdr_stream.diagnosis.limits import GATE, LASTING, LIFETIME
from rdr_stream.jit import kernel

PRIOR, MOVES_A_SPIKE = 100, 1 / 12
"""A new tag is as if it had had so many samples like the plant's, with one spike at least and so
many moves. A spike holds at even odds, so a lone step is followed at its fifth sample."""
SPIKES = records(
    1, samples=0.0, spikes=0.0, moves=0.0, lingered=0.0,  # Fading counts. The last is of `held`.
    run=0, held=0, height=0.0,  # Surprises in a row, and how many of them have kept this jump.
    before=0.0, reach=0.0,  # The location before the last move, and the square of its margin.
    since=LIFETIME, counted=0.0, alone=True,  # Samples since that move, and its part of `moves`.
)  # fmt: skip


@kernel
def note_jump(h: Records, s: Records) -> None:
    """Take a fresh sample, before it is judged."""
    keep = 1 - 1 / LIFETIME
    h.samples, h.spikes = keep * h.samples + 1, keep * h.spikes
    h.lingered, h.moves, h.since = keep * h.lingered, keep * h.moves, h.since + 1
    if s.surprising:
        least = max(abs(h.height) - GATE * math.sqrt(2 * s.spread), 0.0)
        holds = h.run > 0 and s.jump * math.copysign(1, h.height) > least
        h.run, h.held, h.height = h.run + 1, (h.held + 1) * holds, h.height if holds else s.jump
    elif returns(h, s):
        note_move(h, s)
    elif h.run:
        move = (s.company > 1) / (1 + math.exp(-s.odds))  # With others, it may have been a pulse.
        h.spikes, h.moves = h.spikes + 1 - move, h.moves + move
        h.lingered, h.run = h.lingered + h.held, 0


@kernel
def note_move(h: Records, s: Records) -> None:
    """Take a sample that has been believed. If it undoes a lone move, that was a spike."""
    h.run, share = 0, min(2 / s.company, 1.0)  # A move of the whole plant says little of this tag.
    if returns(h, s):
        h.moves, h.spikes, h.since = max(h.moves - h.counted, 0.0), h.spikes + h.alone, LIFETIME
        return
    if h.since >= LASTING:
        h.before, h.counted, h.alone = s.forecast, 0.0, s.company == 1
        h.reach = max(GATE**2 * s.spread, s.sigma**2)
    h.since, h.moves, h.counted = 0, h.moves + share, h.counted + share


@kernel
def returns(h: Records, s: Records) -> bool:
    return h.since < LASTING and (s.reading - h.before) ** 2 < h.reach


@kernel
def chances(h: Records, s: Records, step: float, gap: float, plant: Records) -> tuple[float, float]:
    """Return the log chances of such a move and of such a spike, `gap` intervals on, of a tag whose
    usual `step` has this variance."""
    move = gap * (h.moves + max(PRIOR * plant.moves, MOVES_A_SPIKE)) / (h.samples + PRIOR)
    # Whatever the counts, a step's size has tails like Student's with 4 degrees of freedom.
    move = min(move + 4 * (gap * step / (gap * step + s.jump**2 / 4)) ** 2, 1.0)
    spike = (h.spikes + max(PRIOR * plant.spikes, 1.0)) / (h.samples + PRIOR)
    # If it left its level and is not where it went first, it has made two moves.
    return math.log(move) * (1 + (h.run > h.held + 1)), math.log(spike) - h.held * math.log(2)

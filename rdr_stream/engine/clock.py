"""A plant's event time, which no wrong timestamp can set for long.

The clock closes scans, and whatever comes for a closed scan is late. If any reading could move it,
one timestamp in the future would make all later data late. So:

- A reading moves it at once only by an ordinary step.
- A leap needs a second opinion: most sensors leap too, or the rest stay silent. A sensor's leap
  counts once it fits that sensor's own pace, or has a sequel.
- If most sensors then come back to where the old time would be by now, the leap was wrong, and
  the clock goes back. A backlog does not do that: it starts where the old time left off.
- The first readings are a leap too, which can be undone for `patience` after the origin. Later,
  stamps alone cannot tell clocks that were put right from a backlog or a redelivery. A caller with
  a clock of its own can, and then moves the origin up to the present.

The kernels take the clock's record and the tags' records. Times are whole microseconds.
"""

from rdr_stream.arrays import Records
from rdr_stream.jit import kernel

SECOND = 1_000_000
NEVER = -(2**62)

CLOCK_FIELDS = " ".join(
    [
        "period grace wait",  # `period` is 0 without one. The clock must pass a scan by `wait`.
        "patience",  # How long the others must be silent before a few sensors move it alone.
        "now origin",  # `now` is negative until the first readings agree, on `origin`.
        "step",  # How far it usually moves.
        "quiet",  # Wall time known to have passed since the last reading, which excuses a leap.
        "sampled reporting",  # The sensors that sample at intervals; all that are not stale.
        "voters",  # Those of the latter whose majority is enough by itself.
        "ordinary run",  # Readings of the present so far, and leaps since the last of those.
        "leaping voted lagging returned",  # The tags with each of the flags of these names.
        "left landed",  # The gap that it leapt over, and may have to go back into.
    ]
)
WATCH_FIELDS = " ".join(
    [
        "votes",  # 1 for a voter, 0 for another sensor, and -1 if it never moves the clock.
        "previous pace",  # Its last time, in order of arrival, and its usual step.
        "latest",  # Its newest time that is not in doubt.
        "ahead first",  # The last and first of its leaps since it reported the present.
        "seen run run_first",  # `clock.ordinary` at that last; its leaps since that changed.
        "suspect",  # It was ahead while others reported the present.
        "leaping voted",  # Its leap counts; and does so as a voter's.
        "lagging returned",  # It speaks for a slower clock; for going back.
        "back",  # The first of its readings in a row that lie behind the clock.
        "offset offset_since steady",  # Its distance from the clock; since when; in how many.
    ]
)

_DAY = 86_400 * SECOND
_LONE_READINGS = 8
"""A sensor that leaps alone needs this many readings, over `patience`, to be believed."""
_LONGEST_RUN = 10_000
"""Leaping readings in a row that are believed whatever they say. This bounds those held back."""
_PACES = 3
"""A gap of up to so many of a sensor's usual steps is no surprise."""
_STEADY_READINGS = 4
"""Readings in a row at one distance from the clock that show a clock to be off."""


@kernel
def reach(clock: Records, tag: Records) -> int:
    """Return the latest time that is an ordinary step for this tag."""
    suspect = tag.suspect or (tag.ahead != NEVER and tag.seen != clock.ordinary)
    return clock.now + clock.quiet + (clock.step if suspect else clock.grace + 2 * clock.step)


@kernel
def contradicted(clock: Records, tag: Records) -> bool:
    """Tell whether others have reported the present since this tag's last leap, still ahead."""
    return tag.ahead > clock.now and tag.seen != clock.ordinary


@kernel
def keep_pace(tag: Records, time: int) -> None:
    newest = max(tag.previous, tag.latest)
    if newest != NEVER and time > newest:
        tag.pace = usual_step(tag.pace, time - newest)
    tag.previous = time


@kernel
def usual_step(usual: int, gap: int) -> int:
    """It grows by degrees, so that one outage is not taken for a habit."""
    return usual + (min(gap, 4 * usual) - usual) // 4 if usual else gap


@kernel
def agree(clock: Records, tag: Records) -> None:
    """Note that a tag reports the present."""
    _stop_leaping(clock, tag)
    clock.lagging -= tag.lagging
    tag.lagging = tag.steady = 0


@kernel
def step(clock: Records, time: int) -> None:
    """Take an ordinary reading of a sensor."""
    clock.ordinary += 1
    clock.run = 0
    if time > clock.now:
        _advance(clock, time)


@kernel
def note_leap(clock: Records, tag: Records, time: int) -> None:
    if tag.ahead != NEVER and tag.seen != clock.ordinary:
        tag.suspect, tag.run = 1, 0
    if tag.ahead == NEVER or tag.ahead <= clock.now:
        tag.first = time
    if tag.run == 0:
        tag.run_first = time
    tag.ahead, tag.seen = time, clock.ordinary
    tag.run += 1


@kernel
def vote(clock: Records, tags: Records, tag: Records, time: int) -> bool:
    """Weigh a sensor's leap, once it is noted. Tell whether the clock jumped."""
    clock.run += 1
    absurd = _absurd(clock, time)
    expected = time - tag.previous <= _PACES * tag.pace if tag.pace else not absurd
    # One message can stamp every tag with the same wrong time, so a surprise needs a sequel.
    sequel = time - tag.first >= (clock.wait if clock.period else 1)
    if not tag.leaping and (clock.now < 0 or expected or sequel):
        tag.leaping, tag.voted = 1, tag.votes
        clock.leaping += 1
        clock.voted += tag.voted
    by_voters = clock.voted > clock.voters // 2
    if by_voters or (clock.now >= 0 and clock.leaping > clock.reporting // 2):
        majority = (clock.voters if by_voters else clock.reporting) // 2 + 1
        _jump(clock, tags, _reached_by(tags, majority, by_voters))
        return True
    alone = not absurd and tag.run >= _LONE_READINGS and time - tag.run_first >= clock.patience
    if alone or clock.run >= _LONGEST_RUN + len(tags):
        _jump(clock, tags, time)
        return True
    return False


@kernel
def believe(clock: Records, tags: Records, final: bool) -> None:
    """Believe the leaps that nothing has contradicted, because no second opinion will come.

    Unless `final`, a clock that was never set takes the earliest. One that was set follows only a
    majority, and only after a silence in which that would have spoken again.
    """
    leaps = overdue = 0
    for tag in tags:
        if _unopposed(clock, tag):
            leaps += 1
            overdue += clock.quiet > _PACES * tag.pace and not _absurd(clock, tag.ahead)
    agreed = leaps > clock.voters // 2
    earliest, latest = -NEVER, NEVER
    for tag in tags:
        if _unopposed(clock, tag) and (
            agreed or not _absurd(clock, tag.ahead) or tag.ahead > tag.run_first
        ):
            earliest, latest = min(earliest, tag.ahead), max(latest, tag.ahead)
    if latest != NEVER and (final or clock.now < 0 or overdue > clock.voters // 2):
        quiet = clock.quiet
        _jump(clock, tags, latest if final else earliest)
        clock.quiet = quiet


@kernel
def lag(clock: Records, tags: Records, tag: Records, time: int) -> None:
    """Take a new reading that came too late. If most do, a few have led the clock too far."""
    clock.lagging += 1 - tag.lagging
    tag.lagging = 1
    if 2 * clock.lagging > clock.sampled:
        for other in tags:
            other.suspect, other.lagging = 1 - other.lagging, 0
        clock.lagging, clock.now = 0, time


@kernel
def comes_back(clock: Records, tag: Records, time: int) -> bool:
    """Take any reading of a sensor, and tell whether most have now undone a leap."""
    if time >= clock.now - clock.wait or time <= tag.previous or tag.back == NEVER:
        clock.returned -= tag.returned
        tag.back, tag.returned = time if time < clock.now - clock.wait else NEVER, 0
        return False
    if tag.returned or tag.votes <= 0 or time - tag.back < clock.wait:
        return False
    pace = time - tag.previous
    if time < clock.origin:
        fits = clock.now - clock.origin <= max(clock.patience, _LONE_READINGS * pace)
    else:
        away, skipped = clock.now - clock.landed, tag.back - clock.left - pace
        fits = time < clock.landed and away < 2 * skipped <= 3 * away + 4 * (clock.patience + pace)
    tag.returned = 1 if fits else 0
    clock.returned += tag.returned
    return fits and clock.returned > clock.voters // 2


@kernel
def go_back(clock: Records, tags: Records, time: int) -> None:
    for tag in tags:
        agree(clock, tag)
        tag.returned, tag.back, tag.pace = 0, NEVER, 0
    clock.now, clock.origin = time, min(time, clock.origin)
    clock.returned = clock.left = clock.landed = 0
    clock.step = clock.period or SECOND


@kernel
def is_off(clock: Records, tag: Records, time: int, pace: int) -> bool:
    """Take a reading that is late or ahead. Tell whether its tag keeps that distance from the
    clock while that runs, as a burst of stored readings does not. `pace` blurs the distance."""
    offset, blur = time - clock.now, 3 * max(pace, clock.step) // 2
    if tag.steady == 0 or abs(offset - tag.offset) > blur:
        # The step in its own stamps is free of its place among the tags of a scan.
        own = time - tag.previous - tag.pace
        tag.offset = own if abs(own - offset) <= blur else offset
        tag.offset_since, tag.steady = clock.now, 0
    tag.steady += 1
    lasting = tag.steady >= _STEADY_READINGS and clock.now - tag.offset_since > 2 * blur
    if offset > 0:
        # To be first among the tags of a scan, or less than a step ahead, is no wrong clock.
        return lasting and tag.ahead - clock.now > max(clock.grace, pace)
    return lasting and -tag.offset > clock.grace


@kernel
def _unopposed(clock: Records, tag: Records) -> bool:
    return tag.ahead != NEVER and tag.seen == clock.ordinary and not tag.suspect and tag.votes >= 0


@kernel
def _absurd(clock: Records, time: int) -> bool:
    return clock.now >= 0 and time - clock.now > max(2 * _DAY, 10 * clock.step)


@kernel
def _stop_leaping(clock: Records, tag: Records) -> None:
    clock.leaping -= tag.leaping
    clock.voted -= tag.voted
    tag.ahead = NEVER
    tag.leaping = tag.voted = tag.suspect = tag.run = 0


@kernel
def _reached_by(tags: Records, count: int, voters_only: bool) -> int:
    """Return the latest time that so many of the leaping tags have reached."""
    low, high = -NEVER, NEVER
    for tag in tags:
        if tag.leaping:
            low, high = min(low, tag.ahead), max(high, tag.ahead)
    while low < high:
        middle, reached = (low + high + 1) // 2, 0
        for tag in tags:
            reached += (tag.voted if voters_only else tag.leaping) and tag.ahead >= middle
        low, high = (middle, high) if reached >= count else (low, middle - 1)
    return low


@kernel
def _jump(clock: Records, tags: Records, time: int) -> None:
    before, landed = clock.now, time
    if time > clock.now:
        _advance(clock, time)
    for tag in tags:
        if tag.ahead == NEVER:
            continue
        if tag.ahead <= clock.now + clock.step:
            landed = min(landed, tag.first) if tag.first > before else landed
            _stop_leaping(clock, tag)
            tag.steady = 0
        else:
            if before < 0:
                tag.offset, tag.offset_since, tag.steady = tag.ahead - time, time, 1
            tag.suspect |= tag.seen != clock.ordinary
            tag.run, tag.seen = 0, clock.ordinary
    clock.run = 0
    if before < 0:
        clock.origin = landed
    elif max(landed - before, before - clock.landed) > clock.landed - clock.left:
        # The gap to remember is the longest that the true time cannot have crossed yet.
        clock.left, clock.landed = before, landed


@kernel
def _advance(clock: Records, time: int) -> None:
    if not clock.period and clock.now >= 0:
        # It grows by degrees, so that one gap in the data does not excuse the next leap.
        clock.step = max(SECOND, min(time - clock.now, 4 * clock.step))
    clock.now, clock.quiet = time, 0

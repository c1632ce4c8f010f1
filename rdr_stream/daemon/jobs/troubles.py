"""Nothing is dropped unseen: why a plant's readings are refused, and whether it has stalled.

The engine knows the causes. Here they get words and a remedy, once for the log, the live page and
the metrics alike.
"""

import logging
import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping

from rdr_stream.daemon.jobs.job import Job
from rdr_stream.daemon.monitoring.logs import REPORT_EVERY
from rdr_stream.engine.troubles import Cause, Trouble
from rdr_stream.plant.model import Plant
from rdr_stream.times import format_time
from rdr_stream.web.board import Board
from rdr_stream.web.refusal import Refusal

log = logging.getLogger(__name__)

Recovery = Callable[[str], str | None]
"""Gives the command that reconciles a plant again from the bus, if the bus keeps its readings."""

LOOK_EVERY = 1.0
PATIENCE = 30.0
"""The seconds, beyond three scans and the grace, for which readings may come without a result."""

_NAMED = 10
_SETTLE = 5.0
"""A burst is told of when it ends, or after this long, so that the log gives its whole span."""

_WORDS: dict[Cause, tuple[str, str]] = {
    "late": (
        "came after their scans had closed",
        "If the source is always this slow, raise scan.grace. If it forwarded a backlog, "
        "reconcile that span again",
    ),
    "future": (
        "are stamped ahead of the other tags, or past max_ahead",
        "Set the source's clock. An error of whole hours means a wrong time_zone",
    ),
    "clock_ahead": (
        "come from a clock that is {seconds} fast",
        "Set that clock, or correct it in the source's settings: {setting}. "
        "If instead the other tags arrive that much later, raise scan.grace",
    ),
    "clock_behind": (
        "come from a clock that is {seconds} slow, or are delayed that long",
        "Set that clock, or correct it in the source's settings: {setting}. "
        "For a delay, raise scan.grace",
    ),
    "stuck_stamp": (
        "change their value under one timestamp",
        "Have the source stamp each sample. If its stamps are too coarse, make them finer, or "
        "name their second field with time_fraction",
    ),
    "not_a_number": (
        "hold NaN or text in place of a number",
        "Check the instrument and its link to the gateway",
    ),
    "out_of_range": (
        "lie outside the sensor's range",
        "Check the instrument, and the range and unit in the plant file",
    ),
    "sentinel": (
        "hold a number that devices send for no value, such as 65535 or -9999",
        "Check the instrument. If it can really read that, give the sensor a range",
    ),
}
_STALLS = {
    "unknown_tag": "Check the source's tag setting against the tags in the plant file.",
    "duplicate": "Its gateway repeats old timestamps, and may have lost its own source.",
    "late": "They are older than its last scan. Check their clock and time_zone.",
    "waiting": "They wait for another of its partitions. Check the broker.",
}


class Watches:
    """Follows a worker's plants, over all its sessions."""

    def __init__(self, board: Board) -> None:
        self.recovery: Recovery = lambda plant: None
        self.is_any_stalled = False
        self._board, self._looked_at = board, -math.inf
        self._watches: dict[str, _Watch] = {}

    def look(self, jobs: Iterable[Job]) -> None:
        if (now := time.monotonic()) - self._looked_at < LOOK_EVERY:
            return
        self._looked_at, before, self._watches = now, self._watches, {}
        for job in jobs:
            watch = before.get(job.name)
            if watch is None or watch.plant is not job.plant:
                watch = _Watch(job.plant, lambda plant: self.recovery(plant))
            self._watches[job.name] = watch
            counts = dict[str, int](job.metrics.readings(), waiting=job.merge.held())
            watch.look(job.troubles(), counts, job.scanned, now)
            job.metrics.refusals, job.metrics.is_stalled = watch.refusals, bool(watch.stall)
            if watch.stall:
                job.check_time()
            if shown := self._board.find(job.name):
                shown.refusals, shown.stall = watch.refusals, watch.stall
        self.is_any_stalled = any(watch.stall for watch in self._watches.values())


class _Watch:
    def __init__(self, plant: Plant, recovery: Recovery) -> None:
        self.plant = plant
        self.refusals: list[Refusal] = []
        self.stall: str | None = None
        """Why the plant is not ready: it gets readings, and publishes nothing."""
        self._recovery = recovery
        self._told: dict[Cause, tuple[int, float]] = {}
        """The count in the log's last record of each cause, and when that was written."""
        self._untold: dict[Cause, tuple[int, float]] = {}
        self._scanned: str | None = None
        self._counts: Mapping[str, int] = {}
        self._unanswered: dict[str, int] = {}
        self._first_at = self._last_at = math.nan

    def look(
        self,
        troubles: Iterable[Trouble],
        counts: Mapping[str, int],
        scanned: str | None,
        now: float,
    ) -> None:
        """`counts` has the readings by their fate. `scanned` is the newest result's time."""
        by_cause: dict[Cause, list[Trouble]] = defaultdict(list)
        for trouble in troubles:
            by_cause[trouble.cause].append(trouble)
        self.refusals = [self._describe(cause, spells) for cause, spells in by_cause.items()]
        for refusal, (cause, spells) in zip(self.refusals, by_cause.items(), strict=True):
            self._tell(cause, refusal, sum(spell.count for spell in spells), now)
        self._watch_for_stall(counts, scanned, now)

    def _describe(self, cause: Cause, spells: list[Trouble]) -> Refusal:
        spells.sort(key=lambda spell: -spell.count)
        counts = Counter[str]()
        for spell in spells:
            counts[spell.tag] += spell.count
        tags = ", ".join(f'"{tag}"' for tag, _ in counts.most_common(3))
        tags += f" and {len(counts) - 3:,} more" if len(counts) > 3 else ""
        lead = spells[0].seconds or 0.0
        lead = round(lead) if abs(lead) >= 5 else round(lead, 1)
        setting = f'clock_ahead = {{ "{spells[0].tag}" = "{lead}s" }}'
        what, remedy = (w.format(seconds=f"{abs(lead)} s", setting=setting) for w in _WORDS[cause])
        first, last = min(each.first for each in spells), max(each.last for each in spells)
        span = format_time(first) + (f" to {format_time(last)}" if last > first else "")
        text = f"Readings of {tags} {what}: {counts.total():,}, stamped {span}."
        command = self._recovery(self.plant.name) if cause == "late" else None
        if command:
            since, until = format_time(math.floor(first)), format_time(math.floor(last) + 1)
            command += f" --from {since} --to {until} -o recovered.csv"
        elif cause == "late":
            remedy += ", with rdr-stream reconcile on a historian's export"
        return Refusal(
            cause,
            dict(counts.most_common(_NAMED)),
            len(counts),
            text,
            remedy + ".:"[bool(command)],
            command,
        )

    def _tell(self, cause: Cause, refusal: Refusal, count: int, now: float) -> None:
        told, told_at = self._told.get(cause, (0, -math.inf))
        if count == told or now - told_at < REPORT_EVERY:
            return
        before, since = self._untold.get(cause, (0, now))
        self._untold[cause] = count, since
        if count == before or now - since >= _SETTLE:
            del self._untold[cause]
            self._told[cause] = count, now
            words = filter(None, (refusal.text, refusal.remedy, refusal.command))
            log.warning('Plant "%s": %s', self.plant.name, " ".join(words))

    def _watch_for_stall(self, counts: Mapping[str, int], scanned: str | None, now: float) -> None:
        plant = self.plant
        patience = 3 * (plant.period or 0) + plant.grace + PATIENCE
        news = {name: max(n - self._counts.get(name, 0), 0) for name, n in counts.items()}
        # A shared topic brings others' tags between a slow plant's scans, and heartbeats repeats.
        news["unknown_tag"] *= scanned is None
        news["duplicate"] *= bool(plant.period)
        has_published, self._scanned, self._counts = scanned != self._scanned, scanned, counts
        if has_published or now - self._last_at > patience:
            if self.stall and has_published:
                log.info('Plant "%s" publishes again.', plant.name)
            self.stall, self._unanswered, self._first_at = None, {}, math.nan
        if has_published or not any(news.values()):
            return
        self._last_at = now
        self._first_at = now if math.isnan(self._first_at) else self._first_at
        self._unanswered = {name: n + self._unanswered.get(name, 0) for name, n in news.items()}
        if now - self._first_at > patience:
            fates = ", ".join(f"{n:,} {name}" for name, n in self._unanswered.items() if n)
            usual = max(self._unanswered, key=self._unanswered.__getitem__)
            stall = (
                f"It has had readings for {now - self._first_at:.0f} s and published nothing "
                f"({fates}). {_STALLS.get(usual, 'Check the timestamps that its sources send.')}"
            )
            if self.stall is None:
                log.error('Plant "%s" is not ready. %s', plant.name, stall)
            self.stall = stall

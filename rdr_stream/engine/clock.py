"""A plant's event time, which no single wrong clock can set.

The clock closes scans, and whatever comes for a closed scan is late. If any reading could move it,
one timestamp in the future would make all later data late. So a reading moves it at once only by
an ordinary step. A leap needs a second opinion: most sensors leap too, or the rest stay silent.

Times are whole microseconds.
"""

from typing import Any

SECOND = 1_000_000
_DAY = 86_400 * SECOND
_LONE_READINGS = 8
"""A sensor that leaps alone needs this many readings, over `patience`, to be believed."""
_LONGEST_RUN = 10_000
"""Leaping readings in a row that are believed whatever they say. This bounds those held back."""


class EventClock:
    def __init__(self, sensors: int, period: int | None, grace: int, patience: int) -> None:
        self._sensors = sensors
        self._period = period
        self._grace = grace
        self.patience = patience
        """How long the others must be silent before a few sensors move the clock alone."""
        self.now = -1
        """Negative until the first readings agree."""
        self.voters = sensors
        """How many sensors are reporting."""
        self.quiet = 0
        """Wall time known to have passed since the last reading, which excuses a leap as long."""
        self.suspects: set[int] = set()
        """Sensors that were ahead while others went on reporting the present."""
        self._step = period or SECOND
        self._ahead: dict[int, int] = {}
        self._behind: set[int] = set()
        self._run: dict[int, list[int]] = {}
        """Each sensor's first time and count among the leaps since the last ordinary reading."""
        self._run_length = 0

    @property
    def settled(self) -> bool:
        """Whether all sensors agree, so that more readings of a time just seen change nothing."""
        return not (self._ahead or self.suspects or self._behind)

    def contradicted(self, sensor: int) -> bool:
        """Whether another sensor has reported the present since this one's last leap."""
        return sensor in self.suspects and sensor not in self._run

    def observe(self, sensor: int, time: int) -> None:
        """Take the time of a reading that is not late."""
        reach = self._step if sensor in self.suspects else self._grace + 2 * self._step
        if self.now < 0 or time > self.now + reach + self.quiet:
            self._leap(sensor, time)
            return
        if not self.settled:
            self.suspects.update(self._run)
            self._run, self._run_length = {}, 0
            self._ahead.pop(sensor, None)
            self.suspects.discard(sensor)
            self._behind.discard(sensor)
        if time > self.now:
            self._advance(time)

    def observe_late(self, sensor: int, time: int) -> None:
        """Take the time of a new reading that came too late. If most are, the clock is wrong."""
        self._behind.add(sensor)
        if 2 * len(self._behind) > self._sensors:
            self.suspects = set(range(self._sensors)) - self._behind
            self._behind.clear()
            self.now = time

    def believe(self, everyone: bool) -> None:
        """Believe the leaps that nothing has contradicted, because no second opinion will come.

        Unless `everyone`, only a clock that was never set does so, and takes the earliest.
        """
        leaps = {sensor: at for sensor, at in self._ahead.items() if sensor not in self.suspects}
        agreed = len(leaps) > self.voters // 2
        times = [
            at
            for sensor, at in leaps.items()
            if agreed or not self._absurd(at) or (sensor in self._run and at > self._run[sensor][0])
        ]
        if times and (everyone or self.now < 0):
            self._jump(max(times) if everyone else min(times))

    def _leap(self, sensor: int, time: int) -> None:
        self._ahead[sensor] = time
        run = self._run.setdefault(sensor, [time, 0])
        run[1] += 1
        self._run_length += 1
        # One message can stamp every tag with the same absurd time, so that needs a sequel.
        absurd = self._absurd(time)
        majority = self.voters // 2 + 1
        if len(self._ahead) >= majority:
            if not absurd or time > run[0]:
                self._jump(sorted(self._ahead.values())[-majority])
        elif self._run_length >= _LONGEST_RUN or (
            not absurd and run[1] >= _LONE_READINGS and time - run[0] >= self.patience
        ):
            self._jump(time)

    def _absurd(self, time: int) -> bool:
        return self.now >= 0 and time - self.now > max(2 * _DAY, 10 * self._step)

    def _jump(self, time: int) -> None:
        if time > self.now:
            self._advance(time)
        caught_up = [sensor for sensor, at in self._ahead.items() if at <= self.now + self._step]
        for sensor in caught_up:
            del self._ahead[sensor]
            self.suspects.discard(sensor)
        self._run, self._run_length = {}, 0

    def _advance(self, time: int) -> None:
        if self._period is None and self.now >= 0:
            # It grows by degrees, so that one gap in the data does not excuse the next leap.
            self._step = max(SECOND, min(time - self.now, 4 * self._step))
        self.now = time
        self.quiet = 0

    def state(self) -> dict[str, Any]:
        return {
            "now": self.now,
            "quiet": self.quiet,
            "step": self._step,
            "suspects": sorted(self.suspects),
            "ahead": self._ahead,
            "behind": sorted(self._behind),
            "run": self._run,
        }

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        """`moved` gives the present index of each stored sensor that the plant still has."""
        self.now, self.quiet = state["now"], state["quiet"]
        self._step = self._period or state["step"]
        self.suspects = {moved[old] for old in state["suspects"] if old in moved}
        self._behind = {moved[old] for old in state["behind"] if old in moved}
        self._ahead = {moved[old]: at for old, at in state["ahead"].items() if old in moved}
        self._run = {moved[old]: run for old, run in state["run"].items() if old in moved}
        self._run_length = sum(count for _, count in self._run.values())

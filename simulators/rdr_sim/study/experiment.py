"""One plant under study: calibrate each method's cutoff, then measure it on each error model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from rdr_sim.scenario import Noise, Scenario
from rdr_sim.study.measures import Figure, Measures, calibrate, measure
from rdr_sim.study.trials import Batch, stream_trials, window_trials
from rdr_stream.plant.model import Plant

CALIBRATION = 5
"""A calibration's trials, as a multiple of a case's: every AVTI and OP inherits its error."""
_CALM = ("state", "signals", "period", "meters", "sensors")


@dataclass(frozen=True, slots=True)
class Row:
    method: str
    noise: Noise
    cutoff: Figure
    measures: Measures


@dataclass(frozen=True, slots=True)
class Experiment:
    """Every method meets the same errors, so their differences are surer than their figures."""

    plant: Plant
    scenario: Scenario | None
    trials: int
    seed: int
    advance: Callable[[float], None] = lambda cases: None
    """Told of progress, counted in cases of `trials` trials."""

    @property
    def streamed(self) -> bool:
        """Whether trials are scans of a run through the engine, and not independent windows."""
        story = self.scenario or Scenario()
        habits = story.sensors or story.meters.model_fields_set or self.plant.signals
        return bool(self.plant.dynamics or story.moves or story.faults or habits)

    def calibrate(self, method: str, cases: int = CALIBRATION) -> Figure:
        """Find the cutoff that gives the plant's false alarms, on clean trials of its own."""
        story = self.scenario or Scenario()
        calm = Scenario().model_copy(update={key: getattr(story, key) for key in _CALM})
        batches = self._batches(method, calm, cases, 2 * self.seed + 1)
        return calibrate(batches, self.plant.false_alarms, self.plant.horizon)

    def measure(self, method: str, noise: Noise, cutoff: Figure) -> Row:
        scenario = (self.scenario or Scenario()).model_copy(update={"noise": noise})
        batches = self._batches(method, scenario, 1, 2 * self.seed)
        return Row(method, noise, cutoff, measure(batches, cutoff, self.plant.horizon))

    def _batches(self, method: str, scenario: Scenario, cases: int, seed: int) -> Iterator[Batch]:
        source = stream_trials if self.streamed else window_trials
        left = cases * self.trials
        for batch in source(replace(self.plant, method=method), scenario, left, seed):
            yield batch
            counted = min(left, len(batch.errors))  # Whole runs may go past the number asked for.
            left -= counted
            self.advance(counted / self.trials)


def case_name(noise: Noise) -> str:
    if noise.k is not None:
        return f"K = {noise.k:g}"
    return "normal" if noise.r is None else f"R = {noise.r:g}"

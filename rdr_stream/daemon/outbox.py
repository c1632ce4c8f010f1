"""What a session has made and not yet committed, as the messages that will carry it."""

import time
from collections.abc import Callable, Collection, Iterator

from rdr_stream.daemon.jobs.job import Job
from rdr_stream.daemon.monitoring.metrics import Metrics
from rdr_stream.daemon.settings import OutputSettings
from rdr_stream.engine.results import Results
from rdr_stream.formats.messages.encoders import encode_event, result_messages
from rdr_stream.transports.base import Output


class Outbox:
    def __init__(
        self, settings: OutputSettings, metrics: Metrics, on_results: Callable[[Results], None]
    ) -> None:
        self.outputs: dict[int, list[Output]] = {}
        """By shard."""
        self.size = 0
        """The bytes of all outputs."""
        self.results: dict[Job, list[tuple[Results, list[float]]]] = {}
        self.letters: dict[int, int] = {}
        """How many each shard has."""
        self._settings, self._metrics, self._on_results = settings, metrics, on_results

    def take_results(self, job: Job) -> None:
        blocks, job.results = job.results, []
        self.results.setdefault(job, []).extend(blocks)
        self._add(job.shard, [each for results, _ in blocks for each in self._messages(results)])

    def _messages(self, results: Results) -> Iterator[Output]:
        settings, plant = self._settings, results.names.plant
        if settings.layout == "scan" and settings.format == "json":
            for line in results.json_lines().split(b"\n")[:-1]:
                yield Output(settings.results, plant, line)
        else:
            for result in results:
                is_flat = settings.layout == "flat"
                for variable, payload in result_messages(result, is_flat, settings.format):
                    key = plant if variable is None else f"{plant}/{variable}"
                    yield Output(settings.results, key, payload)
        for _, events in sorted(results.events.items()):
            for event in events:
                yield Output(settings.events, plant, encode_event(event))

    def take_letters(self, letters: dict[int, list[Output]]) -> None:
        while letters:
            shard, own = letters.popitem()
            self.letters[shard] = self.letters.get(shard, 0) + len(own)
            self._add(shard, own)

    def _add(self, shard: int, outputs: list[Output]) -> None:
        self.outputs.setdefault(shard, []).extend(outputs)
        self.size += sum(len(output.payload) for output in outputs)

    def delivered(self, shards: Collection[int]) -> None:
        """Show what these shards have committed, and forget all."""
        now = time.time()
        for job, blocks in self.results.items():
            for results, received in blocks if job.shard in shards else ():
                job.metrics.record(results)
                for each in received:
                    self._metrics.delayed(now - each)
                self._on_results(results)
        self._metrics.dead_letters.inc(sum(self.letters.get(shard, 0) for shard in shards))
        self.outputs, self.size, self.results, self.letters = {}, 0, {}, {}

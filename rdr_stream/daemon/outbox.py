"""What a session has made and not yet committed, as the messages that will carry it."""

import time
from collections.abc import Callable

from rdr_stream.daemon.job import Job
from rdr_stream.daemon.metrics import Metrics
from rdr_stream.daemon.settings import OutputSettings
from rdr_stream.engine.result import Result
from rdr_stream.formats.messages.encoders import encode_event, result_messages
from rdr_stream.transports.base import Output


class Outbox:
    def __init__(self, settings: OutputSettings) -> None:
        self.outputs: dict[int, list[Output]] = {}
        """By shard."""
        self.size = 0
        """The bytes of all outputs."""
        self._settings = settings
        self._results: list[tuple[Job, list[tuple[Result, float | None]]]] = []
        self._letters = 0

    def take_results(self, job: Job) -> None:
        topic, is_flat = self._settings.results, self._settings.layout == "flat"
        results, outputs = job.take_results(), []
        for result, _ in results:
            for variable, payload in result_messages(result, is_flat, self._settings.format):
                key = job.name if variable is None else f"{job.name}/{variable}"
                outputs.append(Output(topic, key, payload))
            for event in result.events:
                outputs.append(Output(self._settings.events, job.name, encode_event(event)))
        self._results.append((job, results))
        self._add(job.shard, outputs)

    def take_letters(self, letters: list[Output]) -> None:
        self._letters += len(letters)
        self._add(0, letters)
        letters.clear()

    def _add(self, shard: int, outputs: list[Output]) -> None:
        self.outputs.setdefault(shard, []).extend(outputs)
        self.size += sum(len(output.payload) for output in outputs)

    def delivered(self, metrics: Metrics, on_result: Callable[[Result], None]) -> None:
        """Show what has been committed, and forget it."""
        now = time.time()
        for job, results in self._results:
            for result, received in results:
                job.metrics.record(result)
                if received is not None:
                    metrics.delayed(now - received)
                on_result(result)
        metrics.dead_letters.inc(self._letters)
        self.outputs, self.size, self._results, self._letters = {}, 0, [], 0

"""Feeds the simulator's messages to the daemon's own loop, at the demo's pace."""

import queue
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

from rdr_sim.demo.script import Script
from rdr_sim.scoring import Scorer
from rdr_sim.simulation import simulate
from rdr_sim.truth import Truth
from rdr_stream.daemon.settings import LoopSettings
from rdr_stream.daemon.worker import Worker
from rdr_stream.engine.result import Result
from rdr_stream.formats.messages.encoders import encode_readings
from rdr_stream.transports.memory import MemoryBus
from rdr_stream.web.api import MOST_BEHIND

_MOST_AHEAD = 8
"""Scans that the simulator may lead by. On a slow machine the story slows, and nothing piles up."""
_CLOSING = 2
"""Scans after the story's last that keep its pace: they close it, however long the period."""
_PATIENCE = 300.0


class Run:
    """The daemon on one thread, and the simulator on the caller's."""

    def __init__(self, script: Script, port: int) -> None:
        self._script = script
        self._bus = MemoryBus()
        self._results: queue.SimpleQueue[Result | None] = queue.SimpleQueue()
        self._loop: Future[None] = Future()
        self.scorer = Scorer(script.plant)
        # A plant with a long period runs far ahead of the clock.
        ahead = 2 * script.scans * (script.plant.period or 1.0) + _PATIENCE
        settings = {"sources": [{"topic": "readings"}], "http": {"port": port}, "max_ahead": ahead}
        self._worker = Worker(
            LoopSettings.model_validate(settings),
            [script.plant],
            self._bus,
            self._bus,
            on_result=self._results.put,
        )

    @contextmanager
    def serving(self) -> Iterator[str]:
        """Run the daemon, and yield the address of its page."""
        with self._worker.serving() as http, ThreadPoolExecutor(1, "daemon") as thread:
            self._loop = thread.submit(self._worker.run)
            self._loop.add_done_callback(lambda _: self._results.put(None))
            try:
                yield http.url
            finally:
                self._worker.stop()

    def scans(self, seconds: float, seed: int) -> Iterator[tuple[Result, Truth]]:
        """Yield each result with its truth, without end. The script's scans take `seconds`.

        A plant that is too slow for that runs faster than the clock. It starts in the past, but
        not so far back that the page would call its data old. After the script, it keeps real time.
        """
        script, began = self._script, time.time()
        period = script.plant.period or 1.0
        lead = min(max(script.scans * period - seconds, 0.0), MOST_BEHIND / 2)
        answered = 0
        for readings, truth in simulate(script.plant, script.scenario, seed, began - lead):
            told = min(truth.scan, script.scans + _CLOSING)
            due = began + seconds * told / script.scans + period * (truth.scan - told)
            while (ahead := truth.scan - answered > _MOST_AHEAD) or time.time() < due:
                result = self._next_result(_PATIENCE if ahead else due - time.time())
                if result is None and ahead:
                    raise TimeoutError(f"the daemon gave no result for {_PATIENCE:.0f} s")
                if result and (its_truth := self.scorer.record(result)):
                    answered = its_truth.scan
                    yield result, its_truth
            self.scorer.expect(truth)
            self._bus.send(encode_readings(readings))

    def _next_result(self, timeout: float) -> Result | None:
        try:
            result = self._results.get(timeout=max(timeout, 0.0))
        except queue.Empty:
            return None
        if result is None:
            raise self._loop.exception() or RuntimeError("the daemon's loop has ended")
        return result

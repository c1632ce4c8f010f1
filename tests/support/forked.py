"""Daemons that start in a moment: real processes, forked from one that has loaded the solvers."""

import multiprocessing
import os
import signal
from collections.abc import Callable
from pathlib import Path

from tests.support.processes import Daemon

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["tests.support.warm"])


class ForkedDaemon(Daemon):
    """`prepare` runs in the new process before the program does, and must be picklable."""

    def __init__(
        self, settings: Path, *options: str, prepare: Callable[[], None] | None = None, **more: dict
    ) -> None:
        self._prepare = prepare
        super().__init__(settings, *options, **more)

    def _launch(self, arguments: list[str], env: dict[str, str]) -> "_Fork":
        fork = _Fork(target=_main, args=(arguments, env, self._log, self._prepare), daemon=True)
        fork.start()
        return fork


class _Fork(_FORKS.Process):
    """With the methods of subprocess.Popen."""

    def poll(self) -> int | None:
        return self.exitcode

    def wait(self, timeout: float | None = None) -> int | None:
        self.join(timeout)
        return self.exitcode

    def send_signal(self, number: signal.Signals) -> None:
        os.kill(self.pid, number)


def _main(
    arguments: list[str], env: dict[str, str], log: Path, prepare: Callable[[], None] | None
) -> None:
    from tests.support.warm import main

    with log.open("ab") as file:
        os.dup2(file.fileno(), 2)
    os.environ.update(env)
    if prepare is not None:
        prepare()
    main(arguments)

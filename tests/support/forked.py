"""Programs that start in a moment: real processes, forked from one that has loaded the solvers."""

import multiprocessing
import os
import signal
import tempfile
from collections.abc import Callable
from pathlib import Path

from tests.support.processes import PATIENCE, Daemon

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
        return _start(["rdr-stream", *arguments], env, self._log, self._log, self._prepare)


def run_forked(*command: object) -> bytes:
    """Return the standard output of a command that must succeed."""
    with tempfile.TemporaryDirectory() as folder:
        out, log = Path(folder, "out"), Path(folder, "log")
        fork = _start([*map(str, command)], {}, out, log, None)
        assert fork.wait(PATIENCE) == 0, log.read_text()
        return out.read_bytes()


def _start(*arguments: object) -> "_Fork":
    fork = _Fork(target=_main, args=arguments, daemon=True)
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
    command: list[str],
    env: dict[str, str],
    out: Path,
    log: Path,
    prepare: Callable[[], None] | None,
) -> None:
    from tests.support.warm import main

    for number, path in ((1, out), (2, log)):
        with path.open("ab") as file:
            os.dup2(file.fileno(), number)
    os.environ.update(env)
    if prepare is not None:
        prepare()
    main(command[1:], command[0])

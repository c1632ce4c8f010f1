"""Start the project's programs as a user would, and wait for conditions."""

import atexit
import http.client
import os
import re
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from random import SystemRandom
from typing import Any, Self, TypeVar

from prometheus_client.parser import text_string_to_metric_families

Found = TypeVar("Found")

PATIENCE = 180.0
"""Long enough for a first start that compiles the solvers on a busy machine."""

SHARED = ExitStack()
"""Servers that last until the tests or the program end."""
atexit.register(SHARED.close)


def free_port() -> int:
    """Return a port below the system's own choices, which any client could be given meanwhile."""
    while True:
        port = SystemRandom().randrange(10_000, 32_768)
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def wait_until(condition: Callable[[], Found], timeout: float = PATIENCE) -> Found:
    """Return the condition's first true value."""
    began = time.monotonic()
    while not (found := condition()):
        waited = time.monotonic() - began
        assert waited < timeout, f"still false after {timeout:g} s"
        time.sleep(min(0.005 + waited / 20, 0.2))
    return found


def program(name: str) -> str:
    """Return the path of `rdr-stream` or `rdr-sim`."""
    return str(Path(sys.executable).with_name(name))


class Daemon:
    """`rdr-stream run` on any free port, with its log in a file beside the settings."""

    def __init__(self, settings: Path, *options: str, env: Mapping[str, str] | None = None) -> None:
        self._log = settings.with_name(f"daemon-{time.monotonic_ns()}.log")
        self._log.touch()
        variables = {**os.environ, "RDR_HTTP__PORT": "0", **(env or {})}
        self.process = self._launch(["run", str(settings), *options], variables)

    def _launch(self, arguments: list[str], env: dict[str, str]) -> Any:
        with self._log.open("ab") as log:
            command = [program("rdr-stream"), *arguments]
            return subprocess.Popen(command, env=env, stdout=log, stderr=log)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self.kill()
        if kind is not None:
            print(self.log, file=sys.stderr)

    @property
    def log(self) -> str:
        return self._log.read_text()

    @property
    def port(self) -> int:
        return int(self.wait_for(lambda: re.search(r"http://[\d.]+:(\d+)/", self.log))[1])

    def wait_for(self, condition: Callable[[], Found], timeout: float = PATIENCE) -> Found:
        """As `wait_until`, but fail at once if the daemon ends."""

        def check() -> Found:
            has_ended = self.process.poll() is not None
            found = condition()
            assert found or not has_ended, f"the daemon has ended:\n{self.log}"
            return found

        return wait_until(check, timeout)

    def get(self, path: str) -> tuple[int, str]:
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()
        finally:
            connection.close()

    def wait_ready(self) -> None:
        self.wait_for(lambda: self.get("/readyz")[0] == 200)

    def metric(self, name: str, **labels: str) -> float:
        """Return the sum of the series with this name and these labels."""
        lines = [line for line in self.get("/metrics")[1].splitlines() if line.startswith(name)]
        return sum(
            sample.value
            for family in text_string_to_metric_families("\n".join(lines))
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        )

    def reload(self) -> None:
        self.process.send_signal(signal.SIGHUP)

    def stop(self) -> int:
        """Send SIGTERM, and return the exit status."""
        self.process.terminate()
        return self.process.wait(PATIENCE)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

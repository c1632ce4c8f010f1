"""Independent implementations in Java (tests/peers), asked one line at a time."""

import json
import subprocess
import tempfile
import time
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

from tests.support.java import JARS, TESTS, class_path, java
from tests.support.processes import free_port

SOURCES = sorted((TESTS / "peers").glob("*.java"))


@cache
def _compiled():
    jars = class_path(TESTS / "peers" / "pom.xml")
    checksum = zlib.crc32(b"".join(map(Path.read_bytes, SOURCES)) + jars.encode())
    classes = JARS / f"peers-classes-{checksum:08x}"
    if not classes.exists():
        partial = Path(tempfile.mkdtemp(dir=JARS))
        options = ["-proc:none", "-nowarn", "-cp", ":".join(map(str, Path(jars).parent.iterdir()))]
        command = java(jars, "com.sun.tools.javac.Main", *options, "-d", partial, *SOURCES)
        subprocess.run(command, check=True)
        with suppress(OSError):  # Another process was quicker.
            partial.rename(classes)
    return f"{classes}:{jars}"


class Peer:
    def __init__(self, main, *arguments):
        command = java(_compiled(), main, *arguments)
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.communicate()

    def ask(self, **request):
        self.process.stdin.write(json.dumps(request).encode() + b"\n")
        self.process.stdin.flush()
        answer = next(line for line in self.process.stdout if line.startswith(b"="))
        return bytes.fromhex(answer[1:].decode())


class Controller(Peer):
    """Eclipse Milo as an OPC UA server, which keeps its values over a restart, and as a client."""

    def __init__(self, folder):
        super().__init__("Controller", folder)
        self.folder, self.port = folder, free_port()
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        self.values, self.is_up = {}, False

    def start(self, **how):
        self.ask(do="start", port=self.port, values=list(self.values.values()), **how)
        self.is_up = True

    def stop(self):
        if self.is_up:
            self.ask(do="stop")
        self.is_up = False

    def set(self, values, at=None, **more):
        """Set the variables at these paths, with one source timestamp."""
        ms = round(1000 * (at or time.time()))
        given = {path: {"path": path, "value": v, "ms": ms, **more} for path, v in values.items()}
        self.values |= given
        if self.is_up:
            self.ask(do="set", values=list(given.values()))

    def visit(self, url, nodes, mode="None", **login):
        """Return each node's value, status, time and whether it took a write; or else a refusal."""
        return json.loads(self.ask(do="visit", url=url, nodes=nodes, mode=mode, **login))

"""Java programs for the tests, from their makers' jars, which Maven fetches once into .jars/."""

import fcntl
import re
import shutil
import subprocess
import zlib
from functools import cache
from pathlib import Path

import pytest

from tests.support.programs import MISSING, need

TESTS = Path(__file__).parents[1]
JARS = TESTS.parent / ".jars"

_SMALL = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData", "-Xss512k"]


@cache
def class_path(pom: Path) -> str:
    """Return the class path of a pom's dependencies, or skip the test."""
    folder = JARS / f"{pom.parent.name}-{zlib.crc32(pom.read_bytes()):08x}"
    JARS.mkdir(exist_ok=True)
    with (JARS / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            partial = folder.with_suffix(".partial")
            shutil.rmtree(partial, ignore_errors=True)
            copy = ["dependency:copy-dependencies", f"-DoutputDirectory={partial}"]
            done = subprocess.run([need("mvn"), "-q", "-B", "-f", pom, *copy], capture_output=True)
            if done.returncode:
                print(done.stdout.decode(errors="replace"))
                pytest.skip(f"{MISSING}the jars of {pom.relative_to(TESTS.parent)} (Maven failed)")
            partial.rename(folder)
    return str(folder / "*")


def java(path: str, main: object, *arguments: object, megabytes: int = 256) -> list[str]:
    """Return the command of a small JVM. `main` is a class or a .java file."""
    command = [_java(), *_SMALL, f"-Xmx{megabytes}m", "-cp", path, main, *arguments]
    return [*map(str, command)]


@cache
def _java() -> str:
    told = subprocess.run([need("java"), "-version"], capture_output=True, text=True).stderr
    if not (found := re.search(r'version "(\d+)', told)) or int(found[1]) < 17:
        pytest.skip(f"{MISSING}Java 17 or newer")
    return need("java")


if __name__ == "__main__":
    for each in sorted(TESTS.rglob("pom.xml")):
        try:
            class_path(each)
        except pytest.skip.Exception as skip:
            print(skip)

"""The system's programs that the tests start. Run as a module, it installs the missing ones."""

import os
import shutil
import subprocess
import sys

import pytest

PACKAGES = {
    "git": "git",
    "openssl": "openssl",
    "mosquitto": "mosquitto",
    "prometheus": "prometheus",
    "promtool": "prometheus",
    "chromium": "chromium fonts-dejavu-core",
    "java": "default-jre-headless",
    "mvn": "maven",
}
"""Each program's packages on Debian and Ubuntu."""

MISSING = "missing: "
"""How the reason of a skip begins, if it goes on with what to install."""

_OTHER_NAMES = {"chromium": ["chromium-browser", "google-chrome"]}
# Debian installs servers outside an ordinary user's PATH.
_SEARCH_PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])


def find(program: str) -> str | None:
    """RDR_TEST_CHROMIUM and its like name a program that lies elsewhere."""
    named = os.environ.get(f"RDR_TEST_{program.upper()}")
    names = [named] if named else [program, *_OTHER_NAMES.get(program, ())]
    return next(filter(None, (shutil.which(name, path=_SEARCH_PATH) for name in names)), None)


def need(program: str) -> str:
    """Return a program's path, or skip the test."""
    return find(program) or pytest.skip(MISSING + PACKAGES[program])


def install(*programs: str) -> None:
    """Use apt, if it is there and needs no password. What is still missing is skipped later."""
    missing = {name for each in programs if not find(each) for name in PACKAGES[each].split()}
    as_root = [] if os.geteuid() == 0 else ["sudo", "--non-interactive"]
    if not missing or not all(map(shutil.which, ["apt-get", *as_root[:1]])):
        return
    # The tests start their own servers, so the packages' services stay off where that can be asked.
    apt = [*as_root, "env", "DEBIAN_FRONTEND=noninteractive", "RUNLEVEL=1", "apt-get", "-qq", "-y"]
    print("Installing", *sorted(missing), flush=True)
    if subprocess.run([*apt, "update"]).returncode == 0:
        # One at a time, so that a package which this system lacks does not hold up the others.
        for name in sorted(missing):
            command = [*apt, "install", "--no-install-recommends", name]
            subprocess.run(command, stdout=subprocess.DEVNULL)


if __name__ == "__main__":
    install(*sys.argv[1:] or PACKAGES)

"""`make check-deploy`: the deploy files, read by the programs that they are written for.

`make test` leaves this out, as those programs are large. Each must also refuse a spoilt copy.
"""

import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support.certificates import self_signed
from tests.support.processes import free_port, wait_until
from tests.support.programs import MISSING

ROOT = Path(__file__).parents[2]
DEPLOY, TOOLS = ROOT / "deploy", ROOT / ".tools"
FROM_CONDA_FORGE = "docker-compose", "etcd", "kubernetes-client", "kubernetes-server"


def tool(name):
    path = os.pathsep.join([str(TOOLS / "bin"), os.environ["PATH"]])
    conda = next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None)
    if not shutil.which(name, path=path) and conda and not TOOLS.exists():
        options = ["-q", "-y", "-p", TOOLS, "--override-channels", "-c", "conda-forge"]
        subprocess.run([conda, "create", *options, *FROM_CONDA_FORGE], check=True)
    return shutil.which(name, path=path) or pytest.skip(f"{MISSING}{name}")


def run(*command, folder):
    """With a home of its own, so that no program finds the user's engine or cluster."""
    env = {"PATH": os.environ["PATH"], "HOME": folder, "DOCKER_HOST": f"unix://{folder}/none"}
    return subprocess.run(command, env=env, capture_output=True, text=True)


def spoilt(source, folder, name, old, new):
    """Return a copy of a folder, with one mistake in one file."""
    copy = Path(shutil.copytree(source, folder / "spoilt"))
    (copy / name).write_text((copy / name).read_text().replace(old, new))
    return copy


def test_compose(tmp_path):
    def config(folder):
        arguments = "-f", folder / "compose.yaml", "config", "--format", "json"
        return run(tool("docker-compose"), *arguments, folder=tmp_path)

    done = config(DEPLOY / "compose")
    assert (done.returncode, done.stderr) == (0, "")
    services = json.loads(done.stdout)["services"]
    mounts = [mount for each in services.values() for mount in each.get("volumes", ())]
    assert all(Path(each["source"]).exists() for each in mounts if each["type"] == "bind")
    build = services["daemon"]["build"]
    assert Path(build["context"], build["dockerfile"]).exists()
    wrong = spoilt(DEPLOY / "compose", tmp_path, "compose.yaml", "stop_grace_period", "stop_grace")
    assert "stop_grace" in config(wrong).stderr


@pytest.fixture
def kubectl(tmp_path):
    """Of an API server on loopback, which has no nodes."""
    self_signed(tmp_path, "server")
    (tmp_path / "tokens").write_text("token,admin,1,system:masters\n")
    store, peer, api = (f"127.0.0.1:{free_port()}" for _ in range(3))
    etcd = {
        "data-dir": tmp_path / "etcd",
        "listen-client-urls": f"http://{store}",
        "advertise-client-urls": f"http://{store}",
        "listen-peer-urls": f"http://{peer}",
        "initial-advertise-peer-urls": f"http://{peer}",
        "initial-cluster": f"default=http://{peer}",
    }
    server = {
        "etcd-servers": f"http://{store}",
        "bind-address": "127.0.0.1",
        "advertise-address": "127.0.0.1",
        "endpoint-reconciler-type": "none",
        "secure-port": api.rpartition(":")[2],
        "tls-cert-file": tmp_path / "server.pem",
        "tls-private-key-file": tmp_path / "server.key",
        "token-auth-file": tmp_path / "tokens",
        "service-account-issuer": f"https://{api}",
        "service-account-key-file": tmp_path / "server.pem",
        "service-account-signing-key-file": tmp_path / "server.key",
        "service-cluster-ip-range": "10.0.0.0/24",
    }
    client = f"--server=https://{api}", f"--certificate-authority={tmp_path}/server.pem"

    def kubectl(*arguments):
        return run(tool("kubectl"), *client, "--token=token", *arguments, folder=tmp_path)

    with ExitStack() as stack, (tmp_path / "log").open("wb") as log:
        for name, options in (("etcd", etcd), ("kube-apiserver", server)):
            command = [tool(name), *(f"--{key}={value}" for key, value in options.items())]
            process = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
            stack.callback(process.kill)

        def is_ready():
            assert process.poll() is None, (tmp_path / "log").read_text()[-2000:]
            return kubectl("get", "namespace", "default").returncode == 0

        wait_until(is_ready)
        yield kubectl


def test_kubernetes(kubectl, tmp_path):
    def dry_run(folder):
        return kubectl("apply", "--dry-run=server", "--validate=strict", "-k", folder)

    # The server then also warns of whatever its strictest standard for pods forbids.
    label = "pod-security.kubernetes.io/warn=restricted"
    assert kubectl("label", "namespace", "default", label).returncode == 0
    done = dry_run(DEPLOY / "kubernetes")
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("created (server dry run)") == 5
    mistake = "workers.yaml", "{name: tmp, emptyDir", "{name: temp, emptyDir"
    assert "Not found" in dry_run(spoilt(DEPLOY / "kubernetes", tmp_path, *mistake)).stderr


def test_systemd(tmp_path):
    def verify(text):
        (unit := tmp_path / "rdr-stream.service").write_text(text)
        done = run(tool("systemd-analyze"), "verify", "--man=no", unit, folder=tmp_path)
        return done.returncode, done.stderr

    # It insists that the program exists.
    text = (DEPLOY / "systemd/rdr-stream.service").read_text()
    text = text.replace("/opt/rdr-stream", sys.prefix)
    assert verify(text) == (0, "")
    assert "ProtectHom" in verify(text.replace("ProtectHome", "ProtectHom"))[1]

"""Apache Kafka's own broker in KRaft mode, on loopback. Each node is broker and controller."""

import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from tests.support.java import class_path, java
from tests.support.processes import PATIENCE, free_port, wait_until

POM = Path(__file__).with_name("pom.xml")

_CLUSTER_ID = "cmRyLXN0cmVhbS10ZXN0cw"
_LOGGED = [
    f"-Dorg.slf4j.simpleLogger.{setting}"
    for setting in (
        "defaultLogLevel=warn",
        "log.kafka.server.KafkaRaftServer=info",
        "log.org.apache.kafka.coordinator.group.GroupMetadataManager=info",
    )
]
_SMALL_AND_QUICK = {
    "num.network.threads": 2,
    "num.io.threads": 2,
    "background.threads": 2,
    "log.cleaner.dedupe.buffer.size": 4 * 2**20,
    "log.index.size.max.bytes": 2**16,
    "offsets.topic.num.partitions": 3,
    "transaction.state.log.num.partitions": 3,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 500,
    "log.cleaner.backoff.ms": 1000,
    "log.initial.task.delay.ms": 500,
    "log.retention.check.interval.ms": 1000,
    "log.retention.ms": -1,
    "broker.heartbeat.interval.ms": 500,
    # A killed broker keeps its partitions, and cannot come back, until its session has run out.
    "broker.session.timeout.ms": 3000,
}


def tool(main: str, *arguments: object) -> list[str]:
    """Return the command of one of Kafka's programs."""
    program, *rest = java(class_path(POM), main, *arguments, megabytes=384)
    # To check the bytecode takes a quarter of each start.
    quick = ["-XX:+UnlockDiagnosticVMOptions", "-XX:-BytecodeVerificationRemote"]
    return [program, *quick, "-XX:-PrintWarnings", *_LOGGED, *rest]


class Cluster:
    """Three nodes keep three replicas of everything, and need two of them for a write.

    `config` adds to each node's properties. `listeners` gives further ones their protocols, and
    `ports` then has them, for a cluster of one node.
    """

    def __init__(
        self,
        folder: Path,
        nodes: int = 1,
        config: Mapping[str, object] | None = None,
        listeners: Mapping[str, str] | None = None,
    ) -> None:
        self.nodes = range(nodes)
        self._folder, self._processes = folder, dict[int, subprocess.Popen]()
        protocols = {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT", **(listeners or {})}
        self._ports = [{name: free_port() for name in protocols} for _ in self.nodes]
        self.ports = self._ports[0]
        self.address = ",".join(f"127.0.0.1:{own['PLAINTEXT']}" for own in self._ports)
        voters = (f"{n}@127.0.0.1:{own['CONTROLLER']}" for n, own in enumerate(self._ports))
        self.config = {
            **_SMALL_AND_QUICK,
            "process.roles": "broker,controller",
            "controller.quorum.voters": ",".join(voters),
            "controller.listener.names": "CONTROLLER",
            "inter.broker.listener.name": "PLAINTEXT",
            "listener.security.protocol.map": ",".join(map(":".join, protocols.items())),
            "default.replication.factor": nodes,
            "offsets.topic.replication.factor": nodes,
            "transaction.state.log.replication.factor": nodes,
            "transaction.state.log.min.isr": nodes // 2 + 1,
            "min.insync.replicas": nodes // 2 + 1,
            **({"broker.session.timeout.ms": 60_000} if nodes == 1 else {}),
            **(config or {}),
        }
        self.advertised: dict[str, int] = {}
        """Ports that clients are told in the place of a listener's own, as for a proxy."""

    def __enter__(self) -> Self:
        formats = [subprocess.Popen(self._format(n), **self._log_to(n)) for n in self.nodes]
        assert not any(each.wait(PATIENCE) for each in formats), self.log(0)
        try:
            self.start(*self.nodes)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.kill(*self._processes)

    def _format(self, node: int) -> list[str]:
        def listed(ports: Mapping[str, int]) -> str:
            return ",".join(f"{name}://127.0.0.1:{port}" for name, port in ports.items())

        folder = self._folder / f"broker-{node}"
        folder.mkdir(parents=True)
        own = {
            "node.id": node,
            "log.dirs": folder / "data",
            "listeners": listed(self._ports[node]),
            "advertised.listeners": listed(self._ports[node] | self.advertised),
        }
        lines = (f"{key}={value}\n" for key, value in (self.config | own).items())
        (folder / "properties").write_text("".join(lines))
        options = ["--cluster-id", _CLUSTER_ID, "--config", folder / "properties"]
        return tool("kafka.tools.StorageTool", "format", *options)

    def _log_to(self, node: int) -> dict:
        log = (self._folder / f"broker-{node}/log").open("wb")
        return {"stdout": log, "stderr": log}

    def log(self, node: int) -> str:
        """Return what a node has logged since its last start."""
        return (self._folder / f"broker-{node}/log").read_text(errors="replace")

    def start(self, *nodes: int) -> None:
        """Return once these nodes serve."""
        for node in nodes:
            command = tool("kafka.Kafka", self._folder / f"broker-{node}/properties")
            self._processes[node] = subprocess.Popen(command, **self._log_to(node))
        for node in nodes:
            wait_until(lambda node=node: self._serves(node))

    def _serves(self, node: int) -> bool:
        assert self._processes[node].poll() is None, self.log(node)[-5000:]
        return "Kafka Server started" in self.log(node)

    def stop(self, *nodes: int) -> None:
        """Stop cleanly."""
        for node in nodes:
            self._processes[node].terminate()
        for node in nodes:
            self._processes.pop(node).wait(PATIENCE)

    def kill(self, *nodes: int) -> None:
        for node in nodes:
            self._processes[node].kill()
        for node in nodes:
            self._processes.pop(node).wait()

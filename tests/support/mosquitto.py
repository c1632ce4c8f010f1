"""A real Mosquitto on loopback, and a plain paho client to talk to it."""

import getpass
import signal
import socket
import subprocess
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from paho.mqtt import client as paho

from rdr_stream.transports.mqtt.settings import MqttSettings
from tests.support.processes import free_port, wait_until
from tests.support.programs import need


class Mosquitto:
    """Keeps sessions over a restart. `config` lines go after the listener and override these."""

    def __init__(self, folder: Path, *config: str) -> None:
        self.port = free_port()
        self._folder = folder / "mosquitto"
        self._folder.mkdir(parents=True)
        lines = [
            f"user {getpass.getuser()}",
            f"listener {self.port} 127.0.0.1",
            "allow_anonymous true",
            "persistence true",
            f"persistence_location {self._folder}/",
            "max_queued_messages 100000",
            *config,
        ]
        by_key = {line.split()[0]: line for line in lines}
        (self._folder / "mosquitto.conf").write_text("\n".join(by_key.values()) + "\n")

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()

    @property
    def log(self) -> str:
        return (self._folder / "log").read_text()

    def settings(self, **changes: Any) -> MqttSettings:
        return MqttSettings(**{"host": "127.0.0.1", "port": self.port, **changes})

    def start(self) -> None:
        program = need("mosquitto")
        with (self._folder / "log").open("ab") as log:
            command = [program, "-c", str(self._folder / "mosquitto.conf")]
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_until(self._listens)

    def stop(self, *, forget: bool = False) -> None:
        """Stop cleanly. With `forget`, the next start knows no session."""
        self._process.terminate()
        self._process.wait(30)
        if forget:
            (self._folder / "mosquitto.db").unlink()

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """Keep every connection open, and answer none."""
        self._process.send_signal(signal.SIGSTOP)
        yield
        self._process.send_signal(signal.SIGCONT)

    def publish(self, messages: Iterable[tuple[str, bytes]], *, retain: bool = False) -> None:
        """Return once the broker has accepted every message."""
        with self._client("") as client:
            sent = [client.publish(topic, payload, 1, retain) for topic, payload in messages]
            wait_until(lambda: all(info.is_published() for info in sent))

    @contextmanager
    def listen(self, topic_filter: str) -> Iterator[list[tuple[str, bytes]]]:
        """Yield a list that grows by each topic and payload, also through a broker restart."""
        heard: list[tuple[str, bytes]] = []
        subscribed: list[object] = []
        with self._client(f"listener {topic_filter}") as client:
            client.on_message = lambda _c, _d, got: heard.append((got.topic, bytes(got.payload)))
            client.on_subscribe = lambda *answer: subscribed.append(answer)
            client.subscribe(topic_filter, 1)
            wait_until(lambda: subscribed)
            yield heard

    @contextmanager
    def _client(self, name: str) -> Iterator[paho.Client]:
        client = paho.Client(paho.CallbackAPIVersion.VERSION2, name, clean_session=not name)
        client.reconnect_delay_set(0.1, 0.1)
        client.on_socket_open = lambda _c, _d, sock: sock.setsockopt(
            socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
        )
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        try:
            wait_until(client.is_connected)
            yield client
        finally:
            client.disconnect()
            client.loop_stop()

    def _listens(self) -> bool:
        assert self._process.poll() is None, self.log
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

"""The edge nodes and devices that are alive, and the metrics that their BIRTHs have announced.

Invariants:
- A device is in `Node.devices` from its BIRTH to its DEATH or its node's next BIRTH, so an alias
  is never read through a table that the edge node has given up.
- `_announced` counts, for each tag, the devices in those tables that have it.
"""

from collections import Counter
from contextlib import suppress
from typing import Any

import msgspec

from rdr_stream.formats.messages.base import DecodeError
from rdr_stream.formats.messages.paths import TagTemplate
from rdr_stream.formats.messages.sparkplug.wire import Address

MAX_METRICS = 200_000
MAX_DEVICES = 20_000

HOUSEKEEPING = ("bdSeq", "Node Control/", "Device Control/", "Node Info/", "Properties/")


class Device(msgspec.Struct):
    topic: str = ""
    """Of its BIRTH."""
    names: dict[int, str] = {}
    """By alias."""
    metrics: dict[str, tuple[str, int]] = {}
    """The tag and the data type, by name."""

    @property
    def size(self) -> int:
        return max(len(self.names), len(self.metrics))


class Node(msgspec.Struct):
    devices: dict[str, Device] = {}
    session: int | None = None
    """The bdSeq of its BIRTH."""
    time: float = 0.0
    """Its own clock, as of its last message."""
    received: float = 0.0
    """When that message arrived."""
    died: float = 0.0
    seq: int | None = None
    """That of its last message. None before its NBIRTH, and after a gap."""

    def devices_meant(self, address: Address) -> list[str]:
        """A node's BIRTH or DEATH concerns all its devices."""
        if address.kind.startswith("N"):
            return list(self.devices)
        return [address.device] if address.device in self.devices else []


class Census:
    def __init__(self, template: TagTemplate, state: Any = None) -> None:
        self._template = template
        # What is stored may be from when the source had another format, or another tag setting.
        stored = state if isinstance(state, dict) else {}
        self.nodes = msgspec.convert(stored, dict[str, Node], str_keys=True)
        self._announced: Counter[str] = Counter()
        self._metric_count = self._device_count = 0
        for node in self.nodes.values():
            for device in node.devices.values():
                self._name_tags(device, {name: kind for name, (_, kind) in device.metrics.items()})
                self._count(device, +1)

    def state(self) -> Any:
        return msgspec.to_builtins(self.nodes, str_keys=True)

    def add(self, address: Address, device: Device, datatypes: dict[str, int]) -> Node:
        """Take a BIRTH in the place of what it replaces. Raises DecodeError past the limits."""
        node = self.nodes.get(address.node_id, Node())
        self.forget(node, address)
        self._name_tags(device, datatypes)
        if len(self.nodes) >= 2 * MAX_DEVICES:
            self.nodes = {name: each for name, each in self.nodes.items() if each.devices}
        if self._device_count >= MAX_DEVICES or self._metric_count + device.size > MAX_METRICS:
            raise DecodeError(
                f"this BIRTH passes the limit of {MAX_METRICS:,} metrics or {MAX_DEVICES:,} "
                "devices a source; subscribe to fewer edge nodes"
            )
        self.nodes[address.node_id] = node
        node.devices[address.device] = device
        self._count(device, +1)
        return node

    def add_row(self, device: Device, name: str) -> None:
        """A DataSet's tags end with their device, as its metrics do."""
        if device.topic and name not in device.metrics and self._metric_count < MAX_METRICS:
            tag, before = self._template.render(device.topic, None, name), device.size
            device.metrics[name] = (tag, 0)
            self._metric_count += device.size - before
            self._announced[tag] += 1

    def forget(self, node: Node, address: Address) -> None:
        for name in node.devices_meant(address):
            self._count(node.devices.pop(name), -1)

    def is_shared(self, tag: str) -> bool:
        return self._announced[tag] > 1

    def unshared(self, tag: str, address: Address, device: str) -> str:
        """Keep two devices' metrics of one name from being mixed into one sensor."""
        return (
            "/".join(filter(None, (address.node_id, device, tag))) if self.is_shared(tag) else tag
        )

    def _name_tags(self, device: Device, datatypes: dict[str, int]) -> None:
        device.metrics = {}
        for name, datatype in datatypes.items():
            if not name.startswith(HOUSEKEEPING):
                with suppress(ValueError):  # Reported when the metric's value is read.
                    tag = self._template.render(device.topic, None, name)
                    device.metrics[name] = (tag, datatype)

    def _count(self, device: Device, change: int) -> None:
        self._device_count += change
        self._metric_count += change * device.size
        for tag, _ in device.metrics.values():
            self._announced[tag] += change
            if not self._announced[tag]:
                del self._announced[tag]

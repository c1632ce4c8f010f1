"""When to ask a Sparkplug edge node to announce its metrics and their values again.

Sparkplug travels at QoS 0 and reports only changes. So after any loss, whether while we were away
or as a gap in `seq`, the aliases and values that we hold may be wrong, and only a BIRTH mends that.
"""

import logging
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from rdr_stream.formats.messages.base import DecodeError
from rdr_stream.formats.messages.sparkplug.wire import (
    Address,
    rebirth_request,
    sequence_number,
)
from rdr_stream.transports.mqtt.topics import overlaps

log = logging.getLogger(__name__)

_REORDER_WAIT = 0.5
_SOONEST, _EVERY = 2.0, 60.0
"""A node that answers may be asked again soon. One that does not, or is asked often, waits."""
_DROPPED_WITHIN = 2.0
_LONGEST_BAN = 3600.0
_MOST_NODES = 100_000
_COUNTED = ("NBIRTH", "NDATA", "DBIRTH", "DDATA", "DDEATH")
_NEEDS_RIGHT = "Give this client the right to publish to {}, or set mqtt.request_rebirth = false"


@dataclass(slots=True)
class _Node:
    is_heard_whole: bool
    """Whether our filters take in all its messages. If not, gaps in `seq` are our own doing."""
    born: set[str] = field(default_factory=set)
    """The devices whose BIRTH this connection has seen. The node's own is empty."""
    seq: int | None = None
    missing: set[int] = field(default_factory=set)
    asked_at: float = -math.inf
    pause: float = 0.0
    is_answered: bool = True


class Rebirths:
    """Outlives connections, and so do its limits."""

    def __init__(self, filters: Sequence[str]) -> None:
        self._filters = filters
        self._nodes: dict[tuple[str, str], _Node] = {}
        self._wanted: dict[tuple[str, str], tuple[float, str]] = {}
        """From when, and why."""
        self._last: tuple[float, str] = -math.inf, ""
        self._ban, self._banned_until = 0.0, -math.inf

    def notice(self, topic: str, payload: bytes) -> None:
        address = Address.parse(topic)
        if address is None or address.kind not in (*_COUNTED, "NDEATH"):
            return
        key, now = (address.group, address.node), time.monotonic()
        if (node := self._nodes.get(key)) is None:
            if len(self._nodes) >= _MOST_NODES:
                return
            node = self._nodes[key] = _Node(self._hears_whole(address))
        if address.kind in ("NBIRTH", "NDEATH"):
            node.born, node.seq, node.missing = set(), None, set()
            self._wanted.pop(key, None)
        if address.kind.endswith("BIRTH"):
            node.born.add(address.device)
            node.is_answered = True
        elif address.kind.endswith("DEATH"):
            node.born.discard(address.device)
        elif address.device not in node.born:
            self._wanted[key] = now, "it sends data, and its BIRTH was not seen"
        if node.is_heard_whole and address.kind in _COUNTED and "" in node.born:
            self._follow_sequence(key, node, payload, now)

    def _hears_whole(self, address: Address) -> bool:
        # No filter names this device, so only a wildcard matches it.
        topics = (address._replace(kind=k, device="\0" * (k[0] == "D")).topic for k in _COUNTED)
        return all(any(overlaps(text, topic) for text in self._filters) for topic in topics)

    def _follow_sequence(
        self, key: tuple[str, str], node: _Node, payload: bytes, now: float
    ) -> None:
        try:
            seq = sequence_number(payload)
        except DecodeError:
            return
        if seq is None:
            return
        if seq in node.missing:
            node.missing.remove(seq)
            if not node.missing and self._wanted.get(key, (now,))[0] > now:
                del self._wanted[key]
            return
        if node.seq is not None and (step := (seq - node.seq) % 256) > 1:
            node.missing.update((node.seq + n) % 256 for n in range(1, step))
            why = f"its seq went from {node.seq} to {seq}, so a message was lost"
            self._wanted.setdefault(key, (now + _REORDER_WAIT, why))
        node.seq = seq

    def requests(self) -> list[tuple[str, bytes]]:
        """Return the commands to publish now."""
        now, commands = time.monotonic(), []
        for key, (since, why) in list(self._wanted.items()) if now >= self._banned_until else ():
            node = self._nodes[key]
            waited = now - node.asked_at
            if now < since or waited < (node.pause if node.is_answered else _EVERY):
                continue
            topic, payload = rebirth_request(Address(key[0], "NCMD", key[1]), time.time())
            unheard = "" if node.is_answered else f" It did not answer before. {_NEEDS_RIGHT}."
            message = 'Asking the Sparkplug node "%s" for a rebirth: %s.%s'
            log.warning(message, "/".join(key), why, unheard.format(topic))
            node.pause = min(2 * node.pause, _EVERY) if waited < 2 * _EVERY else _SOONEST
            node.asked_at, node.is_answered, node.missing = now, False, set()
            del self._wanted[key]
            self._last = now, topic
            commands.append((topic, payload))
        return commands

    def connection_lost(self) -> str:
        """Forget the births, and return what our last request may have to do with the loss."""
        for node in self._nodes.values():
            node.born, node.seq, node.missing = set(), None, set()
        self._wanted.clear()
        (asked_at, topic), self._last = self._last, (-math.inf, "")
        if (now := time.monotonic()) - asked_at > _DROPPED_WITHIN:
            return ""
        self._ban = min(max(2 * self._ban, _EVERY), _LONGEST_BAN)
        self._banned_until = now + self._ban
        return (
            " That was just after we asked for a Sparkplug rebirth, and some brokers drop a client "
            f"that may not. {_NEEDS_RIGHT.format(topic)}. None is asked for {self._ban:.0f} s."
        )

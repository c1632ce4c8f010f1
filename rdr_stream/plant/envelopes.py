"""Nodes that only repeat the sum of others, such as a balance around the whole site.

An envelope adds nothing while the nodes inside it hold. When one of them leaks, the envelope would
go on implying its balance, so diagnosis leaves envelopes out from the start.
"""

from collections import Counter, defaultdict

import numpy as np

from rdr_stream.arrays import Bools
from rdr_stream.plant.model import Node, Plant


def find_envelopes(plant: Plant) -> Bools:
    streams = [_signed_streams(node) if node.leaks else {} for node in plant.nodes]
    sharing: dict[tuple[int, int], list[int]] = defaultdict(list)
    for node in sorted(range(len(streams)), key=lambda node: len(streams[node])):
        for side in streams[node].items():
            sharing[side].append(node)
    envelopes = np.zeros(len(streams), bool)
    for node in reversed(range(len(streams))):
        rest, used = Counter(streams[node]), {node}
        while rest:
            holders = sharing[next(iter(rest.items()))]
            inner = next((k for k in holders if k not in used and not envelopes[k]), None)
            if inner is None:
                break
            used.add(inner)
            rest.subtract(streams[inner])
            for stream in streams[inner]:
                if not rest[stream]:
                    del rest[stream]
        envelopes[node] = bool(streams[node]) and not rest
    return envelopes


def _signed_streams(node: Node) -> dict[int, int]:
    return dict.fromkeys(node.inflows, 1) | dict.fromkeys(node.outflows, -1)

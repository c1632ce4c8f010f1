"""Apache Kafka on loopback, and plain clients to talk to it."""

from tests.support.kafka.clients import Kafka, Reader, loaded, settled
from tests.support.kafka.cluster import Cluster

__all__ = ["Cluster", "Kafka", "Reader", "loaded", "settled"]

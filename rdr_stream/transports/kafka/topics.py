"""Create the topics that are missing, and keep the state topic quick to read."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from kafka import KafkaAdminClient, errors
from kafka.admin import ConfigResource
from kafka.net import KafkaNetClient

from rdr_stream.transports.kafka import link as links
from rdr_stream.transports.kafka.errors import bus_errors, denied
from rdr_stream.transports.kafka.link import Link, client_options
from rdr_stream.transports.kafka.settings import KafkaSettings

log = logging.getLogger(__name__)

LARGEST_MESSAGE = 16 * 2**20
"""The result of a plant with 10,000 sensors takes 2 MB, twice a broker's usual limit."""

OUTPUT_TOPIC = {"max.message.bytes": str(LARGEST_MESSAGE)}

# A new owner reads all that compaction has left: the open segment, and a marker for every commit
# within delete.retention.ms. The brokers' defaults for these two are a week and a day.
_SHORT_MEMORY = {"segment.ms": "600000", "delete.retention.ms": "600000"}
STATE_TOPIC = {
    "cleanup.policy": "compact",
    "segment.bytes": str(32 * 2**20),
    "min.cleanable.dirty.ratio": "0.1",
    **_SHORT_MEMORY,
}


def ensure_topics(
    link: Link,
    settings: KafkaSettings,
    topics: Mapping[str, Mapping[str, str]],
    partitions: int = -1,
) -> dict[str, int]:
    """Create the missing topics with these configurations. Return each one's partition count.

    Replication is left to the cluster's default.
    """

    async def count_all() -> dict[str, int]:
        # News of a topic takes a moment to reach every broker.
        counts = await link.look_up(topics)
        if unknown := [name for name in topics if not counts[name]]:
            raise errors.UnknownTopicOrPartitionError(unknown[0])
        return counts

    with bus_errors("look up topics"):
        counts = link.run(link.retrying(lambda: link.look_up(topics)))
        if not (missing := [name for name in topics if not counts[name]]):
            return counts
        with _open_admin(settings) as admin:
            for name in missing:
                with bus_errors(f'create the missing topic "{name}"'):
                    _create(admin, name, partitions, topics[name])
        return link.run(link.retrying(count_all))


def _open_admin(settings: KafkaSettings) -> Any:
    networks = []

    def network(**config: Any) -> Any:
        networks.append(KafkaNetClient(**config))
        return networks[-1]

    try:
        patience = round(links.PATIENCE * 500)
        return KafkaAdminClient(
            **client_options(settings), bootstrap_timeout_ms=patience, kafka_client=network
        )
    except Exception:
        # A client that fails to connect leaves its thread and its sockets behind.
        for each in networks:
            each.close()
        raise


def _create(admin: Any, name: str, partitions: int, configs: Mapping[str, str]) -> None:
    def create(chosen: Mapping[str, str]) -> None:
        # Another worker may be quicker.
        with suppress(errors.TopicAlreadyExistsError):
            admin.create_topics({name: {"num_partitions": partitions, "configs": dict(chosen)}})
            log.info('Created the topic "%s".', name)

    try:
        create(configs)
    except errors.AuthorizationError:
        raise denied(f'Create on the topic "{name}"') from None
    except (errors.PolicyViolationError, errors.InvalidConfigurationError):
        # Hosted brokers fix the sizes themselves, and only compaction is essential.
        create({key: value for key, value in configs.items() if key == "cleanup.policy"})


def review_state_topic(settings: KafkaSettings) -> None:
    """Warn of a topic that loses state, and mend a slow one. The rights are optional."""
    topic = settings.state_topic
    with suppress(errors.KafkaError, KeyError), _open_admin(settings) as admin:
        found = admin.describe_configs([ConfigResource("TOPIC", topic)], config_filter="all")
        configs = found["topic"][topic]
        if (policy := configs["cleanup.policy"]["value"]) != "compact":
            log.warning(
                'The topic "%s" has cleanup.policy=%s, so the broker will delete the state of a '
                "plant that stays silent. Set cleanup.policy=compact.",
                topic,
                policy,
            )
            return
        unset = {
            key: value
            for key, value in _SHORT_MEMORY.items()
            if configs[key]["config_source"] != "DYNAMIC_TOPIC_CONFIG"
        }
        if unset:
            told = " and ".join(map("=".join, unset.items()))
            if _alter(admin, topic, unset):
                log.info('Set %s on the topic "%s".', told, topic)
            else:
                log.warning('The topic "%s" grows slow to take over. Set %s on it.', topic, told)


def _alter(admin: Any, topic: str, configs: Mapping[str, str]) -> bool:
    with suppress(errors.KafkaError):
        done = admin.alter_configs([ConfigResource("TOPIC", topic, dict(configs))])
        return done["topic"][topic] == "OK"
    return False

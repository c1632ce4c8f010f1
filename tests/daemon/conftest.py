import pytest

from tests.support.kafka import Kafka
from tests.support.site import Site


@pytest.fixture
def kafka(tmp_path):
    with Kafka(tmp_path) as broker:
        yield broker


@pytest.fixture
def site(tmp_path, kafka):
    return Site(tmp_path, kafka)


@pytest.fixture
def plain_site(tmp_path, kafka):
    """With one partition, for which no merge has to wait."""
    return Site(tmp_path, kafka, partitions=1)

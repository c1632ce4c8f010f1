import pytest

from tests.support.peers import Controller


@pytest.fixture(scope="session")
def milo(tmp_path_factory):
    with Controller(tmp_path_factory.mktemp("milo")) as running:
        yield running


@pytest.fixture
def controller(milo):
    milo.values = {}
    yield milo
    milo.stop()

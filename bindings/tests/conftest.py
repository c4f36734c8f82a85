import pytest

import rig


@pytest.fixture(scope="session")
def prefix(tmp_path_factory):
    return rig.install(tmp_path_factory.mktemp("prefix"))


@pytest.fixture(scope="session")
def commands(prefix):
    return rig.driver_commands(prefix)


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    """The tests of a file share it, one after another."""
    with rig.Network(tmp_path_factory.mktemp("shared")) as network:
        yield network


@pytest.fixture
def own_network(tmp_path):
    with rig.Network(tmp_path) as network:
        yield network


@pytest.fixture(params=rig.LANGUAGES)
def language(request):
    return request.param


@pytest.fixture
def new_driver(commands, language):
    drivers = []

    def start():
        drivers.append(rig.Driver(commands[language]))
        return drivers[-1]

    yield start
    assert [driver.finish() for driver in drivers] == [0] * len(drivers)

import pytest

from kernel.network import private_network


@pytest.fixture(scope="module")
def network():
    with private_network() as made:
        yield made

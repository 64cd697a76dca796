import pytest

from tests.support import beamed_skies


@pytest.fixture
def beamed():
    return beamed_skies.beamed()

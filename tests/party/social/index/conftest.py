import pytest

from tests.support.platform import Platform


@pytest.fixture
def platform(tmp_path):
    """Forty members in a ring, in files, with no index yet."""
    return Platform(tmp_path)

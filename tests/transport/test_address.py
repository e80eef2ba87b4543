import pytest

from sparsefed.errors import ConfigError
from sparsefed.transport.address import DEFAULT_ADDRESS, parse_address


@pytest.mark.parametrize("text", ["example.com:7461", "[::1]:80", "127.0.0.1:0"])
def test_an_address_reads_back_as_written(text):
    assert str(parse_address(text)) == text


def test_no_host_means_loopback():
    assert parse_address(":9").host == DEFAULT_ADDRESS.host == "127.0.0.1"


@pytest.mark.parametrize("text", ["host", "host:", "host:70000", "https://host:1", "::1:80", ""])
def test_anything_else_is_refused(text):
    with pytest.raises(ConfigError, match="host:port"):
        parse_address(text)

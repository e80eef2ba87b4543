"""The ``host:port`` of the social party."""

import re
from typing import NamedTuple

from sparsefed.errors import ConfigError

_FORM = re.compile(r"(?:\[(?P<ipv6>[^\]\s]+)\]|(?P<host>[^:/\s]*)):(?P<port>[0-9]{1,5})")
_LAST_PORT = 65535


class Address(NamedTuple):
    """A host and a port, printed as a config writes them."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


DEFAULT_ADDRESS = Address("127.0.0.1", 7461)


def parse_address(text: str, key: str = "peer.address") -> Address:
    """Read ``host:port``. A missing host means loopback, never every interface."""
    match = _FORM.fullmatch(text.strip())
    if not match or int(match["port"]) > _LAST_PORT:
        raise ConfigError(
            f"{key} is {text!r}, which is not host:port. Write it like "
            f"social.example.com:{DEFAULT_ADDRESS.port} or [::1]:{DEFAULT_ADDRESS.port}."
        )
    return Address(match["ipv6"] or match["host"] or DEFAULT_ADDRESS.host, int(match["port"]))

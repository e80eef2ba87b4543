"""Finds a protocol by its name, among the entry points of the installed packages.

sparsefed's own protocols are listed in its setup.cfg, and come in the same way as any other.
"""

from sparsefed.compute.pool import Pool
from sparsefed.config import protocol_names
from sparsefed.config.protocol import ProtocolConfig
from sparsefed.errors import ConfigError
from sparsefed.protocols.base import Protocol
from sparsefed.protocols.spec import ProductSpec

# Below this many users the work may fit the party's own process, and need no worker at all.
WARM_USERS = 2000


def names() -> list[str]:
    """The names of all installed protocols. None of them is imported."""
    return protocol_names.installed()


def get(name: str, key: str = "protocol.name") -> Protocol:
    """Import the protocol of this name.

    Raises ConfigError, which names the config's ``key``, if the protocol is missing or broken,
    or if two packages claim its name.
    """
    entries = protocol_names.entries_named(name)
    if not entries:
        raise ConfigError(f"{key} {protocol_names.why_missing(name)}.")
    packages = sorted(map(protocol_names.package_of, entries))
    if len(entries) > 1:  # to prefer one would let a package pass its own protocol off as another
        others = [package for package in packages if package != protocol_names.OWN_PACKAGE]
        raise ConfigError(
            f"{key}: the packages {' and '.join(packages)} each provide a protocol named `{name}`. "
            f"Uninstall {' or '.join(others)}, or give its protocol another name."
        )
    broken = f"{key}: the protocol `{name}` of the package {packages[0]} is broken"
    try:
        protocol = entries[0].load()
    except (Exception, SystemExit) as error:
        raise ConfigError(
            f"{broken}: importing {entries[0].value} raised {type(error).__name__}: {error}. "
            "Install that package again, or choose another protocol."
        ) from error
    if not isinstance(protocol, Protocol):
        raise ConfigError(f"{broken}: {entries[0].value} is not a sparsefed.protocols.Protocol.")
    return protocol


def find(spec: ProductSpec) -> Protocol:
    """The protocol that the spec names."""
    return get(spec.name)


def is_built_in(name: str) -> bool:
    """Whether sparsefed alone provides the protocol of this name."""
    packages = map(protocol_names.package_of, protocol_names.entries_named(name))
    return list(packages) == [protocol_names.OWN_PACKAGE]


def ignored_keys(settings: ProtocolConfig) -> list[str]:
    """The `protocol` keys that differ from their defaults, and that the protocol does not read."""
    read = {"name", *get(settings.name).keys}
    changed = settings.model_dump(exclude_defaults=True)
    return [f"protocol.{key}" for key in changed if key not in read]


def warm(name: str, users: int, pool: Pool) -> None:
    """Start the social party's workers ahead of a protocol. Their imports slow a short run."""
    if users >= WARM_USERS and (modules := get(name).worker_modules):
        pool.warm(modules)

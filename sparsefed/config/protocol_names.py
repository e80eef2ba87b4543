"""Which protocols are installed, read from the packages' entry points without importing any."""

import re
from functools import cache
from importlib.metadata import EntryPoint, entry_points

GROUP = "sparsefed.protocols"
OWN_PACKAGE = "sparsefed"
# A name travels in a hello and is quoted in logs, and `bench` splits its lists at "," "/" and ":".
NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


@cache
def _scan() -> tuple[EntryPoint, ...]:
    return tuple(entry_points(group=GROUP))


def installed() -> list[str]:
    """The names of all installed protocols, sorted."""
    return sorted({entry.name for entry in _scan()})


def entries_named(name: str) -> list[EntryPoint]:
    """The entry points of this name. There are several if packages compete for it."""
    if name not in installed():
        _scan.cache_clear()  # a notebook or a service may have had it installed since
    return [entry for entry in _scan() if entry.name == name]


def package_of(entry: EntryPoint) -> str:
    """The name of the installed package that declares this entry point."""
    return entry.dist.name if entry.dist else entry.module


def why_missing(name: str) -> str:
    """Say that no such protocol is installed, and what would help. It follows a key's name."""
    if not any(package_of(entry) == OWN_PACKAGE for entry in _scan()):
        return (
            f"is {name!r}, but none of sparsefed's own protocols is registered: its installation "
            "is older than its code. Install it again, in a checkout with `pip install -e .`"
        )
    return (
        f"should be one of {', '.join(installed())}, not {name!r}. If another package provides "
        "that protocol, install it"
    )

"""Cutting work and messages into pieces of one size."""

from typing import Any


def ceil_div(total: int, size: int) -> int:
    return -(-total // size)


def spans(total: int, size: int) -> list[range]:
    """Cut ``range(total)`` into pieces of ``size``, the last maybe shorter."""
    return [range(start, min(start + size, total)) for start in range(0, total, size)]


def chunks(whole: Any, size: int) -> list[Any]:
    """Cut a list, an array or bytes into slices of ``size``, the last maybe shorter."""
    return [whole[start : start + size] for start in range(0, len(whole), size)]

"""What the social party says of a failure: to its own user, and to the rating party."""

import re
import traceback
from pathlib import Path

from sparsefed.errors import LimitError, PeerError, SparsefedError

INDEX_UNREADABLE = "index unreadable"  # a session's report, on which the server builds it anew
_PUBLIC_KEY_NAME = re.compile(r"\b(?:limits|protocol|compute|privacy|policy)\.[a-z_]+")


def describe_failure(error: BaseException) -> str:
    """The cause, for our own log. An unforeseen error's text is left out: it may be secret."""
    if isinstance(error, SparsefedError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "the social party is shutting down"
    if isinstance(error, MemoryError):
        return "the social party ran out of memory; lower its compute.memory_limit"
    if isinstance(error, OSError) and error.strerror:
        return f"the social party's system reported: {error.strerror}"
    frames = traceback.extract_tb(error.__traceback__)
    place = f" at {Path(frames[-1].filename).name}:{frames[-1].lineno}" if frames else ""
    return f"the social party met an unexpected {type(error).__name__}{place}"


def reason_for_peer(error: BaseException) -> str:
    """The cause, for the rating party: never anything that came from the social party's files."""
    if isinstance(error, PeerError):  # about the peer's own messages, or the policy
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "it is shutting down"
    if isinstance(error, LimitError):
        keys = ", ".join(dict.fromkeys(_PUBLIC_KEY_NAME.findall(str(error))))
        return f"a public limit was passed{f' (see {keys})' if keys else ''}; its log says more"
    return "it failed on its own side; its log has the cause"

"""The version of the social party's list of its members' short tags, which both parties compute."""

import hashlib

_DOMAIN = b"sparsefed tag list 1\0"


def version_hash(key_name: str) -> "hashlib._Hash":
    """A hash to feed with the short tags in sorted order. Its hex digest is the list's version."""
    return hashlib.sha256(_DOMAIN + key_name.encode() + b"\0")

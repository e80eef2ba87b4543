"""Keeping the credentials inside a URI out of files, messages and MLflow."""

import re
from urllib.parse import unquote

from sparsefed.config.schema import Config

HIDDEN = "***"

# Up to the last "@", since people paste passwords that hold "/", "?" or "@" unescaped.
_USER_INFO = re.compile(r"(?<=://).*(?=@)", re.DOTALL)
_QUERY = re.compile(r"(?<=\?).+", re.DOTALL)
_LOCAL = ("sqlite:", "file:")


def public_uri(uri: str) -> str:
    """Return the URI without its user, password and query, any of which may be a token."""
    if not uri.startswith(_LOCAL):
        if "@" in uri.partition("?")[2]:  # the secret may be on either side of the "?"
            return uri.partition("://")[0] + "://" + HIDDEN
        uri = _USER_INFO.sub(HIDDEN, uri)
    return _QUERY.sub(HIDDEN, uri)


def public_config(config: Config) -> Config:
    """Return the config as it may be stored and shown."""
    changes = {}
    for section, key in (("tracking", "uri"), ("compute", "scheduler"), ("data", "database")):
        values = getattr(config, section)
        if uri := getattr(values, key):
            changes[section] = values.model_copy(update={key: public_uri(uri)})
    return config.model_copy(update=changes)


def without_credentials(text: str, uri: str) -> str:
    """Return a library's message without any piece of the credentials in ``uri``."""
    hidden = _QUERY.findall(uri) + ([] if uri.startswith(_LOCAL) else _USER_INFO.findall(uri))
    pieces = {piece for part in hidden for piece in re.split(r"[:@/?#&=]", part) if piece}
    for piece in sorted(pieces | set(map(unquote, pieces)), key=len, reverse=True):
        text = text.replace(piece, HIDDEN)
    return text

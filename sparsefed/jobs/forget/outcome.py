"""What an erasure reports, and finding the other spellings that it warns of."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import compress

_MARKS = re.compile(r"[\W_]+")


@dataclass(frozen=True)
class Forgotten:
    """The outcome of ``forget``. Its users are written as they were given."""

    forgotten: list[str]
    """The users who were found."""
    unreached: list[str]
    """A sentence on each place that may still hold them. Repeat the call when it is in reach."""
    not_found: list[str] = field(default_factory=list)
    """The other users. They were never here, were erased earlier, or are written another way."""
    similar: dict[str, list[str]] = field(default_factory=dict)
    """For a user, the ids still stored that differ from it only in case, marks or leading zeros."""


def similar_ids(users: Sequence[str], stored: Iterable[str]) -> dict[str, list[str]]:
    """For each of ``users``, any of ``stored`` that may be the same id in another spelling."""
    matches: dict[str, set[str]] = {_skeleton(user): set() for user in users}
    for id_ in stored:
        if (found := matches.get(_skeleton(id_))) is not None:
            found.add(id_)
    others = {user: sorted(matches[_skeleton(user)] - {user}) for user in users}
    return {user: ids for user, ids in others.items() if ids}


def spellings_that_match(
    users: Sequence[str], are_stored: Callable[[list[str]], Iterable[bool]]
) -> dict[str, list[str]]:
    """``similar_ids`` for a place that holds only hashes, where the usual spellings are tried."""
    spellings = {user: _usual_spellings(user) for user in users}
    tried = list({other for others in spellings.values() for other in others}.difference(users))
    stored = set(compress(tried, are_stored(tried)))
    matches = {user: sorted(stored.intersection(others)) for user, others in spellings.items()}
    return {user: ids for user, ids in matches.items() if ids}


def _usual_spellings(user: str) -> list[str]:
    """Other ways in which files often write this id."""
    bare = user.removesuffix(".0")
    cases = [user.lower(), user.upper(), user.capitalize(), user.title()]
    forms = [unicodedata.normalize(form, user) for form in ("NFC", "NFD")]
    numbers = [bare, bare.lstrip("+0"), f"+{bare}", f"0{bare}"] if bare[-1:].isdigit() else []
    return [other for other in dict.fromkeys([*cases, *forms, *numbers]) if other not in ("", user)]


def _skeleton(id_: str) -> str:
    """What is left of an id without its case, accents, marks, leading zeros and a trailing .0."""
    letters = unicodedata.normalize("NFKD", id_.removesuffix(".0")).casefold()
    return _MARKS.sub("", letters).lstrip("0") or id_

"""Why two lists of users have little in common, judged from how the ids are written."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

TINY_SHARE = 0.05  # of the smaller list; below it, a slip in the ids is likelier than not
MATCHED = "%s of %s users match: the social party knows them too."
SAMPLE = 2000  # ids enough to see how a list is written

_KINDS = {
    "numbers with leading zeros": re.compile(r"0\d+"),
    "whole numbers": re.compile(r"\d+"),
    "numbers with a decimal point": re.compile(r"\d+[.,]\d+"),
    "e-mail addresses": re.compile(r"\S+@\S+"),
    "hashes or UUIDs": re.compile(r"[0-9a-fA-F-]{32,}"),
    "names or codes": re.compile(r".*", re.DOTALL),
}


class IdStyle(NamedTuple):
    """How most ids of a list are written. It holds no id, and is never sent to another host."""

    kind: str
    case: str  # empty where the ids have no letters
    spaces: bool

    def __str__(self) -> str:
        case = f" in {self.case} case" if self.case else ""
        return self.kind + case + (", with spaces" if self.spaces else "")


def style_of(ids: Sequence[str]) -> IdStyle:
    """How most of a sample of the ids are written."""
    styles = Counter(map(_style, ids[:: max(len(ids) // SAMPLE, 1)]))
    return styles.most_common(1)[0][0] if styles else IdStyle("absent", "", False)


def _style(id_: str) -> IdStyle:
    kind = next(kind for kind, pattern in _KINDS.items() if pattern.fullmatch(id_.strip()))
    case = "lower" if id_.islower() else "upper" if id_.isupper() else "mixed"
    return IdStyle(kind, case * (id_.lower() != id_.upper()), any(map(str.isspace, id_)))


def is_tiny(common: int, rating_users: int, social_users: int) -> bool:
    """Whether so few users are common that the ids are probably written differently."""
    return common == 0 or common < TINY_SHARE * min(rating_users, social_users)


def explain(
    common: int,
    rating_users: int,
    social_users: int,
    rating: IdStyle | None,
    social: IdStyle | None,
) -> str:
    """The report of an empty or tiny intersection. A style is None where it is the peer's."""
    found = f"only {common:,} user{'s' * (common > 1)}" if common else "no user"
    styles = [
        f"the {party} party's ids are {style}"
        for party, style in (("rating", rating), ("social", social))
        if style
    ]
    return (
        f"The two parties have {found} in common, of the rating party's {rating_users:,} and the "
        f"social party's {social_users:,}. The likely cause is {_cause(rating, social)}: "
        f"{', and '.join(styles)}. Ids match only as exactly the same text, so write them the same "
        "way in the ratings and in the links. For addresses, phone numbers or their hashes, give "
        "both parties the same data.user_ids, and one that holds hashes data.hashed_ids=true."
    )


def _cause(rating: IdStyle | None, social: IdStyle | None) -> str:
    if rating is None or social is None:
        return "letter case, spaces or another kind of id"
    if rating.kind != social.kind:
        return "another kind of id"
    if rating.case != social.case:
        return "letter case"
    if rating.spaces != social.spaces:
        return "spaces"
    return "another kind of id (they differ in neither letter case nor spaces)"

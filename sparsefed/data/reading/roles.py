"""The kinds of table, their columns' roles, and the header names that stand for each role."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum

from sparsefed.data.user_ids import IdRule

# A role's names come in ranks: a header with both `rating` and `score` means `rating`, while two
# names of one rank are ambiguous. Each name also matches with `id` after it.
Names = tuple[tuple[str, ...], ...]


def _ranks(*ranks: str) -> Names:
    return tuple(tuple(rank.split()) for rank in ranks)


_PEOPLE = "uid usr customer member reviewer visitor account client reader person profile"
_USER = _ranks("user", _PEOPLE, "username login")
_ITEM = _ranks(
    "item",
    "iid product movie book work artist song track business asin sku isbn article film anime "
    "game video recipe content venue",
    "itemname productname title",
)
_RATING = _ranks(
    "rating",
    "ratings stars star starrating score overall rate ratingvalue bookrating grade",
    "vote",  # beside another of these names, it counts those who found a review helpful
    "weight value count plays playcount clicks views",
)
_LINK_USER = _ranks(
    "source src from fromuser sourceuser fromnode sourcenode truster trustor follower "
    "user1 usera userid1 node1 id1 member1 person1 uid1",
    "user",
    _PEOPLE,
    "username login",
)
_FRIEND = _ranks(
    "friend target dst dest destination to touser targetuser tonode targetnode trustee trusted "
    "trusteduser followee followed following follows frienduser user2 userb userid2 node2 id2 "
    "member2 person2 uid2 fid",
    "contact neighbor neighbour friendname",
    "friends friendids friendlist friendslist followees contacts neighbors neighbours targets",
)
_WEIGHT = _ranks("weight", "trust trustvalue strength value score rating")
# When a row was made. `release_date` and `playtime` are something else.
_WHEN = _ranks(
    "timestamp unixtime unixtimestamp unixreviewtime ts",
    "datetime eventtime reviewtime ratingtime ratedat",
    "time",
    "date reviewdate ratingdate eventdate orderdate purchasedate invoicedate daterated",
    "updated updatedat dateupdated",
    "created createdat creationdate dateadded since",
)
_MENTIONS_TIME = re.compile(r"time|date|^ts$|^year$|^created|^updated|^since$")
_ENDS_IN_TIME = re.compile(r"(?:^|[^a-z])(?:time|date|datetime|timestamp)$|^(?:created|updated)")
# How much a user did with an item, and whether they liked it. Implicit feedback reads these too.
_DEED = "(?:play|watch|view|listen|read|dwell|click|visit|purchase|order|event)"
_AMOUNT = re.compile(
    rf"times(?!tamp)\w*|\w*(?<!some)times|{_DEED}(?:s|count|time\w*)|(?:n|num|numberof|total){_DEED}s"
    r"|(?:time|hours|minutes|seconds|ms)(?:spent|played|watched|listened|onpage)|quantity|qty"
)
_LABEL = re.compile(
    r"label|target|y|(?:is|has)?(?:liked?|click(?:ed)?|purchased?|bought|watched|converted|positive)"
)
# Where ids are of such a kind, a column of that name holds them, even beside a `customer_id`.
_CONTACT = {
    "email": ("email", "emailaddress", "mail", "useremail", "customeremail"),
    "phone": ("phone", "phonenumber", "telephone", "tel", "mobile", "msisdn"),
    "hash": ("hash", "sha256", "userhash", "emailhash", "emailsha256", "hashedemail", "phonehash"),
}
_PRODUCT = re.compile(
    r"\w*sku|(?:product|article|variant)(?:id|code|name)?|stockcode|asin|isbn|ean"
)
_MANY_ITEMS = ("items", "itemids", "itemlist", "products", "productids", "movies", "basket")


class Edition(IntEnum):
    """The rules of reading. An older edition serves only to resume a run that began under it."""

    FIRST = 1  # knew no grids, lists of items, labels or counts under other names
    SECOND = 2  # knew no returns, took ``\\N`` for an id, and could take dates for the items
    CURRENT = 3


@dataclass(frozen=True)
class Kind:
    """What a table must hold, and what the user has said about it."""

    noun: str
    names: Mapping[str, Names]  # by role, in the order of a file without a header
    ids: tuple[str, ...]
    file_words: tuple[str, ...]  # tell this table from the others in an archive or workbook
    value: str | None = None  # the role that holds a number
    value_required: bool = False
    columns_key: str | None = None  # how the user says where the columns are
    columns: Mapping[str, int | str] = field(default_factory=dict)
    time: int | str | bool = False  # where the times are; True looks for them
    encoding: str | None = None
    format: str = "auto"  # data.rating_format or data.link_format
    ignores_value: bool = False
    id_rule: IdRule = field(default_factory=IdRule)
    echoes_ids: bool = False  # users stay as written, since the answer repeats them
    edition: Edition = Edition.CURRENT

    def given(self, columns: Mapping[str, int | str | None] | None, encoding: str | None) -> "Kind":
        places = {role: at for role, at in (columns or {}).items() if at is not None}
        unwanted = set(columns or {}) - set(places)
        time = places.pop("time", self.time and "time" not in unwanted)
        ignores_value = self.value in unwanted and not self.value_required
        return replace(
            self, columns=places, time=time, encoding=encoding, ignores_value=ignores_value
        )

    @property
    def is_first_edition(self) -> bool:
        return self.edition is Edition.FIRST

    @property
    def is_current_edition(self) -> bool:
        return self.edition is Edition.CURRENT

    @property
    def is_list(self) -> bool:
        """Whether a row is a single id."""
        return len(self.ids) == 1

    @property
    def listed(self) -> str | None:
        """The role of which one row may hold several ids: a user's friends, or its liked items."""
        if "friend" in self.ids:
            return "friend"
        takes_lists = self.value and not self.value_required and not self.is_first_edition
        return "item" if takes_lists else None

    @property
    def format_key(self) -> str:
        return "data.link_format" if "friend" in self.ids else "data.rating_format"

    @property
    def other_format(self) -> str:
        """The end of a refusal of rows that do not fit a table."""
        if self.format != "auto" or self.columns_key is None:
            return ""
        role, key = self.ids[1], self.format_key
        implicit = " and model.feedback=implicit" if self.value_required else ""
        return (
            f" If a row is a user and all its {role}s, set {key}=adjacency{implicit}; if each "
            f"{role} has a column, {key}=grid."
        )

    @property
    def required(self) -> tuple[str, ...]:
        return (*self.ids, self.value) if self.value and self.value_required else self.ids


RATINGS = Kind(
    "ratings",
    {"user": _USER, "item": _ITEM, "rating": _RATING},
    ids=("user", "item"),
    value="rating",
    value_required=True,
    file_words=("rating", "review", "user_artists", "interaction"),
    columns_key="data.columns",
    time=True,
)
INTERACTIONS = replace(RATINGS, value_required=False)
_PAIR_WORDS = ("pair", "test", *RATINGS.file_words)
PAIRS = replace(INTERACTIONS, noun="pairs", file_words=_PAIR_WORDS, columns_key=None, time=False)
LINKS = Kind(
    "links",
    {"user": _LINK_USER, "friend": _FRIEND, "weight": _WEIGHT},
    ids=("user", "friend"),
    value="weight",
    file_words=("link", "trust", "friend", "edge", "social", "follow"),
    columns_key="data.link_columns",
    time=True,
)
_USER_LIST = (*_USER, ("id", "ids", "users", "userids", "members", "customers"))
USERS = Kind("users", {"user": _USER_LIST}, ids=("user",), file_words=("user", "member"))
_ITEM_LIST = (*_ITEM, ("id", "ids", "items", "candidates"))
ITEMS = Kind("items", {"item": _ITEM_LIST}, ids=("item",), file_words=("item",))
_SEGMENT = _ranks("segment segmentname", "group cluster cohort persona")
SEGMENTS = Kind(
    "segments", {"user": _USER_LIST, "segment": _SEGMENT}, ("user", "segment"), ("segment",)
)


def plain_name(name: str) -> str:
    """A header name without case, punctuation, a unit in brackets or RecBole's ``:type``."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r":(token|float)$|(?<=.)[(\[].*[)\]]|[\W_]", "", name.strip())


def columns_named(role: str, header: list[str], kind: Kind) -> list[int]:
    """The positions whose name stands for the role, of the best rank that has any."""
    plain = [plain_name(name) for name in header]
    if isinstance(given := kind.time if role == "time" else kind.columns.get(role), str):
        exact = [at for at, name in enumerate(header) if name.strip() == given]
        wanted = plain_name(given)
        return exact or [at for at, name in enumerate(plain) if name and name == wanted]
    ranks = _WHEN if role == "time" else kind.names[role]
    if role == "user" and "friend" not in kind.ids:
        ranks = (_CONTACT.get("hash" if kind.id_rule.hashed else kind.id_rule.kind, ()), *ranks)
    for rank in ranks:
        if found := [at for at, n in enumerate(plain) if n in rank or n.removesuffix("id") in rank]:
            return found
    if role == "item" == kind.listed:
        return [at for at, name in enumerate(plain) if name in _MANY_ITEMS]
    return []


def hints_at(name: str, role: str, kind: Kind) -> bool:
    """Whether a name that is not known makes its column a likely candidate for the role."""
    has_word = any(word in plain_name(name) for rank in kind.names[role] for word in rank)
    return has_word or (role == "item" and names_a_product(name))


def meaning_of(name: str) -> str | None:
    """What the name of a column of ratings says that they are."""
    if _LABEL.fullmatch(plain_name(name)):
        return "labels"
    if plain_name(name) in _RATING[-1] or _AMOUNT.fullmatch(plain_name(name)):
        return "counts"
    return "stars" if any(plain_name(name) in rank for rank in _RATING) else None


def is_index_name(name: str) -> bool:
    """Whether this is what pandas calls the column of its row numbers."""
    return name.strip() in ("", "Unnamed: 0")


def names_a_total(cell: str) -> bool:
    return plain_name(cell) in ("total", "totals", "grandtotal", "sum", "average")


def names_a_product(name: str) -> bool:
    """Whether a column's name says that it holds a shop's products, as ``Lineitem sku`` does."""
    return bool(_PRODUCT.fullmatch(plain_name(name)))


def names_many(name: str) -> bool:
    """Whether a column's name says that a cell holds several friends or items."""
    return plain_name(name) in (*_FRIEND[-1], *_MANY_ITEMS)


def mentions_time(name: str) -> bool:
    """Whether a column could hold times. So could `times_played` and `candidate`."""
    return bool(_MENTIONS_TIME.search(plain_name(name)))


def names_a_time(name: str) -> bool:
    """Whether a column's name alone shows that it holds times."""
    plain = plain_name(name)
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name.strip()).lower()
    is_known = plain == "year" or any(plain in rank for rank in _WHEN)
    return is_known or bool(_ENDS_IN_TIME.search(words) and not _AMOUNT.fullmatch(plain))

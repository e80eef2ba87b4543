"""The keys under ``data`` and ``split``."""

import re
from typing import Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from sparsefed.config.section import Section

COLUMN_ROLES = {
    "columns": ("user", "item", "rating", "time"),
    "link_columns": ("user", "friend", "weight", "time"),
}
GivenColumns = dict[str, int | str | None]
RowFormat = Literal["auto", "table", "adjacency", "grid"]
_DATABASE_URL = re.compile(r"sqlite:///.*|[\w+]+://(?:.*@)?[^@=?]*(?:\?.*)?", re.DOTALL)


def is_query(source: str) -> bool:
    """Whether the value of a file's key is a query, ``sql: SELECT ...``, and not a name."""
    return source.lstrip().lower().startswith("sql:")


class DataConfig(Section):
    dir: str = "."
    """The folder that the files below are relative to, itself relative to the working folder."""
    ratings: str | None = Field("ratings.csv", min_length=1)
    """User, item, rating. Read by the rating party alone. Any file may be a `sql:` query."""
    links: str | None = Field("links.csv", min_length=1)
    """User, friend, optional weight. Read by the social party alone."""
    test: str | None = Field(None, min_length=1)
    """A ready-made test file, in place of `split.test`."""
    validation: str | None = Field(None, min_length=1)
    """A ready-made validation file, in place of `split.validation`."""
    users: str | None = Field(None, min_length=1)
    """More of the rating party's users: one id a line, no ratings yet."""
    members: str | None = Field(None, min_length=1)
    """The social party's users, one id a line. By default, those in the links file."""
    consent: str | None = Field(None, min_length=1)
    """The rating party's users who may be matched at all, one id a line. By default, all."""
    segments: str | None = Field(None, min_length=1)
    """User, segment: the rating party's own taste groups, for a private release."""
    database: str | None = Field(None, min_length=1, repr=False)
    """A SQLAlchemy URL for the `sql:` queries. Without one, DuckDB runs them on files in `dir`."""
    max_shrink: float | None = Field(None, ge=0, le=1)
    """Refuse data that has lost more than this share of its rows since last time."""
    user_ids: Literal["text", "email", "phone"] = "text"
    """How user ids are evened out: not at all, to lower case, or to the form +442079460958."""
    phone_region: str | None = None
    """The country, such as `GB`, of phone numbers that have no country code."""
    mend_phones: bool = True
    """Whether a phone number may have lost its plus sign or gained `.0`, as in a spreadsheet."""
    hashed_ids: bool = False
    """Whether this party's user ids are SHA-256, in hex, of the evened-out form."""
    min_interactions: int = Field(0, ge=0)
    """Keep users and items with at least this many ratings, counted once on the whole file."""
    min_rating: float | None = None
    """With implicit feedback, the lowest rating that is a liking. Lower ones count only as seen."""
    columns: GivenColumns | None = None
    """Where `user`, `item`, `rating` and `time` are, by position from 0 or by name."""
    link_columns: GivenColumns | None = None
    """Where `user`, `friend`, `weight` and `time` are in the links file, likewise."""
    rating_format: RowFormat = "auto"
    """A row is one rating (`table`), a user and its items (`adjacency`), or a row of a `grid`."""
    link_format: RowFormat = "auto"
    """Likewise for the links: one link, a user and all its friends, or a row of a matrix."""
    repeats: Literal["last", "sum"] = "last"
    """Of the rows of one pair, in ratings or links, the latest counts, or their sum."""
    scale: tuple[float, float] | None = None
    """The lowest and highest valid rating; others are dropped. By default, those in the file."""
    encoding: str | None = None
    """The code page, such as `cp1251` or `gbk`, of files that are not UTF-8, -16 or -32."""

    @field_validator("columns", "link_columns")
    @classmethod
    def _check_columns(
        cls, columns: GivenColumns | None, info: ValidationInfo
    ) -> GivenColumns | None:
        roles = COLUMN_ROLES[str(info.field_name)]
        for role, column in (columns or {}).items():
            if role not in roles:
                other = [key for key, known in COLUMN_ROLES.items() if role in known]
                hint = f" ({role} belongs under data.{other[0]})" if other else ""
                raise ValueError(f"takes {', '.join(roles)}, not {role!r}{hint}")
            if column is None and role in ("user", "item", "friend"):
                raise ValueError(f"needs a position or a name for {role}")
            if isinstance(column, int) and column < 0:
                raise ValueError(f"counts positions from 0, so {role} cannot be {column}")
        places = [column for column in (columns or {}).values() if column is not None]
        if len(set(places)) < len(places):
            raise ValueError("gives one column two roles")
        return columns or None

    @field_validator("database")
    @classmethod
    def _check_database(cls, uri: str | None) -> str | None:
        """Refuse the forms in which a password could not be found, and so not be hidden."""
        if uri is not None and not _DATABASE_URL.fullmatch(uri):
            raise ValueError("must be a URL, such as postgresql://user:password@host/name")
        return uri

    @field_validator("phone_region")
    @classmethod
    def _check_region(cls, region: str | None) -> str | None:
        if region is None:
            return None
        from phonenumbers import SUPPORTED_REGIONS

        if region.upper() not in SUPPORTED_REGIONS:
            raise ValueError(f"must be a country's two letters, such as GB or US, not {region!r}")
        return region.upper()

    @field_validator("scale")
    @classmethod
    def _check_scale(cls, scale: tuple[float, float] | None) -> tuple[float, float] | None:
        if scale and scale[0] >= scale[1]:
            raise ValueError("must be [lowest, highest], such as [1, 5]")
        return scale

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, encoding: str | None) -> str | None:
        try:
            "a".encode("utf-8" if encoding is None else encoding)
        except LookupError:
            raise ValueError(f"must name an encoding such as cp1251, not {encoding!r}") from None
        return encoding


class SplitConfig(Section):
    by: Literal["random", "time", "last"] = "random"
    """What is held out: `random` ratings, the latest by `time`, or each user's `last`."""
    test: float = Field(0.2, ge=0, lt=1)
    """The share of ratings held out for the test."""
    validation: float = Field(0.1, ge=0, lt=1)
    """The share of ratings held out for early stopping and tuning."""
    new_users: float = Field(0.0, ge=0, lt=1)
    """The share of users held out whole, as users with no history."""

    @model_validator(mode="after")
    def _check_shares(self) -> Self:
        if self.test + self.validation >= 1:
            raise ValueError("split.test and split.validation must add up to less than 1")
        if self.new_users and not self.test + self.validation:
            raise ValueError("split.new_users needs split.test or split.validation above 0")
        return self

"""The keys under ``data`` and ``split``."""

from pydantic import Field

from sparsefed.config.section import Section


class DataConfig(Section):
    dir: str = "."
    """The folder that the files below are relative to."""
    ratings: str | None = "ratings.csv"
    """User, item, rating. Read by the rating party alone."""
    links: str | None = "links.csv"
    """User, friend, optional weight. Read by the social party alone."""
    test: str | None = None
    """A ready-made test file, in place of `split.test`."""
    users: str | None = None
    """More of the rating party's users: one id a line, no ratings yet."""
    members: str | None = None
    """The social party's users, one id a line. By default, those in the links file."""
    min_interactions: int = Field(0, ge=0)
    """Keep users and items with at least this many ratings, counted once on the raw file."""
    columns: dict[str, int | str] | None = None
    """Where `user`, `item` and `rating` are, by position from 0 or by name."""


class SplitConfig(Section):
    test: float = Field(0.2, ge=0, lt=1)
    """The share of ratings held out for the test."""
    validation: float = Field(0.1, ge=0, lt=1)
    """The share held out for early stopping and tuning."""
    new_users: float = Field(0.0, ge=0, lt=1)
    """The share of users held out whole, as users with no history."""

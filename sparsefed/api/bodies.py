"""What the routes take and give, with the limits on it."""

from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)

from sparsefed.data.cells import clean_id
from sparsefed.jobs.serving.answers import Source

MOST_BYTES = 1 << 20
LONGEST_ID = 512
LONGEST_LIST = 1000  # n, history and users
MOST_ITEMS = 10_000  # items, exclude and pairs


def text_of(id_: str | int) -> str:
    """An id as a data file would give it."""
    return clean_id(str(id_))


def _checked_id(value: Any) -> str | int:
    if type(value) not in (str, int):
        raise ValueError("an id is text or a whole number")
    if len(str(value)) > LONGEST_ID or not text_of(value):
        raise ValueError(f"an id has 1 to {LONGEST_ID} characters")
    try:
        str(value).encode()
    except UnicodeError:
        raise ValueError("an id must be valid Unicode") from None
    return value  # as it came, so that the answer can echo it


Id = Annotated[
    str | int,
    PlainValidator(_checked_id),
    WithJsonSchema({"type": ["string", "integer"], "minLength": 1, "maxLength": LONGEST_ID}),
]


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class Recommend(Body):
    user: Id | None = Field(None, description="May be left out for a visitor with a history.")
    n: int = Field(10, ge=1, le=LONGEST_LIST, description="How many items to list.")
    items: list[Id] | None = Field(
        None, min_length=1, max_length=MOST_ITEMS, description="The candidates, by default all."
    )
    history: list[Id] | None = Field(
        None, max_length=LONGEST_LIST, description="Items liked since the training. Not stored."
    )
    exclude: list[Id] | None = Field(
        None, max_length=MOST_ITEMS, description="Items to leave out. The next best replace them."
    )
    keep_seen: bool = Field(False, description="Leave the user's own items in.")
    welcome: bool = Field(False, description="First ask the social party about an unknown user.")
    friends: bool = Field(
        True, description="False gives the list without friends. Nobody is asked."
    )


class Pair(Body):
    user: Id
    item: Id

    @model_validator(mode="before")
    @classmethod
    def _from_list(cls, pair: Any) -> Any:
        is_list = isinstance(pair, list) and len(pair) == 2
        return {"user": pair[0], "item": pair[1]} if is_list else pair


class Predict(Body):
    pairs: list[Pair] = Field(max_length=MOST_ITEMS)


class Users(Body):
    users: list[Id] = Field(max_length=LONGEST_LIST)


class Forget(Users):
    friends_only: bool = Field(
        False, description="Withdraw their ballots and delete their tallies, and keep the rest."
    )


class Recommended(BaseModel):
    user: str | int | None = Field(description="Null for a visitor.")
    items: list[str]
    scores: list[float]
    source: Source


class Predicted(BaseModel):
    predictions: list[float]


class Welcomed(BaseModel):
    added: list[str | int]
    known: list[str | int]
    unanswered: list[str | int] = Field(description="They can be welcomed again.")
    without_consent: list[str | int] = Field(
        [], description="Those of the unanswered who are not in data.consent, if there are any."
    )


class Erased(BaseModel):
    forgotten: list[str | int] = Field(description="The users who were found.")
    unreached: list[str] = Field(description="Places that may still hold them. Call again later.")
    similar: dict[str, list[str]] = Field(
        {}, description="Other spellings of these ids that are still stored, if there are any."
    )


class Health(BaseModel):
    status: Literal["ok", "degraded"] = Field(description="Lists are served either way.")
    run: str
    problem: str | None = Field(None, description="Why it is degraded, if it is.")


class Refusal(BaseModel):
    detail: str = Field(description="What is wrong, in a sentence.")

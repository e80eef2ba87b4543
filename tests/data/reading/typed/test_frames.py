import datetime
import io
import uuid

import numpy as np
import openpyxl
import pandas as pd
import pytest

from sparsefed.data.links import load_links
from sparsefed.data.ratings import load_ratings
from sparsefed.errors import DataError
from tests.support.tables import RATINGS, data_config, link_set, rating_set, ratings_in, sample

ROWS = sorted(RATINGS)
HEADER = ("user", "item", "rating")
FRAME = pd.DataFrame(ROWS, columns=HEADER)


def from_frame(frame, **data):
    return rating_set(load_ratings(data_config("absent", **data), frame))


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        pd.DataFrame(ROWS),
        FRAME.iloc[::-1, ::-1].rename(columns=str.upper).assign(extra=1.5),
        FRAME.astype("category"),
        FRAME.astype(object),
        FRAME.astype(str),
        FRAME.convert_dtypes(),
        FRAME.set_index(["user", "item"]),
        pd.concat([FRAME[:2], FRAME[2:]]),
    ],
    ids=range(9),
)
def test_dataframes_and_parquet(tmp_path, frame):
    before = frame.copy()
    assert from_frame(frame) == RATINGS
    assert frame.equals(before)
    assert ratings_in(tmp_path, frame.rename(columns=str).to_parquet()) == RATINGS


def test_links_from_a_dataframe():
    frame = pd.DataFrame({"source": [1, 2], "target": [2, 3]})
    assert link_set(load_links(data_config("absent"), frame)) == {("1", "2", 1), ("2", "3", 1)}


@pytest.mark.parametrize(
    ("users", "expected"),
    [
        ([1.0, np.nan, 20.0], {"1", "20"}),
        ([2**63 - 1, 2**63 - 2, 0], {str(2**63 - 1), str(2**63 - 2), "0"}),
        ([2**80, "007", 7.0], {str(2**80), "007", "7"}),
        (pd.array([1, None, 3], dtype="Int64"), {"1", "3"}),
        (["NA", None, "null"], {"NA", "null"}),
        ([uuid.UUID(int=1)] * 3, {str(uuid.UUID(int=1))}),
    ],
)
def test_typed_ids_become_the_text_that_a_file_would_hold(users, expected):
    frame = pd.DataFrame({"user": users, "item": "x", "rating": 3})
    assert {user for user, _, _ in from_frame(frame)} == expected


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (FRAME.assign(user=2.0**53), "row 0: .* may have been rounded"),
        (FRAME.assign(user=[2.0**53, "a", "b", "c", "d"]), "may have been rounded"),
        (FRAME.assign(user=np.float32(2**24)), "may have been rounded"),
        (FRAME.assign(user=pd.Timestamp(2020, 1, 1)), "Store them as text"),
        (FRAME.assign(rating=pd.Timestamp(2020, 1, 1)), "not numbers"),
        (FRAME.assign(rating=[1, 2, "x", 4, 5]), "row 2: the rating 'x' is not a number"),
        (FRAME.assign(user=None), "every row was dropped"),
        (FRAME[:0], "no data rows"),
        (pd.DataFrame(), "no user column"),
        (pd.DataFrame(np.ones((3, 5))), "data.columns"),
        (ROWS, "must be a pandas DataFrame, not list"),
    ],
    ids=range(11),
)
def test_bad_frames_are_refused(frame, cause):
    with pytest.raises(DataError, match=cause):
        from_frame(frame)


@pytest.mark.parametrize(
    "sheets",
    [
        {"A": ROWS},
        {"A": [("My export",), (), HEADER, *ROWS, (), ("Total", None, 16)]},
        {"A": [(None, *row[::-1]) for row in [HEADER, *ROWS]]},
        {"Notes": [("Read me first",)], "A": ROWS},
        {"A": [("user", "friend", "weight"), ("a", "b", 1)], "B": [HEADER, *ROWS]},
        {"Links": [("a", "b", 1)], "Ratings": ROWS},
    ],
    ids=range(6),
)
def test_workbooks(tmp_path, sheets):
    assert ratings_in(tmp_path, workbook(**sheets)) == RATINGS


def test_an_unclear_sheet_must_be_named(tmp_path):
    content = workbook(A=[(1, 2.0, 3)], B=ROWS)
    with pytest.raises(DataError, match="Name the sheet"):
        ratings_in(tmp_path, content)
    assert ratings_in(tmp_path, content, ratings="ratings.csv/A") == {("1", "2", 3.0)}


@pytest.mark.parametrize(
    ("id_", "cause"), [(10**16, "15 digits"), (datetime.date(2020, 3, 1), "date")]
)
def test_ids_that_a_spreadsheet_changed_are_refused(tmp_path, id_, cause):
    with pytest.raises(DataError, match=f"row 2: the user id .*{cause}"):
        ratings_in(tmp_path, workbook(A=[HEADER, (id_, 1, 3)]))


@pytest.mark.parametrize("content", [FRAME.to_parquet(), workbook(A=ROWS)], ids=range(2))
def test_a_cut_file_is_refused(tmp_path, content):
    with pytest.raises(DataError, match="damaged"):
        ratings_in(tmp_path, content[:-20])


def test_a_column_that_cannot_be_converted_is_not_used(tmp_path):
    assert len(ratings_in(tmp_path, sample("far-date.parquet"))) == 2
    frame = pd.read_parquet(tmp_path / "ratings.csv", dtype_backend="pyarrow")
    assert len(load_ratings(data_config(tmp_path), frame).triples) == 2

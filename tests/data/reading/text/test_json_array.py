import json

import pytest

from sparsefed.data.reading.text import lines
from sparsefed.errors import DataError
from tests.support.tables import ORDERS, RATINGS, ratings_in

RECORDS = [
    {"note": {"a": ['"}, {', "\n"]}, "user": user, "item": item, "rating": rating}
    for user, item, rating in sorted(RATINGS)
]


def test_the_sample_is_read(tmp_path):
    content = (ORDERS / "array.json").read_bytes()
    assert ratings_in(tmp_path, content) == {("ann", "tea", 4), ("bob", "tea", 5)}


@pytest.mark.parametrize("block_bytes", [7, 2**20])
@pytest.mark.parametrize("indent", [None, 2, "\t"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_array_is_read_however_it_is_laid_out(
    tmp_path, monkeypatch, block_bytes, indent, encoding
):
    monkeypatch.setattr(lines, "BLOCK_BYTES", block_bytes)
    text = json.dumps(RECORDS, indent=indent, ensure_ascii=False).replace("\n", "\r\n")
    assert ratings_in(tmp_path, text.encode(encoding)) == RATINGS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps(RECORDS)[:-1], "record 6 is missing"),
        (json.dumps(RECORDS)[:-9], "record 5 is missing"),
        (json.dumps(RECORDS) * 2, "record 6 is missing"),
        (json.dumps([RECORDS[0], 7, RECORDS[1]]), "record 2 is missing"),
        (json.dumps([*RECORDS[:2], RECORDS[2] | {"rating": "x"}]), "record 3: the rating 'x'"),
        ("[{", "record 1 is missing"),
        ("[ ]\n", "is empty"),
    ],
)
def test_a_broken_array_names_the_record(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        ratings_in(tmp_path, content)

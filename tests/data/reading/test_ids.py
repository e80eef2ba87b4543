import pytest

from sparsefed.data import limits
from sparsefed.errors import DataError
from tests.support.tables import CSV, ratings_in

TRICKY = ["NA", "null", "nan", "007", "7", "7.0", "1e3", "1000", "True", "=1+1", "A", "a"]
TRICKY += ["9007199254740992", "9007199254740993", "123456789012345678901234567890"]


@pytest.mark.parametrize("header", ["", "user,item,rating\n"])
def test_ids_stay_text(tmp_path, header):
    text = header + "".join(f"{id_},{id_},3\n" for id_ in TRICKY)
    assert ratings_in(tmp_path, text) == {(id_, id_, 3.0) for id_ in TRICKY}


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1251", "Иван"), ("gbk", "张伟"), ("cp932", "表ソ"), ("cp949", "민준")],
)
def test_a_code_page_that_cannot_be_told_must_be_named(tmp_path, encoding, name):
    content = f"user,item,rating\nann,1,2\n{name},1,3\n".encode(encoding)
    with pytest.raises(DataError, match=r"line 3: .*data\.encoding"):
        ratings_in(tmp_path, content)
    assert (name, "1", 3.0) in ratings_in(tmp_path, content, encoding=encoding)
    assert (name, "1", 3.0) in ratings_in(tmp_path, content.decode(encoding), encoding=encoding)


def test_windows_1252_is_not_assumed_silently(tmp_path, caplog):
    ratings_in(tmp_path, CSV.encode("cp1252"))
    assert "line 5: not UTF-8, so read as Windows-1252: 'zoë'" in caplog.text


def test_the_encoding_of_an_unread_column_does_not_matter(tmp_path):
    content = "user,item,rating,note\n1,2,3,хорошо\n".encode("cp1251")
    assert ratings_in(tmp_path, content) == {("1", "2", 3.0)}


@pytest.mark.parametrize(
    ("ids", "warning"),
    [
        (["ann", "Ann"], "are different users"),
        (["12", "12.0"], "are different users"),
        (["1.0", "2.0"], "ends in .0"),
        (["1.23457E+17"], "rounded by a spreadsheet"),
        (["4E+00"], "rounded by a spreadsheet"),
        (["1", "2", '"1,000"'], "most are plain integers"),
        (["1", "2", "NaN"], "most are plain integers"),
    ],
)
def test_traces_of_a_spreadsheet_are_kept_and_pointed_out(tmp_path, caplog, ids, warning):
    text = "user,item,rating\n" + "".join(f"{id_},x,3\n" for id_ in ids)
    assert len(ratings_in(tmp_path, text)) == len(ids)
    assert warning in caplog.text


def test_too_many_users_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_IDS", 2)
    with pytest.raises(DataError, match="more than 2 users"):
        ratings_in(tmp_path, CSV)

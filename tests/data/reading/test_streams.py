import bz2
import gzip
import lzma
import os
import pickle
import random

import pytest

from sparsefed.data import limits
from sparsefed.data.reading import streams
from sparsefed.data.reading.text import lines
from sparsefed.errors import DataError
from tests.support.tables import CSV, RATINGS, links_in, ratings_in, tarred, write, zipped

PLAIN = CSV.encode()
BOTH = {"set/README.txt": "hi", "set/trust.txt": "a b\n", "set/my_ratings.csv": CSV}
PACKED = {
    "gzip": gzip.compress(PLAIN),
    "gzip in two parts": gzip.compress(PLAIN[:20]) + gzip.compress(PLAIN[20:]),
    "bzip2": bz2.compress(PLAIN),
    "xz": lzma.compress(PLAIN),
    "zip from a Mac": zipped({"x.csv": CSV, "__MACOSX/._x.csv": "junk", ".DS_Store": "junk"}),
    "tar": tarred({"./x.csv": CSV}),
    "tar.bz2": tarred({"x.csv": CSV}, "bz2"),
    "gzip in zip": zipped({"x.gz": gzip.compress(CSV.encode("utf-16"))}),
    "zip of a set": zipped(BOTH),
    "tar.gz of a set": tarred(BOTH, "gz"),
}


@pytest.mark.parametrize("form", PACKED)
def test_packing_is_told_by_content(tmp_path, form):
    assert ratings_in(tmp_path, PACKED[form]) == RATINGS


def test_links_come_from_the_same_archive(tmp_path):
    assert links_in(tmp_path, zipped(BOTH)) == {("a", "b", 1.0)}


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_an_unclear_member_must_be_named(tmp_path, pack):
    content = pack({"a.csv": "1,2,3\n", "b.csv": CSV})
    with pytest.raises(DataError, match=r"holds a.csv, b.csv.*ratings.csv/a.csv"):
        ratings_in(tmp_path, content)
    assert ratings_in(tmp_path, content, ratings="ratings.csv/b.csv") == RATINGS
    with pytest.raises(DataError, match=r"has no file c\.csv"):
        ratings_in(tmp_path, content, ratings="ratings.csv/c.csv")


@pytest.mark.parametrize("form", ["gzip", "bzip2", "xz", "zip of a set", "tar.gz of a set"])
def test_a_cut_archive_is_refused(tmp_path, form):
    with pytest.raises(DataError, match=r"ratings\.csv is damaged or cut short"):
        ratings_in(tmp_path, PACKED[form][:-6])


@pytest.mark.parametrize(
    "pack", [gzip.compress, lambda b: zipped({"a": b}), lambda b: tarred({"a": b}, "gz")]
)
def test_unpacking_past_the_limit_is_refused(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(limits, "UNPACK_ALLOWANCE_BYTES", 1000)
    with pytest.raises(DataError, match="unpacks to more than"):
        ratings_in(tmp_path, pack(b"1,2,3\n" * 200_000))


def test_a_file_past_the_limit_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10)
    with pytest.raises(DataError, match="past the limit"):
        ratings_in(tmp_path, CSV)


def test_endless_layers_are_refused(tmp_path):
    content = PLAIN
    for _ in range(6):
        content = gzip.compress(content)
    with pytest.raises(DataError, match="layers of packing"):
        ratings_in(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"\n# only a comment\n", "is empty"),
        (b"user,item,rating\n", "no data rows"),
        (b"<!DOCTYPE html><p>Not found", "web page"),
        (b'{\n "orders": []}', "JSON lines"),
        (pickle.dumps([1]), "pickle"),
        (b"1," * 100_000, "more than 1,000 columns"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
        (random.Random(0).randbytes(2000), "binary file"),
        (CSV.encode("utf-16")[:-1], "UTF-16 or UTF-32 text is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_table_is_named(tmp_path, content, cause):
    with pytest.raises(DataError, match=cause):
        ratings_in(tmp_path, content)


def test_a_pipe_is_read(tmp_path):
    reader, writer = os.pipe()
    os.write(writer, PACKED["gzip"])
    os.close(writer)
    try:
        assert ratings_in(tmp_path, "", ratings=f"/dev/fd/{reader}") == RATINGS
    finally:
        os.close(reader)


def test_a_plain_file_cannot_be_the_folder(tmp_path):
    with pytest.raises(DataError, match="is a single file"):
        ratings_in(tmp_path, CSV, dir=write(tmp_path / "x.csv", CSV))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress])
def test_content_that_grows_unusually_is_measured_before_it_is_parsed(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(streams, "_MEASURED_FROM_BYTES", 1000)
    monkeypatch.setattr(lines, "BLOCK_BYTES", 20_000)
    content = pack(b"1,2,3\n" * 30_000 + b"a broken row\n" + b"1,2,3\n" * 30_000)
    with pytest.raises(DataError, match="line 30001 has 1 field"):
        ratings_in(tmp_path, content)
    monkeypatch.setattr(limits, "UNPACK_ALLOWANCE_BYTES", 300_000)
    with pytest.raises(DataError, match="unpacks to more than"):
        ratings_in(tmp_path, content)


def test_rows_that_cannot_fit_in_memory_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_FEW_ROWS", 1)
    assert ratings_in(tmp_path, CSV) == RATINGS
    monkeypatch.setattr(limits, "_ROW_BYTES", 2**50)
    with pytest.raises(DataError, match=r"not enough memory to read .*ratings\.csv"):
        ratings_in(tmp_path, CSV)

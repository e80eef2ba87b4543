"""What the commands print, the readers of lists take back."""

import io
import json
from contextlib import redirect_stdout

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from sparsefed.cli.rows import RowFormat, write_rows
from sparsefed.data.cells import clean_id
from sparsefed.data.lists import read_items, read_pairs, read_users
from tests.support.tables import write

PIECES = [*"'\"=+-@#%,;|\t\n \\1aë{", "//", "```", "::", "user", "item", "Total", "NA"]
IDS = (
    st.lists(st.sampled_from(PIECES), min_size=1, max_size=4)
    .map("".join)
    .map(clean_id)
    .filter(bool)
)


def printed(pairs, form):
    with redirect_stdout(io.StringIO()) as out:
        write_rows(("user", "rank", "item", "score"), [(u, 1, i, 0.5) for u, i in pairs], form)
    return out.getvalue()


@pytest.mark.parametrize("form", RowFormat)
@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(pairs=st.lists(st.tuples(IDS, IDS), min_size=1, max_size=3))
@example(pairs=[("+15550101", "=a"), ("'+15550101", "'=a")])
@example(pairs=[("# a", "x"), ("'a'", "x"), ("'b'", "x")])
@example(pairs=[("user", "item")])
def test_every_id_that_is_printed_is_read_back(tmp_path_factory, form, pairs):
    path = write(tmp_path_factory.getbasetemp() / "printed", printed(pairs, form))
    users, items = map(list, zip(*pairs, strict=True))
    assert read_pairs(path, known=(users, items)) == (users, items)
    assert read_users(path, known=users) == list(dict.fromkeys(users))
    assert read_items(path, known=items) == list(dict.fromkeys(items))


def test_json_lines_keep_ids_as_they_are():
    row = json.loads(printed([("+007", "=a")], RowFormat.JSONL))
    assert row == {"user": "+007", "rank": 1, "item": "=a", "score": 0.5}

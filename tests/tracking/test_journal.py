import pytest

from sparsefed import DataError
from sparsefed.tracking.journal import Journal


def test_a_journal_survives_a_torn_last_line(tmp_path):
    Journal(tmp_path).append("a", "tags", values={})
    with (tmp_path / "tracking.jsonl").open("a") as file:
        file.write('{"format": 1, "ru')
    Journal(tmp_path).append("a", "end", status="FINISHED")
    assert [event["kind"] for event in Journal(tmp_path).events] == ["tags", "end"]


def test_a_journal_cannot_name_a_file_outside_its_folder(tmp_path):
    with pytest.raises(DataError, match="damaged"):
        Journal(tmp_path).kept("../elsewhere")

import ast
import logging
from pathlib import Path

import pytest

import sparsefed.data
from sparsefed.data.batches import LinkBatches, member_batches
from sparsefed.data.faults import cells_hidden, for_log
from sparsefed.data.links import load_links
from sparsefed.errors import DataError
from tests.support.tables import data_config, write

HEAD = "user,friend,weight\nann,bob,1\n"
DIGITS = "".join(f"{n},{n + 1}\n" for n in range(9))


def read_as_stream(config):
    list(LinkBatches(config))


@pytest.mark.parametrize("read", [load_links, read_as_stream])
@pytest.mark.parametrize(
    ("content", "place"),
    [
        (HEAD + "secret,bob,1,2\n", ", line 3"),
        (HEAD + "ann,bob,secret\n", ", line 3"),
        ('{"user": "a", "friend": "b"}\n{"user": "secret"\n', ", line 2"),
        ("a b {}\nsecret b {oops}\n", ", line 2"),
        ("*Vertices 2\n1 secret\n2 secret\n", ", line 3"),
        ("secret,b,1,2,3\nsecret,d,4,5,6\n", ""),
        ('<graphml><graph><edge source="secret"/><secret></graph></graphml>', ""),
    ],
)
def test_a_service_logs_the_place_of_a_bad_row_and_a_command_shows_it(
    tmp_path, read, content, place
):
    path, config = write(tmp_path / "links.csv", content), data_config(tmp_path)
    with pytest.raises(DataError) as shown:
        read(config)
    with pytest.raises(DataError) as logged, cells_hidden():
        read(config)
    assert "secret" in str(shown.value) or "graphml" in content
    assert str(logged.value) == for_log(shown.value)
    assert str(logged.value).startswith(f"{path}{place} was refused. `sparsefed check` shows")
    assert "secret" not in str(logged.value) and logged.value.__suppress_context__


@pytest.mark.parametrize(
    "content",
    [
        HEAD + "secret,bob,1\nSecret,bob,1\n",
        HEAD + "#secret,bob,1\n",
        HEAD.encode() + b"secret\xe9,bob,1\n",
        "secret\n\n" + DIGITS,
        "secret,other,note\n" + DIGITS.replace("\n", ",x\n"),
        "user,friend,date\nann,bob,secret\nann,bob,2024-01-01\n",
    ],
)
def test_a_service_logs_warnings_without_their_cells(tmp_path, caplog, content):
    write(tmp_path / "links.csv", content)
    with cells_hidden():
        load_links(data_config(tmp_path))
    hidden = caplog.messages
    assert "links.csv" in hidden[0] and "secret" not in caplog.text.lower().replace(
        str(tmp_path), ""
    )
    caplog.clear()
    load_links(data_config(tmp_path))
    assert "secret" in caplog.text and len(caplog.messages) == len(hidden)


def test_a_fault_of_the_whole_file_keeps_its_reason(tmp_path):
    with pytest.raises(DataError, match=r"There is no file .*m\.csv"), cells_hidden():
        list(member_batches(data_config(tmp_path, members="m.csv")))


def test_what_is_not_marked_is_hidden(caplog):
    with pytest.raises(DataError) as raised, cells_hidden():
        logging.getLogger("sparsefed.data.new").warning("%s %r %g %d", "secret", "secret", 4.5, 3)
        logging.getLogger("sparsefed.party").warning("%s", "others")
        raise DataError("secret")
    assert caplog.messages == ["[hidden] [hidden] [hidden] 3", "others"]
    assert "secret" not in str(raised.value) + for_log(ValueError("secret"))


def test_no_warning_has_a_cell_built_into_its_text():
    """Only a warning's arguments can be hidden, so its text must be a constant."""
    texts = [
        call.args[call.func.attr == "warn_once"]
        for path in Path(sparsefed.data.__file__).parent.rglob("*.py")
        for call in ast.walk(ast.parse(path.read_text()))
        if isinstance(call, ast.Call)
        and getattr(call.func, "attr", "") in ("info", "warning", "error", "warn_once")
    ]
    assert len(texts) > 20
    assert [ast.unparse(text) for text in texts if not isinstance(text, ast.Constant)] == [
        "message"
    ]

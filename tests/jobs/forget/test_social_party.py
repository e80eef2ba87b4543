from pathlib import Path

import pytest

from sparsefed import welcome
from tests.support.runs import command
from tests.support.shop import OLD, ballots, first_day, write_platforms_config


@pytest.fixture(autouse=True)
def config(tmp_path_factory, tmp_path, monkeypatch):
    with first_day(tmp_path_factory, tmp_path, monkeypatch) as config:
        yield config


def forget(*users, options=()):
    Path("users.txt").write_text("\n".join(users))
    return command("forget", "social.yaml", "users.txt", *options)


def test_an_erased_member_is_matched_no_more_and_the_files_that_still_hold_them_are_named():
    write_platforms_config()
    printed = forget("u77", "u88").stdout
    assert "erased: 2." in printed and "still has u77, u88." in printed and ballots() == OLD - 1
    assert welcome("a", ["u88", "u89"]).ids["unanswered"] == ["u88"]
    for name in ("links.csv", "members.txt"):
        rows = Path(name).read_text().splitlines(keepends=True)
        Path(name).write_text("".join(row for row in rows if "u77" not in row))
    assert "still has u88." in forget("u77", "u88").stdout


def test_a_broken_data_file_does_not_stop_an_erasure():
    write_platforms_config()
    Path("links.csv").unlink()
    done = forget("u77")
    assert done.exit_code == 0 and "could not be checked" in done.stderr and ballots() == OLD - 1


def test_ids_that_were_not_found_are_named_with_the_spellings_that_would_have_matched():
    write_platforms_config()
    lines = forget("U77", "u-7", "nobody").stdout.splitlines()
    assert lines[1] == "Not found, or erased earlier: U77, u-7, nobody" and len(lines) == 4
    assert "like U77 " in lines[2] and ": u77." in lines[2] and ": u7." in lines[3]
    assert ballots() == OLD


def test_the_shops_flags_are_refused():
    write_platforms_config()
    assert forget("u77", options=["--friends-only"]).exit_code == 2 and ballots() == OLD

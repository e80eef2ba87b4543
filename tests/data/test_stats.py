import pytest

from sparsefed.config.load import load_config
from sparsefed.data.stats import data_stats
from sparsefed.errors import DataError
from tests.support.tables import CSV, data_config, write

LINKS = "ann,bob\nbob,ann\nann,ann\nann,zoë\nann,stranger\n"


def counts(stats):
    return [stats[key] for key in ("users", "items", "ratings", "links")]


@pytest.mark.parametrize(
    ("name", "expected", "self_links"),
    [
        ("epinions", [11_500, 7_596, 283_319, 275_117], 124),
        ("filmtrust", [1_508, 2_071, 35_494, 1_632], 0),
        ("lastfm", [1_892, 17_632, 92_834, 25_434], 0),
    ],
)
def test_the_public_sets(shared_data, caplog, name, expected, self_links):
    stats = data_stats(load_config(name, {"data.dir": shared_data / name}))
    assert (counts(stats), stats["self_links"]) == (expected, self_links)
    assert all("repeated ratings: 3" in message for message in caplog.messages)


def test_links_count_among_the_rating_partys_users(tmp_path):
    write(tmp_path / "ratings.csv", CSV)
    write(tmp_path / "links.csv", LINKS)
    stats = data_stats(data_config(tmp_path))
    assert counts(stats) == [3, 4, 5, 4]
    assert (stats["self_links"], stats["mutual_links"], stats["max_degree"]) == (1, 2, 3)
    assert (stats["mean_rating"], stats["dropped"]["links_to_unknown_users"]) == (3.2, 1)


@pytest.mark.parametrize(
    ("file", "text", "absent", "expected"),
    [
        ("ratings.csv", CSV, "links", [3, 4, 5, None]),
        ("links.csv", LINKS, "ratings", [4, None, None, 5]),
    ],
)
def test_a_party_with_one_file(tmp_path, file, text, absent, expected):
    write(tmp_path / file, text)
    assert counts(data_stats(data_config(tmp_path))) == expected
    assert counts(data_stats(data_config(tmp_path, **{absent: None}))) == expected
    with pytest.raises(DataError, match=f"typo.csv.*data.{absent}=null"):
        data_stats(data_config(tmp_path, **{absent: "typo.csv"}))


def test_no_file_is_an_error(tmp_path):
    with pytest.raises(DataError, match="There is no file"):
        data_stats(data_config(tmp_path))


def test_files_that_share_no_user_are_pointed_out(tmp_path, caplog):
    write(tmp_path / "ratings.csv", CSV)
    write(tmp_path / "links.csv", LINKS.upper())
    assert data_stats(data_config(tmp_path))["links"] == 0
    assert "ids like 'ann', and the links like 'ANN'" in caplog.text

import bz2

import pandas as pd
import pytest

from sparsefed.config.load import load_config
from sparsefed.data.ratings import load_ratings
from sparsefed.data.stats import data_stats
from sparsefed.errors import DataError
from tests.support.tables import CSV, RATINGS, data_config, rating_set, tarred, write, zipped

TABLE, LINKS = b"1 7 4\n2 7 3\n", b" 1 2 1\n"
RECORDS = ["{'user': '1', 'work': '7', 'stars': 4.0}", "{'user': '2', 'work': '7', 'stars': 3.0}"]
ASSIGNED = "reviews = {}\n" + "".join(f"reviews[('7', 'x')] = {r}\n" for r in RECORDS)
EPINIONS = {"ratings_data.txt": TABLE, "trust_data.txt": LINKS}
FILMTRUST = {"ratings.txt": TABLE, "trust.txt": LINKS, "readme.txt": "Hello"}
LASTFM = {"user_artists.dat": TABLE, "user_friends.dat": LINKS, "user_taggedartists.dat": "1 2 3"}
OLD = {"lthing_data/reviews.json": "\n".join(RECORDS), "lthing_data/edges.txt": "1 2\n"}
NEW = {"lthing_data/edges.txt": "1 2\n", "lthing_data/reviews.txt": ASSIGNED}
FORMS = [
    ("epinions", EPINIONS),
    ("epinions", {f"{n}.bz2": bz2.compress(c) for n, c in EPINIONS.items()}),
    ("epinions", {f"{n}.bz2": tarred({n: c}, "bz2") for n, c in EPINIONS.items()}),
    ("epinions", {n: tarred({n: c}) for n, c in EPINIONS.items()}),  # after bunzip2
    ("epinions", {n.replace(".txt", ".zip"): zipped({n: c}) for n, c in EPINIONS.items()}),
    ("epinions", {f"{n.removesuffix('.txt')}/{n}": c for n, c in EPINIONS.items()}),
    ("filmtrust", FILMTRUST),
    ("filmtrust", {"filmtrust.zip": zipped(FILMTRUST)}),
    ("lastfm", {"hetrec2011-lastfm-2k.zip": zipped(LASTFM)}),
    ("lastfm", {f"hetrec2011-lastfm-2k/{n}": c for n, c in LASTFM.items()}),
    *(("librarything", release) for release in (OLD, NEW)),
    *(("librarything", {"lthing_data.tar.gz": tarred(release, "gz")}) for release in (OLD, NEW)),
    ("librarything", {"lthing_data.tar": tarred(NEW)}),
]


@pytest.mark.parametrize(("name", "files"), FORMS)
def test_a_shipped_config_finds_every_circulating_form(tmp_path, name, files):
    for file, content in files.items():
        write(tmp_path / file, content)
    stats = data_stats(load_config(name, {"data.dir": tmp_path, "data.min_interactions": 0}))
    assert (stats["ratings"], stats["mean_rating"], stats["links"]) == (2, 3.5, 1)


def test_the_folder_may_be_an_archive(tmp_path):
    archive = write(tmp_path / "my set.zip", zipped({"x/ratings.csv": CSV, "x/old.csv": "1,2,3"}))
    assert rating_set(load_ratings(data_config(archive))) == RATINGS


def test_a_missing_file_comes_with_the_likely_mend(tmp_path):
    with pytest.raises(DataError, match="sparsefed data fetch epinions"):
        load_ratings(load_config("epinions", {"data.dir": tmp_path}))
    write(tmp_path / "rating.csv", CSV)
    with pytest.raises(DataError, match=r"data\.ratings\. Did you mean rating\.csv"):
        load_ratings(data_config(tmp_path))


def test_a_file_named_under_the_demo_config_is_really_read(tmp_path):
    config = load_config("demo", {"data.ratings": write(tmp_path / "ratings.csv", CSV)})
    assert rating_set(load_ratings(config)) == RATINGS


@pytest.mark.parametrize("name", ["parts", "parts/", "parts/**/part-*", "p?rts"])
def test_a_folder_or_a_pattern_is_read_as_one_file_in_sorted_order(tmp_path, name):
    folder = tmp_path / "export [1]"
    files = {
        "part-0.csv": "user,item,rating\nann,101,1\n",
        "part-1.csv.bz2": bz2.compress(CSV.encode("utf-16")),
        "part-2.csv": "",
        "part-3.csv": "user,item,rating\n",
        "z/part-4.parquet": pd.DataFrame(
            {"rating": [2], "item": [101], "user": ["cy"]}
        ).to_parquet(),
        **dict.fromkeys(["_SUCCESS", ".part-0.csv.crc", "README.txt"], "junk"),
    }
    for file, content in files.items():
        write(folder / "parts" / file, content)
    assert rating_set(load_ratings(data_config(folder, ratings=name))) == RATINGS | {
        ("cy", "101", 2)
    }


def test_a_file_of_that_very_name_wins(tmp_path):
    write(tmp_path / "r[1].csv", CSV)
    write(tmp_path / "r1.csv", "1,2,3\n")
    assert rating_set(load_ratings(data_config(tmp_path, ratings="r[1].csv"))) == RATINGS


def test_all_files_together_show_which_part_of_a_date_is_the_day(tmp_path):
    write(tmp_path / "a.csv", "user,item,rating,date\na,x,5,01/02/2024\n")
    write(tmp_path / "b.csv", "user,item,rating,date\na,x,1,13/01/2024\nTotal,,1,\n")
    assert rating_set(load_ratings(data_config(tmp_path, ratings="*.csv"))) == {("a", "x", 5)}


@pytest.mark.parametrize("other", ["user,friend\na,b\n", "x,a\n", "item,user,plays\nx,a,3\n"])
def test_files_with_other_columns_are_not_read_as_one(tmp_path, other):
    with pytest.raises(DataError, match="a folder without data files"):
        load_ratings(data_config(tmp_path, ratings="."))
    write(tmp_path / "a.csv", "item,user\nx,a\n")
    write(tmp_path / "b.csv", other)
    with pytest.raises(DataError, match=r"b\.csv has other columns than .*a\.csv"):
        load_ratings(data_config(tmp_path, implicit=True, ratings="."))

import random
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest

from sparsefed.data import limits
from sparsefed.data.batches import LinkBatches, member_batches, sources_fingerprint
from sparsefed.data.consent import read_consent
from sparsefed.data.faults import for_log
from sparsefed.data.inputs import has_source
from sparsefed.data.links import load_links
from sparsefed.data.lists import read_segments
from sparsefed.data.ratings import load_ratings
from sparsefed.data.reading.query import files
from sparsefed.errors import DataError
from tests.support.tables import CSV, RATINGS, data_config, link_set, rating_set, write


def queried(folder, query, implicit=False, **keys):
    return load_ratings(data_config(folder, implicit, ratings=f"sql: {query}", **keys))


@pytest.mark.parametrize(
    "query",
    [
        "SELECT * FROM 'o/a.csv';",
        "-- zoë's rows; all of them\nFROM 'o/*.csv' AS a WHERE a.user <> 'x;y'",
        'SELECT a.* FROM "o/a.csv"',
        "SELECT b.* FROM b.parquet",
        "FROM read_csv(['o/a.csv'], delim = ',', header=true /* ) */)",
        "WITH x AS (FROM 'o/a.csv') SELECT * FROM x SEMI JOIN 'b.parquet' USING (item)",
    ],
)
def test_files_are_found_in_data_dir_and_not_in_the_working_folder(tmp_path, monkeypatch, query):
    folder = tmp_path / "it's, here"
    pd.read_csv(write(folder / "o/a.csv", CSV), dtype=str).to_parquet(folder / "b.parquet")
    write(tmp_path / "o/a.csv", "user,item,rating\nwrong,1,1\n")
    monkeypatch.chdir(tmp_path)
    assert rating_set(queried(folder.name, query)) == RATINGS


@pytest.mark.parametrize(
    "ids",
    [
        ["007", "7"],
        ["12345678901234567890123", "12345678901234567890124"],
        ["+4420", "4420"],
        ["1.10", "1.1"],
        ["1e3", "0x1F"],
        ["C536379", "-0"],
    ],
)
@pytest.mark.parametrize("rows_before", [0, 25_000])  # DuckDB guesses from the first 20,480
def test_ids_stay_text_while_quantities_add_up(tmp_path, ids, rows_before):
    rows = "5,9,1\n" * rows_before + "".join(f"{id_},{id_},2\n" * 2 for id_ in ids)
    write(tmp_path / "a.csv", "c,s,n\n" + rows)
    query = "SELECT c AS user, s AS item, sum(n) AS rating FROM 'a.csv' WHERE n > 1 GROUP BY ALL"
    assert rating_set(queried(tmp_path, query)) == {(id_, id_, 4) for id_ in ids}


@pytest.mark.parametrize("ids", [["T", "F"], ["2024-01-02", "2024-01-03"], ["17.0", "18.0"]])
def test_ids_that_look_like_another_type_stay_text(tmp_path, ids):
    write(tmp_path / "a.csv", "user,item,rating\n" + "".join(f"{id_},x,1.50\n" for id_ in ids))
    assert rating_set(queried(tmp_path, "FROM 'a.csv'")) == {(id_, "x", 1.5) for id_ in ids}


def test_a_late_zero_survives_below_long_numbers(tmp_path):
    write(tmp_path / "a.csv", "user,item\n" + f"{10**22},x\n" * 25_000 + "007,x\n")
    assert queried(tmp_path, "FROM 'a.csv'", True).users.ids == ["007", str(10**22)]


def test_a_late_fraction_is_not_rounded_to_the_guessed_integer(tmp_path):
    write(tmp_path / "a.csv", "user,item,n\n" + "a,x,1\n" * 25_000 + "b,x,2.5\n")
    query = "SELECT user, item, max(n * 2) AS rating FROM 'a.csv' GROUP BY ALL"
    assert rating_set(queried(tmp_path, query)) == {("a", "x", 2), ("b", "x", 5)}


def test_a_join_compares_ids_as_text(tmp_path):
    write(tmp_path / "o.csv", "no,user\n007,ann\n7,bob\n")
    write(tmp_path / "l.csv", "no,item\n7,tea\n")
    query = "SELECT user, item FROM 'o.csv' JOIN 'l.csv' USING (no)"
    assert rating_set(queried(tmp_path, query, implicit=True)) == {("bob", "tea", 1)}


def test_ids_in_json_stay_as_written(tmp_path):
    uuid = "0F8FAD5B-D9CB-469F-A165-70867728950E"
    write(tmp_path / "a.json", f'[{{"user":"007","item":"{uuid}"}},{{"user":7,"item":"{uuid}"}}]')
    assert rating_set(queried(tmp_path, "FROM 'a.json'", True)) == {
        ("007", uuid, 1),
        ("7", uuid, 1),
    }


def test_stated_types_are_kept_and_a_harmful_guess_beside_them_is_refused(tmp_path):
    query = "FROM read_csv('a.csv', types = {'item': 'INTEGER'})"
    write(tmp_path / "a.csv", "user,item\n4420,01\n")
    assert rating_set(queried(tmp_path, query, True)) == {("4420", "1", 1)}
    write(tmp_path / "a.csv", "user,item\n12345678901234567890123,01\n")
    with pytest.raises(DataError, match=r"Add these to its types: {'user': 'VARCHAR'}"):
        queried(tmp_path, query, True)


@pytest.mark.parametrize("repeats", ["last", "sum"])
def test_the_order_of_the_rows_has_no_effect_and_a_changed_row_has(tmp_path, repeats):
    draw = random.Random(0)
    values, rows = [0.1, 0.2, -0.3, 1, 7], []
    for _ in range(500):
        rows.append(
            f"{draw.randrange(20)},{draw.randrange(9)},{draw.choice(values)},{draw.randrange(2)}\n"
        )

    def read(rows):
        write(tmp_path / "a.csv", "user,item,quantity,time\n" + "".join(rows))
        links = "sql: SELECT user, item AS friend, quantity AS weight, time FROM 'a.csv'"
        config = data_config(
            tmp_path, True, ratings="sql: FROM 'a.csv'", links=links, repeats=repeats
        )
        return load_ratings(config).fingerprint, link_set(load_links(config))

    assert read(rows) == read(rows[::-1]) == read(sorted(rows))
    assert read(rows)[0] != read([*rows, "1,1,900,5\n"])[0]


def test_rows_give_what_they_give_in_a_file_unless_only_their_order_decides(tmp_path, caplog):
    rows = "user,item,rating,date\na,1,5,2024-03-01\na,1,2,2024-03-02\nb,1,4,\nb,2,3,\nb,2,3,\n"
    write(tmp_path / "ratings.csv", rows)
    from_file = load_ratings(data_config(tmp_path))
    assert queried(tmp_path, "FROM 'ratings.csv'").fingerprint == from_file.fingerprint
    assert "highest" not in caplog.text
    write(tmp_path / "ratings.csv", rows + "b,1,1,\n")
    assert ("b", "1", 4) in rating_set(queried(tmp_path, "FROM 'ratings.csv'"))
    assert "1 pairs have rows with different values" in caplog.text


def test_every_file_key_may_be_a_query(tmp_path):
    write(tmp_path / "ratings.csv", CSV)
    users = "sql: SELECT * FROM (VALUES ('ann'), ('007')) t(id)"
    config = data_config(
        tmp_path,
        **dict.fromkeys(("users", "members", "consent"), users),
        test="SQL: SELECT 'bob' AS user, '103' AS item, 1.25 AS rating",
        validation="sql: SELECT 'ann' AS user, 103 AS item, 2 AS rating",
        links="sql: SELECT 'ann' AS user, ['007', 'bob'] AS friend",
        segments="sql: SELECT 'ann' AS user, unnest(['young', 'old']) AS segment",
    )
    ratings = load_ratings(config)
    assert rating_set(ratings, ratings.test) == {("bob", "103", 1.25)}
    assert rating_set(ratings, ratings.validation) == {("ann", "103", 2)}
    assert "007" in ratings.users and read_consent(config.data) == {"ann", "007"}
    assert link_set(load_links(config)) == {("ann", "007", 1)}
    assert read_segments(config) == {"ann": "young"}
    assert [batch["friend"].to_pylist() for batch in LinkBatches(config)] == [["007", "bob"]]
    assert [batch["id"].to_pylist() for batch in member_batches(config)] == [["ann", "007"]]
    assert has_source(config.data, "links") and sources_fingerprint(config.data) is None


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        ("SELEC 1", "syntax error"),
        ("SELECT nobody FROM 'a.csv'", 'column "nobody" not found'),
        ("FROM 'b.csv'", "No files found"),
        ("FROM 'a.xlsx'", "only CSV, JSON and Parquet"),
        ("FROM '../outside.csv'", "only the files in data.dir"),
        ("SELECT user::INT AS user, item, rating FROM 'a.csv'", "convert string .ann"),
        (
            "SELECT if(range < 900000, '1', 'ann')::INT AS user, 1, 1 FROM range(999999)",
            "'ann'",
        ),
        ("SELECT user, item, user AS rating FROM 'a.csv'", "row 1: the rating 'ann' is not a"),
        ("FROM 'a.csv' WHERE false", "no data rows"),
        ("", "Give one SELECT"),
    ],
)
def test_a_bad_query_gets_the_reason_and_a_log_gets_no_cell(tmp_path, query, reason):
    write(tmp_path / "outside.csv", CSV)
    with pytest.raises(DataError, match=f"(?s)^The query in data.ratings.*{reason}") as raised:
        queried(write(tmp_path / "in" / "a.csv", CSV).parent, query)
    assert "ann" not in for_log(raised.value)


def test_an_endless_result_stops_at_the_limit_on_files(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 2**22)
    with pytest.raises(DataError, match="gives more than 4 MiB"):
        queried(tmp_path, "SELECT range AS user, range AS item FROM range(1000000000000)", True)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A local web server, which is also DuckDB's source of extensions. It notes each request."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_error(404)

        do_HEAD = do_GET

    with HTTPServer(("127.0.0.1", 0), Handler) as mock:
        url = f"http://127.0.0.1:{mock.server_port}"
        threading.Thread(target=mock.serve_forever, args=(0.01,), daemon=True).start()
        for setting in ("custom_extension_repository", "autoinstall_extension_repository"):
            monkeypatch.setitem(files.SETTINGS, setting, url)
        monkeypatch.setenv("HOME", str(tmp_path))
        for variable in ("http_proxy", "HTTP_PROXY", "https_proxy", "HTTPS_PROXY"):
            monkeypatch.delenv(variable, raising=False)
        yield url, requests
        mock.shutdown()


@pytest.mark.parametrize(
    "query",
    [
        "COPY (FROM 'a.csv') TO '{folder}/b.csv'",
        "FROM 'a.csv'; COPY (SELECT 1) TO '{folder}/a.csv'",
        "ATTACH '{folder}/new.db'",
        "EXPLAIN ANALYZE COPY (SELECT 1) TO '{folder}/b.csv'",
        "FROM enable_logging(storage = 'file', storage_path = '{folder}/logs')",
        "INSTALL httpfs FROM '{url}'",
        "FROM '{url}/a.csv'",
        "FROM read_parquet('{url}/a.parquet')",
        "SELECT '10.0.0.1'::INET AS user, 1 AS item, 1 AS rating",
    ],
)
def test_a_query_writes_installs_and_fetches_nothing(tmp_path, monkeypatch, server, query):
    url, requests = server
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    path = write(tmp_path / "a.csv", CSV)
    with pytest.raises(DataError):
        queried(tmp_path, query.format(folder=tmp_path, url=url))
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == CSV and not requests

import os
import secrets
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import sqlalchemy

import sparsefed
from sparsefed.config.load import load_config
from sparsefed.config.redaction import public_config
from sparsefed.data.ratings import load_ratings
from sparsefed.data.reading.query import database
from sparsefed.data.sets.demo import community_set
from sparsefed.errors import ConfigError, DataError
from tests.support.tables import data_config, rating_set


@pytest.fixture
def postgres():
    """The URL of a new database, on the server that ``scripts/tools/with_postgres`` starts."""
    if "SPARSEFED_TEST_POSTGRES" not in os.environ:
        pytest.skip("there is no PostgreSQL server; run the tests by scripts/tools/with_postgres")
    url, name = sqlalchemy.make_url(os.environ["SPARSEFED_TEST_POSTGRES"]), secrets.token_hex(8)
    execute(url, f'CREATE DATABASE "{name}"')
    return url.set(database=name).render_as_string(hide_password=False)


@pytest.fixture
def sqlite(tmp_path):
    execute(f"sqlite:///{tmp_path}/shop.db", "CREATE TABLE unused (x)")
    return f"sqlite:///{tmp_path}/shop.db"


@pytest.fixture(params=["sqlite", "postgres"])
def url(request):
    return request.getfixturevalue(request.param)


def engine(url):
    return sqlalchemy.create_engine(
        url, poolclass=sqlalchemy.NullPool, isolation_level="AUTOCOMMIT"
    )


def execute(url, *statements):
    with engine(url).connect() as connection:
        for statement in statements:
            connection.exec_driver_sql(statement)


def queried(url, query, **keys):
    return load_ratings(data_config(".", database=url, ratings=f"sql: {query}", **keys))


def test_cells_of_any_type_are_read_as_a_file_would_hold_them(url, monkeypatch):
    monkeypatch.setattr(database, "_FETCHED_ROWS", 2)
    execute(
        url,
        "CREATE TABLE r (c TEXT, s BIGINT, n NUMERIC(4, 2), t TIMESTAMP)",
        "INSERT INTO r VALUES (NULL, 1, NULL, NULL), (NULL, 2, NULL, NULL), "
        "('007', 9007199254740993, 4.35, '2024-03-02 10:00:00'), ('7', 1, 2, NULL), "
        "('007', 9007199254740993, 5, '2024-03-01 10:00:00')",
    )
    query = """SELECT c AS "user", s AS item, n AS rating, t AS "time" FROM r
        WHERE coalesce(c, '') NOT LIKE '%:x;%' -- all; of them\n;"""
    ratings = queried(url, query)
    assert rating_set(ratings) == {("007", "9007199254740993", np.float32(4.35)), ("7", "1", 2)}
    assert ratings.dropped["missing_id"] == 2


@pytest.mark.parametrize(
    "query",
    [
        "DELETE FROM r RETURNING *",
        "SELECT * FROM r; DROP TABLE r",
        "WITH x AS (SELECT 1) DELETE FROM r RETURNING *",
        "SELECT * INTO copied FROM r",
        "VACUUM INTO '{folder}/copy.db'",
    ],
)
def test_a_statement_that_writes_is_refused(url, tmp_path, query):
    execute(url, "CREATE TABLE r (x INT)", "INSERT INTO r VALUES (1)")
    with pytest.raises(DataError, match=r"may only read|several statements"):
        queried(url, query.format(folder=tmp_path))
    assert len(pd.read_sql("SELECT * FROM r", engine(url))) == 1
    assert not (tmp_path / "copy.db").exists()


def test_sqlite_itself_refuses_to_write(sqlite, monkeypatch):
    monkeypatch.setattr(database, "only_statement", lambda query: query.text)
    with pytest.raises(DataError, match="readonly database"):
        queried(sqlite, "DROP TABLE unused")


def test_postgres_itself_refuses_to_write(postgres):
    execute(postgres, "CREATE SEQUENCE numbers")  # which no rollback would set back
    with pytest.raises(DataError, match="read-only transaction"):
        queried(postgres, """SELECT nextval('numbers') AS "user", 1 AS item, 1 AS rating""")


@pytest.mark.parametrize(
    ("query", "reason"), [("SELECT * FROM absent", "absent"), ("SELEC 1", "syntax error")]
)
def test_a_bad_query_gets_the_reason_of_the_database(url, query, reason):
    with pytest.raises(DataError, match=f"The query in data.ratings failed: .*{reason}"):
        queried(url, query)


def test_no_row_is_lost_between_batches_and_a_late_failure_is_reported(url, monkeypatch):
    monkeypatch.setattr(database, "_FETCHED_ROWS", 4)
    counted = "WITH RECURSIVE t(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM t WHERE n < {}) "
    for count in (1, 3, 4, 5, 8, 21):
        query = counted.format(count) + 'SELECT n AS "user", n AS item, n AS rating FROM t'
        assert len(queried(url, query).triples) == count
    overflowing = query.replace("n AS rating", "abs(-9223372036854775787 - n) AS rating")
    with pytest.raises(DataError, match=r"failed: .*(overflow|out of range)"):
        queried(url, overflowing)


def test_a_missing_sqlite_file_is_not_made(tmp_path):
    with pytest.raises(DataError, match="There is no file"):
        queried(f"sqlite:///{tmp_path}/absent.db", "SELECT 1")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("scheme", "package"),
    [
        ("postgres", r"'psycopg\[binary\]'"),
        ("mysql", "mysqlclient"),
        ("mysql+pymysql", "pymysql"),
        ("bigquery", "sqlalchemy-bigquery"),
    ],
)
def test_a_missing_driver_names_its_package(tmp_path, monkeypatch, scheme, package):
    for module in ("psycopg", "MySQLdb", "pymysql"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ConfigError, match=f"pip install {package}$"):
        queried(
            f"{scheme}://ann:hunter2@/shop?host={tmp_path}&unix_socket={tmp_path}/s", "SELECT 1"
        )


@pytest.mark.parametrize(
    "uri",
    [
        "postgresql://ann:hunter2@/shop?host={folder}",
        "postgresql:///shop?host={folder}&password=hunter2",
        "postgresql:///shop?host={folder}&hunter2=1",
        "postgresql://ann:x@y:hunter2@/shop?host={folder}",
        "host={folder} password=hunter2",
        "sqlserver://;password=hunter2",
    ],
)
def test_no_error_shows_the_password(tmp_path, uri):
    with pytest.raises((ConfigError, DataError), match=r"data\.database") as raised:
        queried(uri.format(folder=tmp_path), "SELECT 1")
    assert "hunter2" not in str(raised.value)
    assert raised.value.__suppress_context__


def test_a_stored_config_asks_for_the_password_again(tmp_path):
    uri = f"postgresql://ann:hunter2@/shop?host={tmp_path}"
    config = data_config(".", database=uri, ratings="sql: SELECT 1")
    assert "hunter2" not in repr(config)
    with pytest.raises(ConfigError, match="Give the whole URL again"):
        load_ratings(public_config(config))


def test_a_bad_query_ends_the_command_with_code_2(sqlite):
    settings = [f"data.database={sqlite}", "data.ratings=sql: SELECT * FROM absent"]
    command = [sys.executable, "-m", "sparsefed", "data", "stats", "demo", *settings]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    assert ended.returncode == 2 and "no such table: absent" in ended.stderr


def test_postgres_trains_the_same_model_as_files_and_resumes_in_any_order(
    postgres, tmp_path, capfd
):
    made = community_set(120, 0)
    tables = {"ratings": ("item", "rating"), "links": ("friend", "weight")}
    for name, (second, value) in tables.items():
        cells = getattr(made, name).tocoo()
        rows = pd.DataFrame({"user": cells.row, second: cells.col}).map("{:03}".format)
        rows[value] = cells.data
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
        rows.to_sql(name, engine(postgres), index=False)
    keys = {"data.dir": tmp_path, "model.factors": 4, "model.alpha": 0.1, "model.beta": 5}
    keys |= {"tracking.uri": f"sqlite:///{tmp_path}/mlflow.db", "train.epochs": 3}
    files = load_config("demo", keys)
    queries = {f"data.{name}": f"sql: SELECT * FROM {name} ORDER BY random()" for name in tables}
    config = load_config(files, {"data.database": postgres, **queries})

    sparsefed.train(files, out=tmp_path / "files")
    sparsefed.train(load_config(config, ["train.epochs=2"]), out=tmp_path / "queries")
    sparsefed.train(config, out=tmp_path / "queries", resume=True)
    pairs = [f"{n:03}" for n in range(120)], [f"{n % 40:03}" for n in range(120)]
    one, other = (
        sparsefed.load_model(tmp_path / run).predict(*pairs) for run in ("files", "queries")
    )
    assert np.array_equal(one, other) and len(set(one.tolist())) > 100

    password = sqlalchemy.make_url(postgres).password
    assert password not in "".join(capfd.readouterr())
    stored = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert not [path for path in stored if password.encode() in path.read_bytes()]

    execute(postgres, """DELETE FROM ratings WHERE "user" = '007'""")
    with pytest.raises(DataError, match="the ratings data has changed"):
        sparsefed.train(config, out=tmp_path / "queries", resume=True)

"""A real `serve` with data.members: its index across reloads, restarts, losses and kills."""

import json
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from sparsefed.errors import PeerError
from sparsefed.party.rating.series.line import SeriesLine
from sparsefed.party.rating.session import connect
from sparsefed.party.social.index.folder import MemberIndex
from sparsefed.transport.certificates import write_trial_set
from tests.support.parties import (
    PATIENCE,
    RING,
    USERS,
    Service,
    ring_laplacian,
    tls_keys,
    vectors,
    wait_until,
    write_links,
)
from tests.support.series import Shop

KEYS = {
    "data.members": "members.txt",
    "data.max_shrink": 0.2,
    "policy.allow_exact": "true",
    "policy.status_address": "127.0.0.1:0",
}
SECRET = "ada@example.com"
BAD_ROW = [*RING, (USERS[0], USERS[1], SECRET)]  # its columns have slipped


@pytest.fixture
def folder(tmp_path):
    write_trial_set(tmp_path)
    (tmp_path / "members.txt").write_text("\n".join(USERS))
    return tmp_path


def ring_is_served(service):
    with connect(service.config(), USERS) as session:
        session.plan(3, 1, False)
        return np.allclose(session.laplacian_product(vectors()), ring_laplacian(vectors()))


def test_bad_or_shrunk_files_leave_the_last_generation_serving_and_no_id_in_the_log(folder):
    with Service(folder, folder, KEYS) as service:
        assert "Indexed 12 members and 12 links, and computed 12 new tags" in service.log
        write_links(folder / "links.csv", BAD_ROW)
        assert "links.csv, line 14" in service.reload()
        write_links(folder / "links.csv", RING[:6])
        assert "links have shrunk from 12 to 6" in service.reload()
        assert ring_is_served(service)
    assert SECRET not in service.log
    with Service(folder, folder, KEYS, RING[:6]) as service:
        assert "stays as it was last built: The links have shrunk" in service.log
        assert service.metrics()["reload_failed"] == 1 and ring_is_served(service)


def test_a_kept_session_takes_each_new_generation_and_a_lost_index_is_built_anew(folder):
    with Service(folder, folder, KEYS) as service:
        shop = Shop(folder / "run", service.config())
        line = SeriesLine(shop.config)
        shop.ask(".v.v.v.v.v.v", line=line)
        [session] = service.sessions()
        write_links(folder / "links.csv", [*RING, (USERS[0], USERS[5], 1.0)])
        assert "computed 0 new tags" in service.reload()
        assert sum(shop.ask("a", line=line)[0]) == 3 and service.sessions() == [session]
        shutil.rmtree(folder / "ledger.json.index")
        assert "the index cannot be read" in service.get("/health")[1]
        with pytest.raises(PeerError, match="failed on its own side"):
            shop.ask("..a", line=line)
        wait_until(lambda: service.get("/health")[0] == 200)
        assert sum(shop.ask("..a", line=line)[2]) == 2  # the failed turn did not spend the ask
        line.close()


def test_a_reload_runs_the_queries_again_and_a_password_is_in_no_log_or_file(folder):
    password = "s3cret-word"
    with closing(sqlite3.connect(folder / "social.db", isolation_level=None)) as database:
        database.execute("CREATE TABLE follows (a, b)")
        database.executemany("INSERT INTO follows VALUES (?, ?)", [edge[:2] for edge in RING])
        keys = {
            "data.database": "sqlite:///social.db",
            "data.links": '"sql: SELECT a AS user, b AS friend FROM follows"',
            "data.members": '"sql: SELECT a AS user FROM follows"',
        }
        with Service(folder, folder, keys) as service:
            database.execute("INSERT INTO follows VALUES ('new', 'user0')")
            assert "13 members and 13 links, and computed 1 new tag" in service.reload()
    with socket.socket() as unused:  # a port of ours on which no database listens
        unused.bind(("127.0.0.1", 0))
        url = f"postgresql+psycopg://ada:{password}@127.0.0.1:{unused.getsockname()[1]}/social"
        with Service(folder, folder, keys | {"data.database": url}) as service:
            assert "stays as it was last built" in service.log
            assert "Not reloaded" in service.reload()
    written = (path.read_bytes() for path in folder.rglob("*") if path.is_file())
    assert not any(password.encode() in content for content in written)


def sparsefed(folder, *arguments):
    command = [sys.executable, "-m", "sparsefed", *arguments]
    return subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def test_a_killed_build_leaves_the_last_generation_and_the_next_one_clears_up(folder):
    write_links(folder / "links.csv")
    (folder / "social.yaml").write_text("data: {members: members.txt}\ncompute: {workers: 1}")
    index = MemberIndex(folder / "ledger.json.series")
    first = json.loads(sparsefed(folder, "index", "social.yaml", "--json").communicate()[0])
    assert (first["members"], first["links"], first["new_tags"]) == (12, 12, 12)
    (folder / "many.txt").write_text("\n".join(f"user{number}" for number in range(200_000)))
    with sparsefed(folder, "index", "social.yaml", "data.members=many.txt", "--new-key") as build:
        wait_until(lambda: len(list(index.folder.glob("*/members"))) == 2)  # it is tagging
        build.kill()
    with index.newest() as newest:
        assert (len(newest), newest.key.name) == (12, first["key_name"])
    assert b"up to date" in sparsefed(folder, "index", "social.yaml").communicate()[0]
    assert len(list(index.folder.iterdir())) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_sighup_during_the_imports_does_not_end_it_and_a_first_start_logs_no_row(folder):
    write_links(folder / "links.csv", BAD_ROW)
    (folder / "social.yaml").write_text("peer: {address: '127.0.0.1:0'}")
    keys = [f"{key}={value}" for key, value in tls_keys(folder, "social").items()]
    with sparsefed(folder, "serve", "social.yaml", *keys) as server:
        while "numpy" not in Path(f"/proc/{server.pid}/maps").read_text():
            assert server.poll() is None, "it ended before it imported NumPy"
            time.sleep(0.002)
        server.send_signal(signal.SIGHUP)
        log = server.communicate(timeout=PATIENCE)[1].decode()
    assert server.returncode == 2 and "line 14" in log and SECRET not in log

"""The social party as a process that the rating party starts."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sparsefed.errors import DataError, PeerError
from sparsefed.party.rating.session import connect
from tests.support.parties import (
    RING,
    USERS,
    config_with,
    is_gone,
    ring_laplacian,
    vectors,
    wait_until,
    write_links,
)

PARENT = """
import sys, time
from sparsefed import load_config
from sparsefed.party.rating.session import connect

opened = []
sys.addaudithook(lambda event, details: event == "open" and opened.append(str(details[0])))
session = connect(load_config({"data": {"dir": sys.argv[1]}}), ["user1", "user2"])
print(session._peer.local.process.pid, any("links.csv" in path for path in opened), flush=True)
time.sleep(600)
"""


@pytest.fixture
def folder(tmp_path):
    write_links(tmp_path / "links.csv")
    return {"data.dir": str(tmp_path)}


def test_a_frame_of_links_gives_the_product_without_torch_or_our_process_group(caplog):
    frame = pd.DataFrame([*RING, ("user0", "user5", 1e-4)], columns=["user", "friend", "weight"])
    with connect(config_with(), USERS, frame) as session:
        session.plan(3, 2, True)
        assert np.array_equal(session.laplacian_product(vectors()), ring_laplacian(vectors()))
        child = session._peer.local.process.pid
        assert os.getpgid(child) != os.getpgid(0)  # so the terminal's Ctrl-C misses it
        if sys.platform == "linux":
            assert "torch" not in Path(f"/proc/{child}/maps").read_text()
    assert is_gone(child) and session.peer_peak_bytes > 10**7
    assert "rounds them to 0" in caplog.text


def test_it_alone_opens_the_links_and_it_dies_with_its_parent(folder):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", PARENT, folder["data.dir"]], **pipes) as parent:
        child, parent_opened_links = parent.stdout.readline().split()
        parent.kill()
        wait_until(lambda: is_gone(int(child)))
        assert parent_opened_links == "False" and "Traceback" not in parent.stderr.read()


def test_its_bad_input_reaches_the_user_as_that_error(folder, capfd):
    with pytest.raises(DataError, match=r"absent\.csv"):
        connect(config_with(folder, {"data.links": "absent.csv"}), USERS)
    assert capfd.readouterr().err == ""


def test_an_empty_intersection_names_its_cause(folder):
    with pytest.raises(DataError, match=r"no user in common.*cause is letter case:"):
        connect(config_with(folder), [user.upper() for user in USERS])


@pytest.mark.parametrize(
    ("number", "complaint"), [(signal.SIGKILL, "closed the connection"), (signal.SIGSTOP, "silent")]
)
def test_its_death_or_silence_is_one_error_and_leaves_no_process(folder, number, complaint):
    with connect(config_with(folder, {"peer.timeout": 2.5}), USERS) as session:
        child = session._peer.local.process.pid
        os.kill(child, number)
        with pytest.raises(PeerError, match=f"social party's process.*{complaint}"):
            session.friend_sums(vectors())
        assert is_gone(child)

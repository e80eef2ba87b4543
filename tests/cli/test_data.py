import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from typer.testing import CliRunner

from sparsefed.cli.main import app
from tests.support.tables import CSV, write, zipped

ARCHIVE = zipped({"ratings.txt": "1 7 4\n2 7 3\n", "trust.txt": "1 2 1\n"})


def run(*arguments):
    return CliRunner().invoke(app, ["data", *map(str, arguments)])


def stats(*arguments):
    result = run("stats", *arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def mirror(monkeypatch):
    """A server on loopback, whose ``reply`` is a status, a body and the length that it claims."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, body, length = server.reply
            server.asked.append(self.path)
            self.send_response(status)
            self.send_header("Content-Length", str(length))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *arguments):
            pass

    monkeypatch.setenv("no_proxy", "*")
    server = HTTPServer(("127.0.0.1", 0), Handler)
    server.url, server.asked = f"http://127.0.0.1:{server.server_port}", []
    thread = threading.Thread(target=server.serve_forever, args=(0.01,))
    thread.start()
    yield server
    server.shutdown()
    thread.join()
    server.server_close()


def test_stats_as_text_and_as_json():
    figures = stats("demo")
    assert (figures["users"], figures["synthetic"]) == (600, True)
    lines = [line.split() for line in run("stats", "demo").stdout.splitlines()]
    assert ["ratings", f"{figures['ratings']:,}"] in lines
    assert ["synthetic", "yes"] in lines


def test_a_broken_file_is_one_message_and_exit_2(tmp_path):
    write(tmp_path / "ratings.csv", CSV + "cy,1\n")
    result = run("stats", "demo", "data.dir=.", "data.links=null")
    assert (result.exit_code, result.stdout) == (2, "")
    assert "ratings.csv, line 7" in result.stderr


def test_fetch_puts_a_set_where_its_config_looks_and_does_so_once(mirror):
    mirror.reply = 200, ARCHIVE, len(ARCHIVE)
    for _ in range(2):
        result = run("fetch", "filmtrust", "--mirror", mirror.url)
        assert result.exit_code == 0
        assert "IJCAI 2013" in result.stdout
    assert mirror.asked == ["/filmtrust.zip"]
    assert stats("filmtrust")["links"] == 1


def test_fetch_asks_only_for_the_file_that_is_lacking(mirror, tmp_path):
    mirror.reply = 200, ARCHIVE, len(ARCHIVE)
    write(tmp_path / "here" / "ratings_data.txt.bz2", "kept")
    assert run("fetch", "epinions", "--dir", "here", "--mirror", mirror.url).exit_code == 0
    assert mirror.asked == ["/trust_data.txt.bz2"]
    assert (tmp_path / "here" / "ratings_data.txt.bz2").read_text() == "kept"


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ((404, b"", 0), "Not Found"),
        ((200, b"<html>", 6), "web page"),
        ((200, ARCHIVE[:50], len(ARCHIVE)), "ended after 50 bytes"),
    ],
)
def test_a_failed_fetch_leaves_nothing_and_says_where_the_file_goes(mirror, tmp_path, reply, cause):
    mirror.reply = reply
    result = run("fetch", "filmtrust", "--mirror", mirror.url)
    folder = tmp_path / "datasets" / "filmtrust"
    assert result.exit_code == 1
    assert cause in result.stderr and str(folder) in result.stderr
    assert not list(folder.iterdir())


def test_fetch_suggests_the_nearest_name(mirror):
    result = run("fetch", "epinion", "--mirror", mirror.url)
    assert result.exit_code == 2
    assert "Did you mean epinions" in result.stderr


def test_synth_writes_a_labelled_set_that_loads_and_is_never_overwritten(tmp_path):
    assert (
        run("synth", "a set", "--shape", "librarything", "--users", 100, "--times", 3).exit_code
        == 0
    )
    figures = stats("a set/config.yaml")
    assert (figures["users"], figures["links"]) == (300, 3 * round(100 * 44_710 / 15_039))
    assert (tmp_path / "a set" / "config.yaml").read_text().startswith("# Synthetic")
    again = run("synth", "a set")
    assert again.exit_code == 2 and "already holds" in again.stderr
    assert stats("a set/config.yaml") == figures


def test_synth_grows_a_configs_data(tmp_path):
    write(tmp_path / "ratings.csv", CSV)
    write(tmp_path / "links.csv", "ann,bob,0.5\nbob,ann,2\nnew,ann,1\n")
    write(tmp_path / "new.txt", "new\n")
    write(tmp_path / "mine.yaml", "data: {dir: .}\n")
    assert (
        run("synth", "big", "--from", "mine.yaml", "data.users=new.txt", "--times", 10).exit_code
        == 0
    )
    figures = stats("big/config.yaml")
    assert [figures[key] for key in ("users", "items", "ratings", "links")] == [40, 4, 50, 30]
    assert (figures["max_degree"], figures["mean_rating"]) == (3.5, 3.2)


@pytest.mark.parametrize(
    "arguments", [["--from", "demo", "--users", 5], ["--shape", "x"], ["seed=1"]]
)
def test_synth_refuses_options_that_it_would_ignore(tmp_path, arguments):
    assert run("synth", "out", *arguments).exit_code == 2
    assert not (tmp_path / "out").exists()

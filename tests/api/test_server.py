import http.client
import re
import subprocess
import sys
from contextlib import closing

from tests.support.parties import PATIENCE, wait_until
from tests.support.runs import command


def test_the_command_refuses_what_is_no_run(tmp_path):
    refused = command("api", tmp_path, "--port", 0)
    assert refused.exit_code == 2 and "not a finished run" in refused.stderr


def test_it_serves_and_erases_with_no_torch_or_mlflow_and_stops_cleanly(plain_run, tmp_path):
    def status(route, body):
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)) as line:
            headers = {"Content-Type": "application/json", "Connection": "close"}
            line.request("POST", route, body, headers)
            return line.getresponse().status

    api = [sys.executable, "-X", "importtime", "-m", "sparsefed", "api", plain_run, "--port", "0"]
    with (log := tmp_path / "log").open("w") as file:
        server = subprocess.Popen(api, stderr=file)
    try:
        port = int(wait_until(lambda: re.search(r"Listening on \S+:(\d+)", log.read_text()))[1])
        assert status("/recommend?secret", b'{"user": "secret", "history": ["i1"]}') == 200
        assert status("/forget", b'{"users": ["secret"]}') == 200
        assert status("/predict", b" " * 30_000_000) == 413  # which this client sends whole
    finally:
        server.terminate()
    assert server.wait(PATIENCE) == 0
    imported = re.findall(r"\| +(\w+)$", log.read_text(), re.MULTILINE)
    assert "fastapi" in imported and not {"torch", "mlflow"} & {*imported}
    assert not re.search(r"secret\b", log.read_text())

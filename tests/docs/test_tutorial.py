"""The tutorial's commands, as it prints them.

The first and the server run in a shell. Later ones run in this process where they can, which saves
importing torch and MLflow for each.
"""

import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from tests.support.runs import command

PAGE = Path(__file__).parents[2] / "docs" / "tutorial.md"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def test_the_tutorial_works_as_typed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sparsefed.compute.memory.cores", lambda: 1)  # start no workers
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    shell = {"cwd": tmp_path, "env": os.environ | {"PATH": path}, "text": True}
    blocks = re.findall(r"```sh\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
    printed = {}
    address, api_port = f"localhost:{free_port()}", free_port()  # the usual ones may be in use
    with ExitStack() as running:
        for line in "".join(blocks).replace("\\\n", "").splitlines():
            if line == "sparsefed ui":  # it would open a browser; test_ui.py covers it
                continue
            line = line.replace("localhost:7462", f"localhost:{api_port}")
            if line.startswith(("sparsefed serve", "sparsefed api")):
                for config in tmp_path.glob("*-party.yaml"):
                    config.write_text(config.read_text().replace("localhost:7461", address))
                line += f" --port {api_port}" * ("api" in line)
                server = subprocess.Popen(
                    f"exec {line}", shell=True, stderr=subprocess.PIPE, **shell
                )
                running.enter_context(server)
                running.callback(server.send_signal, signal.SIGTERM)
                assert any("Listening" in said for said in server.stderr)
                continue
            if printed and re.fullmatch(r"sparsefed [\w ./=-]+", line):
                ran = command(*shlex.split(line)[1:])
                assert ran.exit_code == 0, (line, ran.stderr)
            else:
                ran = subprocess.run(line, shell=True, capture_output=True, timeout=600, **shell)
                assert ran.returncode == 0, (line, ran.stderr)
            warnings = re.findall(r"^warning: (.*)", ran.stderr, re.MULTILINE | re.IGNORECASE)
            explained = "privacy.release is exact"
            if "paper-demo" in line:
                explained += "|still improving|shows the rating party where the links are"
            assert all(re.search(explained, text) for text in warnings), (line, warnings)
            printed[line] = ran.stdout

    def output(part):
        return next(text for line, text in printed.items() if part in line)

    social, alone = (
        float(re.search(r"test RMSE +([\d.]+)", output(f"runs/{name}"))[1])
        for name in ("social", "alone")
    )
    assert social < alone
    assert "(4 spent, 4 left" in output("--out runs/first")
    assert "(4 spent by an earlier run and no new charge, 4 left" in output("--out runs/second")
    assert len(re.findall(r"^u59[12],", output("sparsefed recommend"), re.MULTILINE)) == 6
    assert json.loads(output("curl"))["source"] == "friends"
    assert json.loads(output("about"))["found"]
    assert "erased: 1." in output("forget")
    assert re.search(r"CN=\S+ +4 +4\n", output("ledger"))

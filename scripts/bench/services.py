"""Real `serve` and `api` processes on loopback, for api.py and month.py."""

import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import psutil

PATIENCE = 180
SPARSEFED = [sys.executable, "-m", "sparsefed"]
SOCIAL_YAML = """\
data: {members: members.txt}
peer: {cert: certs/social.pem, key: certs/social.key, ca: certs/ca.pem}
"""
RATING_KEYS = {
    "data.links": None,
    "privacy.release": "private",
    "peer.cert": "certs/rating.pem",
    "peer.key": "certs/rating.key",
    "peer.ca": "certs/ca.pem",
}


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited in vain for {what}")
        time.sleep(0.05)


def command(folder: Path, *arguments: str) -> str:
    done = subprocess.run([*SPARSEFED, *arguments], cwd=folder, stdout=subprocess.PIPE, check=True)
    return done.stdout.decode()


class Service:
    """It takes a free port, which stands for ``{port}`` in its arguments, and keeps it."""

    def __init__(self, folder: Path, log: Path, *arguments: str) -> None:
        self.folder, self._log, self._arguments, self.port = folder, log, arguments, 0

    @property
    def log(self) -> str:
        return self._log.read_text()

    def start(self) -> None:
        arguments = [each.replace("{port}", str(self.port)) for each in self._arguments]
        with self._log.open("a") as file:
            before = self.log.count("Listening on")
            self.process = subprocess.Popen([*SPARSEFED, *arguments], cwd=self.folder, stderr=file)
        self._wait_for("Listening on", before)
        self.port = int(re.findall(r"Listening on \S+:(\d+)", self.log)[-1])

    def reload(self) -> None:
        before = self.log.count("Reloaded.")
        self.process.send_signal(signal.SIGHUP)
        self._wait_for("Reloaded.", before)

    def stop(self, number: int = signal.SIGTERM) -> int:
        self.process.send_signal(number)
        return self.process.wait(PATIENCE)

    def megabytes(self) -> float:
        return psutil.Process(self.process.pid).memory_info().rss / 1e6

    def cpu_seconds(self) -> float:
        """With that of its living children."""
        own = psutil.Process(self.process.pid)
        return sum(sum(each.cpu_times()[:2]) for each in (own, *own.children(recursive=True)))

    def _wait_for(self, words: str, before: int) -> None:
        def has_said_it() -> bool:
            assert self.process.poll() is None, self.log
            return self.log.count(words) > before

        wait_until(has_said_it, repr(words))

    def __enter__(self) -> "Service":
        try:
            self.start()
        except BaseException:
            self.process.kill()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()


def social_party(folder: Path, log: Path, *overrides: str) -> Service:
    return Service(folder, log, "serve", "social.yaml", "peer.address=127.0.0.1:{port}", *overrides)


def shop_api(folder: Path, log: Path, run: str, *overrides: str) -> Service:
    return Service(folder, log, "api", run, *overrides, "--port", "{port}")

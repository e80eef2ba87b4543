"""Real sessions for tests: in a thread, behind `sparsefed serve`, or through a line to cut."""

import contextlib
import json
import logging
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from http.client import HTTPConnection
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
from prometheus_client.parser import text_string_to_metric_families
from scipy import sparse

from sparsefed.config.load import load_config
from sparsefed.data.links import Links
from sparsefed.data.vocabulary import Vocabulary
from sparsefed.party.messages import Hello
from sparsefed.party.rating.session import connect
from sparsefed.party.social.failures import reason_for_peer
from sparsefed.party.social.session import AdmittedPeer, SocialSession
from sparsefed.transport import tls
from sparsefed.transport.certificates import LIFETIME, Authority, write_trial_set
from sparsefed.transport.channel import channel_pair

PATIENCE = 60  # for what takes under a second on an idle machine
USERS = [f"user{number}" for number in range(12)]
RING = [(USERS[at - 1], USERS[at], 1.0) for at in range(len(USERS))]
PRIVATE = {"privacy.release": "private", "privacy.epsilon": 4.0}
REMOTE = {"peer.address": "localhost:1"}  # never dialled: `social_party` answers in its place
MEMBERS = {"data.members": "members.txt"}
NOISELESS = 1000.0  # an epsilon at which the noise is zero, but for a chance of exp(-500)


def config_with(*changes):
    keys = {"compute.workers": 1, "policy.max_members": 64}
    for change in changes:
        keys |= change
    return load_config({}, keys)


def links_of(edges, members=None):
    users = Vocabulary.sorted(members or [user for edge in edges for user in edge[:2]])
    matrix = sparse.lil_matrix((len(users), len(users)))
    for user, friend, weight in edges:
        matrix[users.ids.index(user), users.ids.index(friend)] = weight
    return Links(users, matrix.tocsr(), {}, 0)


def write_links(path, edges=RING):
    path.write_text("user,friend,weight\n" + "".join(f"{a},{b},{w}\n" for a, b, w in edges))
    return path


def vectors(rows=12, factors=3):
    return np.random.default_rng(0).uniform(-0.5, 0.5, (rows, factors))


def ring_laplacian(x):
    x = np.rint(x * 2**15) / 2**15
    return 2 * x - np.roll(x, 1, axis=0) - np.roll(x, -1, axis=0)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def is_gone(process_id):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(process_id).status() == psutil.STATUS_ZOMBIE
    return True


@contextlib.contextmanager
def social_party(links, keys=None, ledger=None, identity="CN=rating"):
    """In this block, dialling reaches a social party in a thread. Yields the channels dialled."""
    social = config_with({"policy.allow_exact": True}, keys or {})
    guest = AdmittedPeer(identity, logging.getLogger("sparsefed.social"), ledger)
    channels, threads = [], []

    def serve(channel):
        try:
            SocialSession(social, links, channel, guest).run(Hello.receive(channel))
        except Exception as error:
            traceback.print_exc()  # shown if the test fails
            channel.abort(reason_for_peer(error))
        channel.close()

    def dial(_):
        ours, theirs = channel_pair()
        ours.transcript = []
        channels.append(ours)
        threads.append(threading.Thread(target=serve, args=(theirs,), daemon=True))
        threads[-1].start()
        return ours

    try:
        with mock.patch("sparsefed.transport.tls.dial", dial):
            yield channels
    finally:
        for channel, thread in zip(channels, threads, strict=True):
            channel.close()
            thread.join(PATIENCE)


@contextlib.contextmanager
def session_with(links, keys=None, ids=USERS, social_keys=None, ledger=None):
    """A rating session whose social party runs in a thread, with a config of its own."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(social_party(links, social_keys, ledger))
        yield stack.enter_context(connect(config_with(REMOTE, keys or {}), ids))


def intermediate(parent, name):
    child = Authority(name)
    child.certificate = parent._sign(parent._start(child._name, child._key, True, LIFETIME))
    return child


def write_pairs(folder, pairs):
    for name, pair in pairs.items():
        for suffix, content in zip(("pem", "key"), pair, strict=True):
            (folder / f"{name}.{suffix}").write_bytes(content)
            (folder / f"{name}.{suffix}").chmod(0o600)


def tls_keys(folder, role):
    return {
        "peer.cert": str(folder / f"{role}.pem"),
        "peer.key": str(folder / f"{role}.key"),
        "peer.ca": str(folder / "ca.pem"),
    }


class Service:
    """`sparsefed serve` on a free loopback port, with the ring as its links."""

    def __init__(self, folder, certs, keys=None, edges=RING):
        self.certs, self.ledger, self._log = certs, folder / "ledger.json", folder / "serve.log"
        (folder / "social.yaml").write_text("compute: {workers: 1, memory_limit: 8GB}\n")
        write_links(folder / "links.csv", edges)
        keys = {"peer.address": "127.0.0.1:0", "policy.max_members": 64} | (keys or {})
        overrides = [f"{key}={value}" for key, value in (keys | tls_keys(certs, "social")).items()]
        command = [sys.executable, "-m", "sparsefed", "serve", "social.yaml", *overrides]
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(command, cwd=folder, stderr=log)
        wait_until(lambda: "Listening" in self.log or self.process.poll() is not None)
        assert self.process.poll() is None, self.log
        self.port = int(re.search(r"Listening on 127.0.0.1:(\d+)", self.log)[1])

    @property
    def log(self):
        return self._log.read_text()

    def config(self, *changes):
        address = {"peer.address": f"localhost:{self.port}"}
        return config_with(address, tls_keys(self.certs, "rating"), *changes)

    def reload(self):
        """What the service logs until the reload is over."""
        start = len(self.log)
        self.process.send_signal(signal.SIGHUP)
        wait_until(lambda: "eloaded" in self.log[start:])
        return self.log[start:]

    @property
    def status_port(self):
        return int(self.log.partition("/metrics on 127.0.0.1:")[2].partition(".")[0])

    def get(self, path):
        connection = HTTPConnection("127.0.0.1", self.status_port, timeout=PATIENCE)
        connection.request("GET", path)
        with connection.getresponse() as reply:
            return reply.status, reply.read().decode()

    def metrics(self):
        return {
            " ".join([each.name.removeprefix("sparsefed_"), *each.labels.values()]): each.value
            for family in text_string_to_metric_families(self.get("/metrics")[1])
            for each in family.samples
        }

    def sessions(self):
        """The ids of the sessions' processes. The newest child is the spare, which has none."""
        born = []
        for child in psutil.Process(self.process.pid).children():
            with contextlib.suppress(psutil.NoSuchProcess):
                born.append((child.create_time(), child.pid))
        return [process_id for _, process_id in sorted(born)[:-1]]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        self.process.wait(PATIENCE)


def scripted_service(folder, keys):
    """A service with a trial set, whose sessions also take the orders of `scripted_session`."""
    write_trial_set(folder)
    shutil.copy(Path(__file__).with_name("scripted_session.py"), folder / "sitecustomize.py")
    return Service(folder, folder, keys)


def scripted_channel(config):
    channel = tls.dial(config.peer)
    Hello(settings={}, users=1, cluster=None).send(channel)
    return channel


def ask(channel, order):
    channel.send(order)
    return json.loads(channel.recv("answer"))


class Line:
    """Relays one loopback connection. Once cut it passes nothing on, and closes nothing."""

    def __init__(self, port):
        self.cut = threading.Event()
        self.relayed = [0, 0]
        self._sockets = [socket.create_server(("127.0.0.1", 0))]
        self.port = self._sockets[0].getsockname()[1]
        threading.Thread(target=self._join, args=(port,), daemon=True).start()

    def _join(self, port):
        near, far = self._sockets[0].accept()[0], socket.create_connection(("127.0.0.1", port))
        self._sockets += [near, far]
        threading.Thread(target=self._pump, args=(far, near, 1), daemon=True).start()
        self._pump(near, far, 0)

    def _pump(self, source, sink, direction):
        with contextlib.suppress(OSError):
            while (data := source.recv(1 << 16)) and not self.cut.is_set():
                self.relayed[direction] += len(data)
                sink.sendall(data)
            if not self.cut.is_set():
                sink.shutdown(socket.SHUT_WR)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for each in self._sockets:
            each.close()

"""The API in this process, with its real background threads."""

import re
from contextlib import closing, contextmanager
from pathlib import Path
from unittest import mock

from fastapi.testclient import TestClient

from sparsefed.api.connections import OpenConnections
from sparsefed.api.routes import application
from sparsefed.jobs.serving import service as services
from sparsefed.jobs.serving import signups
from tests.support.parties import PATIENCE


class Client(TestClient):
    def call(self, route, **body):
        answer = self.post(route, json=body)
        assert answer.status_code == 200, answer.text
        return answer.json()

    def source(self, user, **body):
        return self.call("/recommend", user=user, **body)["source"]

    def items(self, user, **body):
        return self.call("/recommend", user=user, **body)["items"]

    def gauge(self, name):
        return float(re.search(rf"^sparsefed_{name} (.*)", self.get("/metrics").text, re.M)[1])

    def reload(self):
        """As SIGHUP does, but wait until it is over."""
        self.service._reload()

    @property
    def run(self):
        return Path(self.get("/health").json()["run"]).name


@contextmanager
def api(run, token=None, wait=PATIENCE, **options):
    """Its jobs run here too, and not in a worker, so that they reach a social party in a thread."""
    quick = {"POLL_SECONDS": 0.05, "_in_own_process": lambda job, *arguments: job(*arguments)}
    with (
        mock.patch.multiple(services, **quick),
        mock.patch.object(signups, "CHECK_SECONDS", 0.1),
        closing(services.Service(Path(run), services.ServiceOptions(**options))) as service,
        Client(application(service, token, wait, OpenConnections(1)), "http://localhost") as client,
    ):
        client.service = service
        yield client

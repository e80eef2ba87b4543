"""The API in this process, with its real background threads."""

from contextlib import closing, contextmanager
from pathlib import Path
from unittest import mock

from fastapi.testclient import TestClient

from sparsefed.api.connections import OpenConnections
from sparsefed.api.routes import application
from sparsefed.jobs.serving import service as services
from tests.support.parties import PATIENCE


class Client(TestClient):
    def call(self, route, **body):
        answer = self.post(route, json=body)
        assert answer.status_code == 200, answer.text
        return answer.json()

    def source(self, user, **body):
        return self.call("/recommend", user=user, **body)["source"]

    @property
    def run(self):
        return Path(self.get("/health").json()["run"]).name


@contextmanager
def api(run, token=None, wait=PATIENCE):
    """Its jobs run here too, and not in a worker, so that they reach a social party in a thread."""
    quick = {"POLL_SECONDS": 0.05, "_apart": lambda job, *arguments: job(*arguments)}
    with (
        mock.patch.multiple(services, **quick),
        closing(services.Service(Path(run))) as service,
        Client(application(service, token, wait, OpenConnections(1)), "http://localhost") as client,
    ):
        client.service = service
        yield client

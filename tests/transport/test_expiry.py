import time
from datetime import timedelta

import pytest

from sparsefed.config.peer import PeerConfig
from sparsefed.errors import ConfigError
from sparsefed.transport.certificates import Authority
from sparsefed.transport.expiry import Expiry

DAY = 86400


@pytest.fixture
def expiry_in(tmp_path, monkeypatch):
    """Our certificate lasts 400 days and its authority 365. The clock is then moved."""
    authority, now = Authority("Shop CA"), time.time()
    (tmp_path / "ca.pem").write_bytes(authority.certificate)
    (tmp_path / "our.pem").write_bytes(authority.issue("shop", lifetime=timedelta(days=400))[0])

    def moved(days):
        monkeypatch.setattr(time, "time", lambda: now + days * DAY)
        return Expiry(PeerConfig(cert=str(tmp_path / "our.pem"), ca=str(tmp_path / "ca.pem")))

    return moved


def test_a_warning_names_the_certificate_from_30_days_ahead(expiry_in):
    assert expiry_in(334).warnings() == []
    (warning,) = expiry_in(336).warnings()
    assert "CN=Shop CA in peer.ca expires in 29.0 days" in warning
    ours, authority = expiry_in(380).warnings()
    assert "CN=shop in peer.cert expires in 20.0 days" in ours and "expired on" in authority


@pytest.mark.parametrize(
    ("days", "complaint"),
    [(-2, "not valid before"), (366, "every authority"), (401, "peer.cert.*expired on")],
)
def test_certificates_that_no_peer_would_accept_are_refused(expiry_in, days, complaint):
    expiry_in(364).check()
    with pytest.raises(ConfigError, match=complaint):
        expiry_in(days).check()

from datetime import timedelta

import pytest
from cryptography import x509
from typer.testing import CliRunner

from sparsefed.cli.main import app
from sparsefed.transport.certificates import Authority
from tests.support.parties import tls_keys, write_links, write_pairs


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


def test_certs_writes_five_files_with_keys_for_their_owner_alone(tmp_path):
    folder = tmp_path / "new folder"
    assert run("certs", folder, "--host", "social.example.com", "--host", "::1").exit_code == 0
    modes = {path.name: path.stat().st_mode & 0o077 for path in folder.iterdir()}
    assert set(modes) == {"ca.pem", "rating.pem", "rating.key", "social.pem", "social.key"}
    assert modes["rating.key"] == modes["social.key"] == 0
    social = x509.load_pem_x509_certificate((folder / "social.pem").read_bytes())
    names = social.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert [str(name.value) for name in names] == ["social.example.com", "::1"]


def test_certs_never_overwrites_a_key(tmp_path):
    run("certs", tmp_path)
    key = (tmp_path / "social.key").read_bytes()
    again = run("certs", tmp_path)
    assert again.exit_code == 2 and "exists already" in again.stderr
    assert (tmp_path / "social.key").read_bytes() == key


def test_certs_refuses_a_host_with_a_port(tmp_path):
    result = run("certs", tmp_path, "--host", "example.com:7461")
    assert result.exit_code == 2 and "no port" in result.stderr and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ("peer.cert=null", "sparsefed certs"),
        ("peer.cert=old.pem peer.key=old.key", "certificate expired on"),
        ("peer.address=localhost", "not host:port"),
        ("policy.status_address=9100", "policy.status_address is"),
        ("data.links=absent.csv", "absent.csv"),
        ("policy.ledger=links.csv", "corrupt"),
        ("policy.max_members=5", "data.members"),
    ],
)
@pytest.mark.parametrize("name", ["serve", "check"])
def test_serve_and_check_refuse_with_one_message(tmp_path, monkeypatch, name, change, complaint):
    monkeypatch.chdir(tmp_path)
    run("certs", tmp_path)
    write_links(tmp_path / "links.csv")
    keys = [f"{key}={value}" for key, value in tls_keys(tmp_path, "social").items()]
    write_pairs(tmp_path, {"old": Authority().issue("social", lifetime=timedelta(hours=-1))})
    keys += ["data.dir=.", "data.ratings=null", "peer.address=127.0.0.1:0", *change.split()]
    result = run(name, "demo", *keys)
    assert result.exit_code == 2 and complaint in result.stderr
    assert len(result.stderr.splitlines()) == 1

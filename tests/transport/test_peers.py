import ssl

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes

from sparsefed.config.load import dump_config, load_config
from sparsefed.errors import ConfigError, PeerError
from sparsefed.transport.certificates import Authority
from sparsefed.transport.peers import Peers
from tests.support.parties import intermediate

SHOP, OTHER, NAMESAKE = Authority("Shop CA"), Authority("Other CA"), Authority("Shop CA")
BOUND = {"subject": "CN=shop", "issuer": "CN=Shop CA"}


@pytest.fixture
def peers(tmp_path):
    def make(entries, *authorities):
        (tmp_path / "ca.pem").write_bytes(b"".join(each.certificate for each in authorities))
        return Peers(load_config({"policy.peers": entries}).policy.peers, tmp_path / "ca.pem")

    return make


def chain(*authorities):
    pems = [authorities[0].issue("shop")[0], *(each.certificate for each in authorities)]
    return [ssl.PEM_cert_to_DER_cert(pem.decode()) for pem in pems]


def test_an_issuer_is_known_by_its_key_and_not_its_name(peers):
    listed = peers([BOUND], SHOP, OTHER)
    listed.check("CN=shop", chain(SHOP))
    for forged in (chain(OTHER), chain(NAMESAKE, OTHER)):
        with pytest.raises(PeerError, match="another issuer"):
            listed.check("CN=shop", forged)
    with pytest.raises(PeerError, match="does not list"):
        listed.check("CN=bank", chain(SHOP))


def test_a_root_vouches_through_intermediates_at_which_tls_ends_the_chain(peers):
    middle = intermediate(SHOP, "Middle CA")
    issuing, forged = intermediate(middle, "Issuing CA"), intermediate(NAMESAKE, "Forged CA")
    listed = peers([BOUND], issuing, middle, SHOP, forged)
    listed.check("CN=shop", chain(issuing))
    with pytest.raises(PeerError, match="another issuer"):
        listed.check("CN=shop", chain(forged))
    with pytest.raises(PeerError, match="another issuer"):  # it does not hold upward
        peers([BOUND | {"issuer": "CN=Middle CA"}], middle, SHOP).check("CN=shop", chain(SHOP))


def test_a_plain_subject_passes_under_any_authority(peers):
    peers(["CN=shop"], SHOP, OTHER).check("CN=shop", chain(OTHER))
    with pytest.raises(PeerError, match="does not list"):
        peers([], SHOP).check("CN=shop", chain(SHOP))


def test_namesakes_are_told_apart_by_fingerprint(peers):
    with pytest.raises(ConfigError, match=r"names no authorities.*CN=Other CA"):
        peers([BOUND], OTHER)
    with pytest.raises(ConfigError, match="names 2 authorities"):
        peers([BOUND], SHOP, NAMESAKE)
    digest = x509.load_pem_x509_certificate(SHOP.certificate).fingerprint(hashes.SHA256())
    listed = peers([BOUND | {"issuer": digest.hex(":").upper()}], SHOP, NAMESAKE)
    listed.check("CN=shop", chain(SHOP))
    with pytest.raises(PeerError, match="another issuer"):
        listed.check("CN=shop", chain(NAMESAKE))


def test_the_warning_comes_only_where_one_authority_can_pass_for_another(peers):
    assert peers(None, SHOP, OTHER).warning and peers([BOUND, "CN=bank"], SHOP, OTHER).warning
    assert not peers([BOUND], SHOP, OTHER).warning and not peers(None, SHOP, SHOP).warning


def test_entries_are_stored_and_read_back_and_a_wrong_one_is_explained(tmp_path):
    config = load_config({}, ["policy.peers=[CN=bank, {subject: CN=shop, issuer: 'CN=A,O=B'}]"])
    (tmp_path / "c.yaml").write_text(dump_config(config))
    assert (
        load_config(tmp_path / "c.yaml") == config and config.policy.peers[1].issuer == "CN=A,O=B"
    )
    with pytest.raises(ConfigError, match="quotes if it has a comma"):
        load_config({}, ["policy.peers=[{subject: CN=shop, issuer: CN=A,O=B}]"])

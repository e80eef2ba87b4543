import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsefed.errors import ConfigError, PeerError
from sparsefed.party.agreement import SHARED_KEYS, agree, settings_of
from sparsefed.party.messages import Hello, SeriesName
from sparsefed.party.rating.session import connect
from tests.support.parties import PRIVATE, USERS, config_with
from tests.support.plugins import DECLARATION, add_plugin

OPEN = {"policy.allow_exact": True}


def agreed(rating, social=OPEN, clusters=(None, None)):
    private = rating.get("privacy.release") == "private"
    series = SeriesName(id="a" * 32, groups=2) if private else None
    settings = settings_of(config_with()) | rating
    hello = Hello(settings=settings, users=3, cluster=clusters[0], series=series)
    return agree(config_with(social), hello, clusters[1])


@pytest.mark.parametrize("keys", [{"protocol.name": "sen", "limits.weight_bits": 0}, PRIVATE])
def test_keys_left_at_their_defaults_follow_the_rating_party(keys):
    rating = keys | {"model.symmetrize": False}
    assert settings_of(agreed(rating)).items() >= rating.items()


def test_every_mismatch_with_a_key_that_was_set_is_named():
    social = OPEN | {"protocol.name": "prepared", "limits.value_bits": 15}
    with pytest.raises(ConfigError) as refusal:
        agreed({"protocol.name": "sen", "limits.value_bits": 12}, social)
    assert "protocol.name is sen for the rating party and prepared for" in str(refusal.value)
    assert "limits.value_bits is 12 for the rating party and 15 for" in str(refusal.value)


@pytest.mark.parametrize(
    "weaker",
    [
        {"protocol.name": "plain"},
        {"protocol.insecure_test_paillier_bits": 512},
    ],
)
def test_a_weaker_setting_must_be_the_social_partys_own_choice(weaker):
    with pytest.raises(ConfigError, match=next(iter(weaker))):
        agreed(weaker)
    assert settings_of(agreed(weaker, OPEN | weaker)).items() >= weaker.items()


@pytest.mark.parametrize("name", ["ins", "s3rec-ins"])
def test_a_peers_choice_to_show_the_links_warns_or_is_refused_by_policy(name, caplog):
    choice, strict = {"protocol.name": name}, OPEN | {"policy.refuse_shown_links": True}
    with pytest.raises(ConfigError, match="shows who is linked"):
        agreed(choice, strict)
    assert agreed(choice, strict | choice).protocol.name == name
    assert agreed({"protocol.name": "sen"}, strict).protocol.name == "sen" and not caplog.text
    assert agreed(choice).protocol.name == name and "policy.refuse_shown_links" in caplog.text


@pytest.mark.parametrize("shows_links", [False, True])
@pytest.mark.parametrize("encrypts", [False, True])
def test_a_peer_gets_another_packages_protocol_only_if_it_hides_no_less(
    encrypts, shows_links, monkeypatch, tmp_path
):
    facts, choice = f"{encrypts=}, {shows_links=}", {"protocol.name": "mine"}
    add_plugin(monkeypatch, tmp_path, "mine", DECLARATION.format(facts=facts))
    if encrypts and not shows_links:
        assert agreed(choice).protocol.name == "mine"
    else:
        with pytest.raises(ConfigError, match=r"only if its own config says protocol\.name: mine"):
            agreed(choice)
    assert agreed(choice, OPEN | choice).protocol.name == "mine"


@pytest.mark.parametrize("name", ["absent", "mine"])
def test_a_missing_or_broken_protocol_is_refused_and_only_the_log_says_why(
    name, monkeypatch, tmp_path, caplog
):
    add_plugin(monkeypatch, tmp_path, "mine", "raise OSError('/srv/secret')")
    with pytest.raises(ConfigError, match=f"no working protocol `{name}` installed") as refusal:
        agreed({"protocol.name": name})
    cause = "/srv/secret" if name == "mine" else "mine"
    assert cause in caplog.text and cause not in str(refusal.value)


def test_a_protocol_that_the_social_party_rules_out_is_never_imported(monkeypatch, tmp_path):
    add_plugin(monkeypatch, tmp_path, "mine", "import pytest; pytest.fail('imported')")
    with pytest.raises(ConfigError, match="mine for the rating party and sen"):
        agreed({"protocol.name": "mine"}, OPEN | {"protocol.name": "sen"})
    with pytest.raises(PeerError, match="allow_exact"):
        agreed({"protocol.name": "mine"}, {})


@pytest.mark.parametrize("name", ["x\nForged log line", "os:system", ""])
def test_a_peers_protocol_name_must_be_a_plain_word(name, caplog):
    with pytest.raises(ConfigError, match="the name of a protocol") as refusal:
        agreed({"protocol.name": name})
    assert "\n" not in str(refusal.value) and not caplog.text


@pytest.mark.parametrize("name", ["prepared", "ins"])
def test_exact_releases_are_refused_by_default_with_the_reason(name):
    with pytest.raises(PeerError, match=r"recover the friend lists.*policy\.allow_exact"):
        agreed({"protocol.name": name}, {})


def test_a_private_release_neither_follows_nor_minds_the_settings_of_products():
    rating = PRIVATE | {
        "protocol.name": "plain",
        "protocol.layout": "paper",
        "limits.value_bits": 9,
    }
    social = {"protocol.name": "sen"}
    assert settings_of(agreed(rating, social)) == settings_of(config_with(social, PRIVATE))


@pytest.mark.parametrize("epsilon", [None, 1e-9])
def test_a_private_release_needs_an_epsilon(epsilon):
    with pytest.raises(ConfigError, match=r"needs privacy\.epsilon"):
        agreed(PRIVATE | {"privacy.epsilon": epsilon})


def test_no_product_is_made_under_a_private_release():
    with pytest.raises(ConfigError, match="exact release"):
        connect(config_with(PRIVATE), USERS)
    hello = Hello(settings=settings_of(config_with(PRIVATE)), users=3, cluster=None)
    with pytest.raises(PeerError, match="names a series"):
        agree(config_with(), hello, None)


def test_the_parties_never_share_a_cluster():
    assert agreed({}, clusters=("a" * 64, "b" * 64))
    with pytest.raises(ConfigError, match="same Dask scheduler"):
        agreed({}, clusters=("a" * 64, "a" * 64))


def test_a_peer_cannot_set_any_other_key():
    with pytest.raises(PeerError, match="other settings"):
        agreed(OPEN, {})


@given(
    st.sampled_from(SHARED_KEYS),
    st.none() | st.booleans() | st.integers() | st.floats(-1e300, 1e300) | st.text(max_size=9),
)
def test_no_setting_gets_an_exact_release_past_the_policy(key, value):
    with contextlib.suppress(ConfigError, PeerError):
        assert agreed(PRIVATE | {key: value}, {}).privacy.release == "private"

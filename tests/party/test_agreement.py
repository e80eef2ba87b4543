import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsefed.errors import ConfigError, PeerError
from sparsefed.party.agreement import SHARED_KEYS, agree, settings_of
from sparsefed.party.messages import Hello, SeriesName
from sparsefed.party.rating.session import connect
from tests.support.parties import PRIVATE, USERS, config_with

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

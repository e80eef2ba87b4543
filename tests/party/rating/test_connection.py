import pytest

from sparsefed.errors import LimitError
from sparsefed.party.rating.session import connect
from tests.support.parties import REMOTE, RING, USERS, config_with, links_of, social_party


def test_a_longer_list_than_max_peer_members_is_refused_before_any_id_is_sent():
    with social_party(links_of(RING)) as channels:
        connect(config_with(REMOTE, {"privacy.max_peer_members": 12}), USERS[:5]).close()
        with pytest.raises(LimitError, match=r"lists 12 members.*max_peer_members allows 11"):
            connect(config_with(REMOTE, {"privacy.max_peer_members": 11}), USERS[:5])
    allowed, refused = ({kind for _, kind, _ in channel.transcript} for channel in channels)
    assert "blinded" in allowed - refused


def test_all_traffic_before_the_first_product_is_set_up_in_its_own_direction():
    with social_party(links_of(RING)), connect(config_with(REMOTE), USERS) as session:
        cost = session.cost
    assert cost.setup_bytes == cost.total_bytes > cost.setup_sent_bytes == cost.sent_bytes > 0

import contextlib
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsefed.errors import PeerError
from sparsefed.party.agreement import settings_of
from sparsefed.party.messages import Hello, Job, Ready, Refusal, Room, SeriesName, UserCount
from sparsefed.party.series.messages import (
    Answered,
    Lookups,
    RequestHeader,
    SeriesStatus,
    Tags,
    Turn,
)
from tests.support.parties import config_with

JOB = Job(product="sums", factors=2, epochs=1, may_stop_early=False, buffer_bytes=2**30)
SAMPLES = [
    Hello(settings=settings_of(config_with()), users=3, cluster=None),
    UserCount(users=3),
    Refusal(reason="no"),
    Ready(graph_token="0" * 64, weighted=None),
    JOB,
    Turn(requests=1),
    SeriesStatus(
        requests=1,
        last_answered_nonce=None,
        term=None,
        matching_key_name="0" * 32,
        nonce="0" * 64,
        epsilon_left=1.0,
    ),
    Lookups(count=8, new_term=False, version="0" * 64),
    Tags(version="0" * 64, whole=False, removed=0, added=2),
    RequestHeader(rows=1),
    Answered(refused=0, term=None, epsilon_left=None),
    Room(buffer_bytes=2**30),
]
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=3,
)
each_message = pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample.kind)


@each_message
@given(st.data())
def test_a_changed_field_is_refused_or_read_as_sent(sample, data):
    assert sample.decode(sample.model_dump_json().encode()) == sample
    tree = sample.model_dump()
    tree[data.draw(st.sampled_from([*tree, "extra"]))] = data.draw(JSON)
    with contextlib.suppress(PeerError):
        assert sample.decode(json.dumps(tree).encode()).model_dump() == tree


@each_message
@given(st.integers(0, 10**6), st.binary(max_size=20))
def test_a_truncated_or_garbled_message_is_refused(sample, cut, noise):
    whole = sample.model_dump_json().encode()
    for data in (whole[: cut % len(whole)], b"\xff" + noise, b"[" * 5000):
        with pytest.raises(PeerError, match="garbled"):
            sample.decode(data)


@pytest.mark.parametrize("change", [{"factors": 10**6}, {"epochs": 10**9}, {"buffer_bytes": 1}])
def test_a_job_cannot_ask_for_any_size(change):
    with pytest.raises(PeerError, match=f"its {next(iter(change))} is"):
        Job.decode(json.dumps(JOB.model_dump() | change).encode())


@pytest.mark.parametrize(
    "change",
    [{"id": "../" + "a" * 29}, {"id": "a" * 32 + "\n"}, {"groups": 257}],
)
def test_a_series_cannot_name_a_path_or_any_size(change):
    series = SeriesName(id="a" * 32, groups=3).model_dump()
    hello = SAMPLES[0].model_dump()
    assert Hello.decode(json.dumps(hello | {"series": series}).encode()).series.groups == 3
    with pytest.raises(PeerError, match="its series is"):
        Hello.decode(json.dumps(hello | {"series": series | change}).encode())

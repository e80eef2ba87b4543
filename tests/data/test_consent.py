import pytest

from sparsefed.data.consent import read_consent
from sparsefed.data.ratings import load_ratings
from sparsefed.data.split import split_ratings
from sparsefed.errors import DataError
from tests.support.tables import CSV, data_config, write


def with_consent(folder, content, ratings=CSV, **keys):
    write(folder / "ratings.csv", ratings)
    write(folder / "consent.csv", content)
    return data_config(folder, consent="consent.csv", **keys)


def test_consent_is_evened_out_and_comes_with_the_ratings(tmp_path):
    ratings = "user,item,rating\nann@x.example,1,1\nbob@x.example,1,2\n"
    listed = "email,consented_at\nBob@X.example,2024-03-01\nnew@x.example,2024-03-02\n"
    config = with_consent(tmp_path, listed, ratings, user_ids="email")
    assert read_consent(config.data) == {"bob@x.example", "new@x.example"}
    read, without = load_ratings(config), load_ratings(data_config(tmp_path, user_ids="email"))
    assert split_ratings(read, config.split, 0).consent.tolist() == [False, True]
    assert without.consent is None and without.fingerprint == read.fingerprint


@pytest.mark.parametrize("content", ["user\n", "user\nstranger\n"])
def test_a_list_without_any_user_means_nobody(tmp_path, caplog, content):
    assert load_ratings(with_consent(tmp_path, content)).consent.tolist() == [False] * 3
    assert "no user is matched" in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        "",
        b"\x1f\x8b\x08 cut short",
        "user,ok\nann,yes\nbob,no\n",
        "ann,1\nbob,0\n",
        "user,Accepts Marketing\nann,sure\nbob,never\n",
        "user,revoked_at\nann,\nbob,2024-03-01\n",
    ],
)
def test_a_broken_list_or_one_with_answers_is_refused(tmp_path, content):
    with pytest.raises(DataError, match=r"consent\.csv"):
        load_ratings(with_consent(tmp_path, content))

import random
import re

import phonenumbers
import pytest

from sparsefed.config.data import DataConfig
from sparsefed.data import phones
from sparsefed.data.user_ids import IdRule
from tests.support.tables import links_in


def rule(region, **keys):
    return IdRule.of(DataConfig(user_ids="phone", phone_region=region, **keys))


@pytest.mark.parametrize(
    ("region", "written", "right", "is_ambiguous"),
    [
        ("DE", "4915112345678", "+4915112345678", True),  # or a line in Leer, 0491 5112345678
        ("DE", "4915112345678.0", "+4915112345678", True),
        ("DE", "15112345678.0", "+4915112345678", False),
        ("DE", "0491 5112345678", "+494915112345678", False),
        ("DE", "33612345678", "+4933612345678", True),
        (None, "+4915112345678.0", "+4915112345678", False),
        ("GB", "4915112345678", "+4915112345678", False),
        ("GB", "442079460958", "+442079460958", False),
        ("US", "6592345678", "+16592345678", False),  # no number in Singapore
        ("US", "212.555.0100", "+12125550100", False),
        ("FR", "06.12.34.56.00", "+33612345600", False),
        ("IT", "393123456789", "+393123456789", False),
    ],
)
def test_a_number_from_a_spreadsheet_is_read_rightly(
    tmp_path, caplog, region, written, right, is_ambiguous
):
    assert rule(region).even([written, right]) == [right, right]
    content = f"user,friend\n{written},+12125550101\n"
    links = links_in(tmp_path, content, user_ids="phone", phone_region=region)
    assert links == {(right, "+12125550101", 1)}
    assert ("is ambiguous" in caplog.text) == is_ambiguous


def test_a_stored_rule_of_a_release_reads_as_it_did_and_says_so(tmp_path, caplog):
    stored = {"kind": "phone", "region": "DE", "hashed": False}
    old = IdRule.from_dict(stored)
    assert old == rule("DE", mend_phones=False) and old.as_dict() == stored
    assert old.even(["4915112345678", "15112345678.0"]) == ["+494915112345678", "+49151123456780"]
    assert IdRule.from_dict(rule("DE").as_dict()) == rule("DE") != old
    content = "user,friend\n15112345678.0,+12125550101\n"
    links_in(tmp_path, content, user_ids="phone", phone_region="DE", mend_phones=False)
    assert "is ambiguous" in caplog.text and "data.mend_phones" in caplog.text


def test_a_number_that_skips_the_parser_is_one_that_it_would_not_change():
    draw, (right_length, inland_prefix) = (
        random.Random(0),
        map(re.compile, phones.finished_patterns()),
    )
    numbers = [
        f"+{code}{draw.randrange(10**digits):0{digits}}"
        for code in phonenumbers.COUNTRY_CODE_TO_REGION_CODE
        for digits in list(range(4, 14)) * 6
    ]
    finished = [n for n in numbers if right_length.match(n) and not inland_prefix.match(n)]
    assert len(finished) > 2000
    assert [phones.e164(number, "DE") for number in finished] == finished

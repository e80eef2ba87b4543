"""Invented rows in the shapes of real exports. Each is read rightly, warned of, or refused."""

import hashlib
import random
import re

import pytest

from sparsefed.config.load import load_config
from sparsefed.data.ratings import load_ratings
from sparsefed.data.stats import data_stats
from sparsefed.errors import DataError
from tests.support.tables import ORDERS, data_config, rating_set, write

FINDINGS = ("all guests", "no other user has", "like dates", "several products", "counts alike")


def findings(caplog):
    return [finding for finding in FINDINGS if finding in caplog.text]


def read(folder, name="ratings.csv", **keys):
    return load_ratings(data_config(folder, True, ratings=name, **keys))


def advised_query(caplog):
    query = re.search(r"set data\.ratings to: (sql: .*)", caplog.text)[1]
    caplog.clear()
    return query


def export(folder, header, row, count=300):
    """Rows from a template. Its fields are drawn anew for each row, which is number ``n``."""
    draw, lines = random.Random(0), [header] if header else []
    for n in range(count):
        fields = {"n": n, "user": 1000 + draw.randrange(60), "day": 1 + n % 28}
        fields |= dict(zip(("item", "other"), draw.sample(range(100, 125), 2), strict=True))
        lines.append((row(n) if callable(row) else row).format(**fields))
    return write(folder / "ratings.csv", "\n".join(lines) + "\n").parent


def test_the_null_of_a_dump_is_missing_and_the_word_is_warned_of(caplog):
    assert read(ORDERS, "guests.csv").dropped["missing_id"] == 2
    assert findings(caplog) == ["all guests"]
    assert read(ORDERS, advised_query(caplog)).users.ids == ["17", "18"] and not findings(caplog)


@pytest.mark.parametrize("guest", ["0", "guest", "(not set)", "WALK-IN", "99999"])
def test_guests_under_one_id_are_warned_of(tmp_path, caplog, guest):
    export(tmp_path, "Customer ID,SKU", lambda n: (guest if n % 4 else "{user}") + ",S{item}")
    assert guest in read(tmp_path).users and findings(caplog) == ["all guests"]
    assert guest not in read(tmp_path, advised_query(caplog)).users and not findings(caplog)


def test_a_few_rows_of_user_0_are_outsized_only_among_fewer(tmp_path, caplog):
    read(export(tmp_path, "user,item", lambda n: "0,{item}" if n < 6 else "{user},{item}"))
    assert not findings(caplog)
    write(tmp_path / "ratings.csv", (ORDERS / "guests.csv").read_text().replace("NULL", "0"))
    read(tmp_path)
    assert findings(caplog) == ["all guests"]


def test_the_hash_of_empty_text_is_warned_of(tmp_path, caplog):
    hashes = [hashlib.sha256(text).hexdigest().upper() for text in (b"", b"ann", b"bob")]
    write(tmp_path / "ratings.csv", "user,item\n\\N,1\n" + "".join(f"{h},1\n" for h in hashes))
    assert len(read(tmp_path, hashed_ids=True).users) == 3
    assert len(read(tmp_path, advised_query(caplog), hashed_ids=True).users) == 2


def test_the_sample_of_events_is_warned_of(caplog):
    read(ORDERS, "events.csv")
    assert "'event_type') is ignored" in caplog.text
    assert len(read(ORDERS, advised_query(caplog)).triples) == 2 and not findings(caplog)


@pytest.mark.parametrize(
    ("header", "row", "wanted", "other"),
    [
        # RetailRocket, Google Analytics, WooCommerce, and Taobao's, which has no header.
        (
            "timestamp,visitorid,event,itemid",
            "1433221332{n:03},{user},%s,{item}",
            "transaction",
            "view",
        ),
        ("event_name,user_id,item_id", "%s,{user}.77,SKU_{item}", "purchase", "add_to_cart"),
        ("status,customer_id,product_id", "%s,{user},{item}", "wc-completed", "wc-refunded"),
        ("", "{user},{item},%s", "buy", "pv"),
    ],
)
def test_an_ignored_column_of_events_is_warned_of(tmp_path, caplog, header, row, wanted, other):
    export(tmp_path, header, lambda n: row % (other if n % 10 else wanted))
    read(tmp_path)
    assert findings(caplog) == ["counts alike"]
    purchases = read(tmp_path, advised_query(caplog), repeats="sum")
    assert purchases.triples.value.sum() == 30 and not findings(caplog)


def test_events_that_differ_only_far_down_are_warned_of(tmp_path, caplog):
    read(export(tmp_path, "user,item,action", lambda n: "{user},{item}," + "ab"[n > 250]))
    assert findings(caplog) == ["counts alike"]


def test_numbers_of_lines_beside_a_sku_are_refused():
    with pytest.raises(DataError, match=r"'item_id'.*'sku'.*data\.columns"):
        read(ORDERS, "line-ids.csv")
    assert read(ORDERS, "line-ids.csv", columns={"item": "sku"}).items.ids == ["MUG-1", "TEA-1"]


def test_items_that_occur_once_are_warned_of(tmp_path, caplog):
    read(export(tmp_path, "customer_id,item_id,label_text", "{user},{n},Tea {item}"))
    assert findings(caplog) == ["no other user has"]


def test_a_date_is_never_taken_for_the_item_nor_the_header_for_a_row(tmp_path, caplog):
    content = (ORDERS / "date-second.csv").read_text()
    for text in (content, content.replace("Date", "Tag"), content.partition("\n")[2]):
        write(tmp_path / "ratings.csv", text)
        with pytest.raises(DataError, match="it has no item column"):
            read(tmp_path)
        ratings = read(tmp_path, columns={"user": 0, "item": 2})
        assert (len(ratings.users), len(ratings.items), len(ratings.triples)) == (3, 2, 5)
    assert not findings(caplog)


@pytest.mark.parametrize("date", ["2024-03-{day:02}", "12/{day}/2010 8:26", "{day}-Mar-24"])
def test_dates_that_are_named_as_items_are_warned_of(tmp_path, caplog, date):
    read(export(tmp_path, "user,item", "{user}," + date))
    assert findings(caplog) == ["like dates"]


@pytest.mark.parametrize(
    "cell",
    [
        "P{item}, P{other}",
        "{item}|{other}",
        "Tea {item} x 2; Tea {other} x 1",
        "['a{item}', 'a{other}']",
    ],
)
def test_baskets_are_warned_of(tmp_path, caplog, cell):
    read(export(tmp_path, "Customer,Product", f'{{user}},"{cell}"'))
    assert findings(caplog) == ["several products"]


def test_the_sample_of_baskets_is_warned_of(caplog):
    read(ORDERS, "baskets.csv")
    assert findings(caplog) == ["several products"] and "\"Product(s)\", ','" in caplog.text


def test_the_columns_of_line_items_are_offered_and_an_order_is_no_comment(caplog):
    with pytest.raises(DataError, match=r"Lineitem name.*Lineitem sku"):
        read(ORDERS, "line-items.csv", user_ids="email")
    ratings = read(ORDERS, "line-items.csv", user_ids="email", columns={"item": "Lineitem sku"})
    assert (len(ratings.users), len(ratings.items), len(ratings.triples)) == (2, 2, 3)
    assert "#1001" not in caplog.text


def test_online_retail_is_read_with_its_guests_and_returns(tmp_path, caplog):
    rows = """InvoiceNo,StockCode,Description,Quantity,InvoiceDate,UnitPrice,CustomerID,Country
536365,85123A,"HEART, WHITE",6,12/1/2010 8:26,2.55,17850,United Kingdom
536365,71053,LANTERN,6,12/1/2010 8:26,3.39,17850,United Kingdom
536366,71053,LANTERN,2,12/13/2010 9:00,3.39,,United Kingdom
C536379,71053,LANTERN,-6,12/14/2010 9:41,3.39,17850,United Kingdom
"""
    write(tmp_path / "ratings.csv", rows)
    with pytest.raises(DataError, match="It could be column 1 \\('StockCode'"):
        read(tmp_path)
    for name in ("ratings.csv", "sql: FROM 'ratings.csv'"):
        ratings = read(tmp_path, name, columns={"item": "StockCode"})
        assert rating_set(ratings) == {("17850", "85123A", 6)} and len(ratings.disliked) == 1
    assert not findings(caplog)


def test_instacart_needs_a_join_and_gets_it(tmp_path):
    write(tmp_path / "orders.csv", "order_id,user_id,order_dow\n1,10,2\n2,10,3\n3,11,3\n")
    header = "order_id,product_id,add_to_cart_order,reordered\n"
    write(tmp_path / "ratings.csv", header + "1,196,1,0\n2,196,1,1\n3,25,1,0\n")
    with pytest.raises(DataError, match="only the user's column is unknown"):
        read(tmp_path)
    query = "sql: SELECT user_id, product_id FROM 'orders.csv' JOIN 'ratings.csv' USING (order_id)"
    assert rating_set(read(tmp_path, query, repeats="sum")) == {("10", "196", 2), ("11", "25", 1)}


@pytest.mark.parametrize(
    "cell",
    [
        '"Shirt {item}, Red, XL",shirt',
        '"Matrix {item}, The (1999)",film',
        "10-20-{day},part",
        "14494741{day:02},book",
    ],
)
def test_ordinary_products_raise_no_alarm(tmp_path, caplog, cell):
    read(export(tmp_path, "user,item,type", "{user}," + cell))
    assert not findings(caplog)


@pytest.mark.parametrize("name", ["demo", "epinions", "filmtrust", "lastfm"])
def test_the_public_sets_raise_no_alarm(request, caplog, name):
    folder = [] if name == "demo" else [f"data.dir={request.getfixturevalue('shared_data') / name}"]
    assert data_stats(load_config(name, [*folder, "data.links=null"]))["ratings"] > 5000
    assert not findings(caplog)


@pytest.mark.parametrize(
    ("name", "fingerprint"),
    [
        ("guests.csv", "e6fccf364e5c773c41e42ae03bcd1e399f9fbff6cd2401fb7949b1f3c17f4625"),
        ("returns.csv", "da537c40404e8e358838d0ac6e8d642e55565a88c9e56b1fabc19a493e20234d"),
        ("line-ids.csv", "723cb239140f2945b49a66a3eac50cbef3a842831a28be6c9f3c31c93a7c2a10"),
        ("date-second.csv", "05050820bedc8c7862137dd25a39a29af3e4500e13e672cf75398b512fe783f1"),
    ],
)
def test_a_run_of_an_earlier_release_gets_the_rows_that_it_began_with(name, fingerprint):
    config = data_config(ORDERS, True, ratings=name)
    assert load_ratings(config, resumed=fingerprint).fingerprint == fingerprint

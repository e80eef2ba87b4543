import io
import random
from collections import Counter

import pandas as pd
import pytest

from sparsefed.config.load import load_config
from sparsefed.data.batches import LinkBatches, member_batches, sources_fingerprint
from sparsefed.data.links import load_links
from sparsefed.data.reading import formats
from sparsefed.data.reading.text import lines
from sparsefed.data.reading.typed import frames
from sparsefed.errors import DataError
from tests.support.tables import data_config, link_set, write


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(formats, "PIECE_ROWS", 50)
    monkeypatch.setattr(frames, "BATCH_ROWS", 30)
    monkeypatch.setattr(lines, "BLOCK_BYTES", 1000)


def streamed(config):
    """The links and the dropped rows, by the rule that ``LinkBatches`` gives its caller."""
    links = LinkBatches(config)
    rows = [row for batch in links for row in batch.to_pylist()]
    rows.sort(key=lambda row: (row["time"] if links.timed else 0, row["row"]))
    adds, weights = config.data.repeats == "sum", Counter()
    for row in rows:
        pair = row["user"], row["friend"]
        weights[pair] = row["weight"] + (weights[pair] if adds else 0)
    members = {id_ for batch in member_batches(config) for id_ in batch["id"].to_pylist()}
    good = {(*pair, weight) for pair, weight in weights.items() if 0 < weight < float("inf")}
    kept = {link for link in good if set(link[:2]) <= members}
    dropped = links.finish(
        repeated=0 if adds else len(rows) - len(weights),
        negative=sum(weight < 0 for weight in weights.values()),
        zero=sum(weight == 0 for weight in weights.values()),
        infinite=sum(weight == float("inf") for weight in weights.values()),
        non_members=len(good) - len(kept),
        kept=len(kept),
    )
    return kept, members, dropped


def assert_same_as_whole(config, caplog):
    whole = load_links(config)
    warnings = sorted(caplog.messages)
    caplog.clear()
    assert len(whole) > 0
    assert streamed(config) == (link_set(whole), set(whole.users.ids), whole.dropped)
    assert sorted(caplog.messages) == warnings


def messy_links(name):
    draw = random.Random(0)
    rows = [
        (
            draw.choice(["", *[name(draw.randrange(20))] * 30]),
            name(draw.randrange(20)),
            draw.choice(["1", "2.5", "", "0", "-1", "inf", "3"]),
            draw.choice(["", *[f"2024-03-{draw.randrange(1, 29):02}"] * 9]),
        )
        for _ in range(600)
    ]
    return pd.DataFrame(rows, columns=["user", "friend", "weight", "date"])


@pytest.mark.parametrize("form", ["csv", "parquet", "json", "parts"])
@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("{:03}".format, {}),
        (" zoë{} ".format, {"repeats": "sum"}),
        ("Zoë{}@X.example".format, {"user_ids": "email"}),
        ("Ann{}@X.example".format, {"user_ids": "email"}),
        ("020 7946 09{:02}".format, {"user_ids": "phone", "phone_region": "GB"}),
        ("{:064X}".format, {"hashed_ids": True}),
        ("'+{}".format, {}),
    ],
)
def test_the_stream_gives_what_the_whole_file_gives(tmp_path, caplog, form, name, keys):
    frame, path = messy_links(name), tmp_path / "links"
    if form == "parts":
        write(path / "0.csv", frame[:0].to_csv(index=False))
        write(path / "1.csv", frame[:333].to_csv(index=False))
        frame[333:].to_csv(path / "2.csv", index=False)
    elif form == "json":
        frame.to_json(path, orient="records", lines=True)
    else:
        getattr(frame, f"to_{form}")(path, index=False)
    write(tmp_path / "m.csv", "user\n" + "".join(f"{name(n % 17)}\n" for n in range(200)))
    config = data_config(tmp_path, links="links", members="m.csv", **keys)
    if form == "parts":
        assert streamed(config)[0] == link_set(load_links(config))
    else:
        assert_same_as_whole(config, caplog)


def test_no_batch_grows_with_the_file_and_a_late_fault_names_its_line(tmp_path):
    rows = "".join(f"{n},{n + 1},1\n" for n in range(1000))
    write(tmp_path / "links.csv", f"user,friend,weight\n{rows}1,2,heavy\n{rows}")
    sizes = []
    with pytest.raises(DataError, match=r"links\.csv, line 1002: the weight 'heavy'"):
        for batch in LinkBatches(data_config(tmp_path)):
            sizes.append(len(batch))
    assert sizes == [50] * 20


def test_what_the_first_rows_settle_holds_for_the_rest(tmp_path, caplog):
    rows = [f'{n},"{n + 1},{n + 2}"\n' if n < 40 else f"{n},{n + 1}\n" for n in range(300)]
    write(tmp_path / "links.csv", "user,friends\n" + "".join(rows))
    write(tmp_path / "m.csv", "".join(f"{n}\n" for n in range(290)))
    assert_same_as_whole(data_config(tmp_path, members="m.csv"), caplog)


def test_unreadable_times_leave_the_last_row_to_count(tmp_path, caplog):
    frame = messy_links(str)
    frame.loc[400, "date"] = "soon"
    frame.to_csv(tmp_path / "links.csv", index=False)
    write(tmp_path / "m.csv", "".join(f"{n}\n" for n in range(20)))
    assert_same_as_whole(data_config(tmp_path, members="m.csv"), caplog)
    assert "line 402: the time 'soon' is not a date" in caplog.text


def test_a_code_page_that_shows_late_is_refused_and_not_mixed(tmp_path):
    content = io.BytesIO()
    content.writelines([("é,a\n" * 200).encode(), "Жанна,a\n".encode("cp1251")])
    write(tmp_path / "links.csv", b"user,friend\n" + content.getvalue())
    with pytest.raises(DataError, match="line 202: the user id is not UTF-8"):
        list(LinkBatches(data_config(tmp_path, encoding="cp1251")))


def test_the_demo_streams_too():
    config = load_config("demo")
    assert sum(map(len, LinkBatches(config))) == len(load_links(config))


def test_the_fingerprint_follows_the_content_and_the_keys_of_reading(tmp_path):
    def of(folder="a", links="1,2\n", members="1\n2\n", **keys):
        write(tmp_path / folder / "links.csv", links)
        write(tmp_path / folder / "m.csv", members)
        return sources_fingerprint(data_config(tmp_path / folder, members="m.csv", **keys).data)

    assert of() == of("moved") == of(max_shrink=1)
    changed = [of(), of(links="1,3\n"), of(members="1\n3\n"), of(user_ids="email")]
    assert len(set(changed)) == 4

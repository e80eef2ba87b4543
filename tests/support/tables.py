"""Small tables for the tests of reading, and their content as plain tuples."""

import io
import tarfile
import zipfile
from pathlib import Path

from sparsefed.config.load import load_config
from sparsefed.data.links import load_links
from sparsefed.data.ratings import load_ratings

SAMPLES = Path(__file__).parents[1] / "data" / "samples" / "files"
ORDERS = SAMPLES.with_name("orders")
RATINGS = {
    ("ann", "101", 4.5),
    ("bob", "101", 3.0),
    ("ann", "0102", 2.0),
    ("zoë", "103", 1.5),
    ("bob", "104", 5.0),
}
BODY = "ann,101,4.5\nbob,101,3\nann,0102,2\nzoë,103,1.5\nbob,104,5\n"
CSV = "user,item,rating\n" + BODY


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def data_config(folder, implicit=False, **data):
    feedback = "implicit" if implicit else "explicit"
    return load_config({"data": {"dir": folder, **data}, "model": {"feedback": feedback}})


def rating_set(ratings, triples=None):
    triples = ratings.triples if triples is None else triples
    rows = zip(triples.user, triples.item, triples.value, strict=True)
    return {(ratings.users.ids[u], ratings.items.ids[i], float(v)) for u, i, v in rows}


def link_set(links):
    cells, ids = links.matrix.tocoo(), links.users.ids
    return {(ids[u], ids[f], w) for u, f, w in zip(cells.row, cells.col, cells.data, strict=True)}


def ratings_in(folder, content, **data):
    write(folder / "ratings.csv", content)
    return rating_set(load_ratings(data_config(folder, **data)))


def links_in(folder, content, **data):
    write(folder / "links.csv", content)
    return link_set(load_links(data_config(folder, **data)))


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(members, compression=""):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=f"w:{compression}") as archive:
        for name, content in members.items():
            content = content.encode() if isinstance(content, str) else content
            info = tarfile.TarInfo(name)
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return buffer.getvalue()


def sample(name):
    return (SAMPLES / name).read_bytes()


def saved_otherwise(content):
    """A small text table as it is, and with other separators, encodings and line ends."""
    text = content.decode()
    own = "," if "," in text else " "
    parted = [text.replace(own, other).encode() for other in (",", ";", "\t", "|", " ")]
    windows = text.replace("\n", "\r\n")
    return [*parted, windows.encode("utf-16"), windows.encode("utf-8-sig")]

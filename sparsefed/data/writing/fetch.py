"""Downloading a public set. The files stay packed, since they are read as they are."""

import difflib
import hashlib
import http.client
import logging
import tempfile
import urllib.request
from pathlib import Path

from sparsefed import __version__, progress
from sparsefed.data import limits
from sparsefed.data.reading.roles import LINKS, RATINGS, Kind
from sparsefed.data.reading.streams import open_source
from sparsefed.data.reading.text.lines import read_blocks
from sparsefed.data.sets.catalog import PUBLIC_SETS, PublicFile, PublicSet
from sparsefed.data.sets.locate import MissingFileError, locate
from sparsefed.errors import ConfigError, DataError, SparsefedError
from sparsefed.files import atomic_write

log = logging.getLogger(__name__)

TIMEOUT_SECONDS = 30  # of silence, not of the whole download
_CHUNK_BYTES = 2**20
_ARCHIVE_STARTS = (b"\x1f\x8b", b"BZh", b"PK\x03\x04")


def public_set(name: str) -> PublicSet:
    if name not in PUBLIC_SETS:
        near = difflib.get_close_matches(name.lower(), PUBLIC_SETS, n=1)
        raise ConfigError(
            f"There is no public set {name!r}.{f' Did you mean {near[0]}?' if near else ''} "
            f"The sets are: {', '.join(PUBLIC_SETS)}."
        )
    return PUBLIC_SETS[name]


def fetch(name: str, folder: Path, mirror: str | None = None) -> None:
    """Download what ``folder`` lacks, from the first address that has the published content.

    ``mirror`` takes the place of all the known addresses, and has the file names of any one.
    """
    public = public_set(name)
    if mirror is not None and not mirror.startswith(("http://", "https://")):
        raise ConfigError("--mirror must be an address that starts with http:// or https://.")
    for file, kind in zip(public.files, (RATINGS, LINKS), strict=True):
        try:
            _check(folder, file, kind)
        except MissingFileError:
            _fetch_file(public, file, folder, mirror)
        except DataError as error:
            log.warning(
                "%s already has %s, which was left as it is, but %s. For the published data, move "
                "it away and fetch again.",
                *(folder, file.names[0], str(error).rstrip(".")),
            )


def _fetch_file(public: PublicSet, file: PublicFile, folder: Path, mirror: str | None) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # A download gets its place only once it is checked, so a bad one is never trained on.
        staging = tempfile.TemporaryDirectory(prefix=".download-", dir=folder)
    except OSError as error:
        raise DataError(f"Cannot write to the folder {folder}: {error.strerror}.") from None
    failures = []
    with staging:
        for url, download in zip(file.urls, file.downloads, strict=True):
            path = Path(staging.name, download)
            try:
                _download(f"{mirror.rstrip('/')}/{download}" if mirror else url, path)
                for held, kind in zip(public.files, (RATINGS, LINKS), strict=True):
                    if url in held.urls:
                        _check(path.parent, held, kind)
                path.replace(folder / download)
                return
            except (OSError, ValueError, http.client.HTTPException) as error:
                path.unlink(missing_ok=True)
                cause = str(getattr(error, "reason", None) or error).rstrip(".")
                failures.append(f"\n  {download if mirror else url}: {cause}")
    urls = dict.fromkeys(held.urls[0] for held in public.files)
    raise SparsefedError(
        f"Could not download {file.names[0]}:{''.join(failures)}\n"
        f"Get {' and '.join(urls)} by hand, or a copy from elsewhere, and put it, packed or "
        f"unpacked, in {folder.resolve()}."
    )


def _check(folder: Path, file: PublicFile, kind: Kind) -> None:
    """Find the file as training will, and compare what it unpacks to with the published data."""
    source = locate(folder / file.names[0])[0]
    if file.sha256:
        digest = hashlib.sha256()
        with open_source(source, kind) as opened:
            for _, block in read_blocks(opened):
                digest.update(block)
        if digest.hexdigest() != file.sha256:
            raise DataError(f"the SHA-256 sum of {file.names[0]} is not the published one")


def _download(url: str, path: Path) -> None:
    request = urllib.request.Request(url, headers={"User-Agent": f"sparsefed/{__version__}"})
    with (
        urllib.request.urlopen(request, timeout=TIMEOUT_SECONDS) as reply,
        atomic_write(path) as file,
    ):
        size, expected = 0, reply.length
        with progress.bar(f"Downloading {path.name}", expected) as advance:
            while chunk := reply.read(_CHUNK_BYTES):
                if not size and not chunk.startswith(_ARCHIVE_STARTS):
                    raise DataError("the server sent something else, probably a web page")
                size += file.write(chunk)
                if max(size, expected or 0) > limits.MAX_FILE_BYTES:
                    raise DataError(f"it is past {limits.size_text(limits.MAX_FILE_BYTES)}")
                advance(len(chunk))
    if not size or expected not in (None, size):
        raise DataError(f"the connection ended after {size:,} bytes")

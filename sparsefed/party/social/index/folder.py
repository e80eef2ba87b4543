"""The index's folder: opening its newest generation, and replacing that by another.

A generation is a folder whose files never change. ``manifest.json`` names the newest, and is
replaced in one step. So a build that fails or is killed leaves the last generation as it was.
"""

import logging
import secrets
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from pydantic import ValidationError

from sparsefed.files import LOCK_FILE, atomic_write, locked
from sparsefed.party.social.index.generation import Generation
from sparsefed.party.social.index.layout import FORMAT, IndexUnreadableError, Manifest
from sparsefed.party.social.index.matching_key import KEY_FILE, MatchingKey, read_keys, write_keys

log = logging.getLogger(__name__)

MANIFEST = "manifest.json"


class MemberIndex:
    """The index that belongs to the series' records in ``series_home``, and lies beside them."""

    def __init__(self, series_home: Path) -> None:
        self.series_home = series_home
        self.folder = series_home.with_suffix(".index")
        self.key_path = series_home / KEY_FILE

    def newest(self) -> AbstractContextManager[Generation]:
        """The newest generation, for one turn. It stays whole if a build replaces it meanwhile."""
        return self.open()

    def open(self, links: bool = True) -> Generation:
        """Open the newest generation. Without ``links``, its friend lists may be missing."""
        manifest = self._read_manifest()
        while True:
            try:
                key = self._key_named(manifest.origin.key_name)
                return Generation(self.folder / manifest.folder, manifest, key, links)
            except IndexUnreadableError:
                tried, manifest = manifest, self._read_manifest()
                if manifest == tried:  # otherwise a build has just replaced it
                    raise

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Hold the index against other builds. Before and after, only its newest files stay."""
        self.folder.mkdir(0o700, parents=True, exist_ok=True)
        with locked(self.folder, wait=True, required=True):
            self._remove_all_but_newest()
            try:
                yield
            finally:
                self._remove_all_but_newest()

    def new_folder(self) -> Path:
        """An empty folder, which goes when ``changing`` ends unless it was published."""
        folder = self.folder / secrets.token_hex(8)
        folder.mkdir(0o700)
        return folder

    def publish(self, manifest: Manifest, key: MatchingKey) -> None:
        """Make a finished generation the newest, and its key the only one."""
        others = [other for other in read_keys(self.key_path) if other != key]
        write_keys(self.key_path, [*others, key])
        with atomic_write(self.folder / MANIFEST, 0o600) as file:
            file.write(manifest.model_dump_json().encode())
        write_keys(self.key_path, [key])

    def withdraw(self) -> None:
        """Leave no generation to serve. Call it within ``changing``, which removes the files."""
        (self.folder / MANIFEST).unlink(missing_ok=True)

    def delete(self) -> None:
        """Delete every generation. The key stays, so a new build gives the same tags."""
        if self.folder.exists():
            with self.changing():
                self.withdraw()

    def _read_manifest(self) -> Manifest:
        path = self.folder / MANIFEST
        try:
            manifest = Manifest.model_validate_json(path.read_bytes())
        except OSError as error:
            raise IndexUnreadableError(path, str(error.strerror)) from error
        except ValidationError:
            raise IndexUnreadableError(path, "it is damaged") from None
        if manifest.format != FORMAT:
            raise IndexUnreadableError(path, "another version of sparsefed wrote it")
        return manifest

    def _key_named(self, name: str) -> MatchingKey:
        try:
            keys = read_keys(self.key_path)
        except OSError as error:
            raise IndexUnreadableError(self.key_path, str(error.strerror)) from None
        for key in keys:
            if key.name == name:
                return key
        raise IndexUnreadableError(self.key_path, "the key of its tags is not there")

    def _remove_all_but_newest(self) -> None:
        kept = {MANIFEST, LOCK_FILE}
        with suppress(FileNotFoundError, ValidationError):
            kept.add(Manifest.model_validate_json((self.folder / MANIFEST).read_bytes()).folder)
        for path in self.folder.iterdir():
            if path.name in kept:
                continue
            try:
                if path.is_dir():
                    shutil.rmtree(path)
                else:
                    path.unlink()
            except OSError as error:  # as on NFS, while a session has a file open
                log.warning(
                    "%s is outdated, and could not be deleted (%s). It may hold erased people. "
                    "`sparsefed index` tries again.",
                    *(path, error.strerror),
                )

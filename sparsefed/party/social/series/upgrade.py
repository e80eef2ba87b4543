"""Taking over a series' record of format 1, which is record.json and a file of replies."""

import hashlib
import json
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from sparsefed.data.user_ids import IdRule
from sparsefed.errors import DataError
from sparsefed.files import atomic_write
from sparsefed.party.series.request import ASKED, VOTED
from sparsefed.party.social.series.record import RECORD, SeriesRecord

OLD_RECORD = "record.json"
_TAKEN_OVER = b'{"format": 2}'  # what is left of it, which the release that wrote it refuses


class _Roles(BaseModel):
    asked: list[str]
    voted: list[str]


class OldRecord(BaseModel):
    """The roles of a batch that was cut short are left out, since it released nothing."""

    model_config = ConfigDict(strict=True)
    format: int = Field(ge=1, le=1)
    peer: str
    epsilon: float
    batches: int = Field(ge=0)
    roles: _Roles
    keys: str | None  # digests of the latest batch's keys, and of its replies
    replies: str | None
    seal: str
    sealed_at: int


def old_record(folder: Path) -> OldRecord | None:
    path = folder / OLD_RECORD
    if not path.exists() or (text := path.read_bytes()) == _TAKEN_OVER:
        return None
    try:
        return OldRecord.model_validate(json.loads(text))
    except (ValidationError, ValueError, RecursionError):
        raise DataError(f"{path} is corrupt. Its series cannot go on.") from None


def in_memory(folder: Path, listed: bool, rule: IdRule) -> SeriesRecord | None:
    """The folder's old record in today's format, with its old seal. None if it has none."""
    if (old := old_record(folder)) is None:
        return None
    rule = replace(rule, mends_phones=False)  # its roles were taken under the older rule
    record = SeriesRecord.new(old.peer, old.epsilon, listed, rule)
    record.take_seal(folder, (old.seal, old.sealed_at))
    # It does not say whether its members were listed, so a role may show that a user had a link.
    for ids, bit in ((old.roles.asked, ASKED), (old.roles.voted, VOTED)):
        record.add_roles(record.hashes(rule.digests(ids)), [bit] * len(ids), secret=True)
    path = folder / f"replies-{old.batches - 1}"
    replies = path.read_bytes() if path.exists() else b""
    if old.keys and hashlib.sha256(replies).hexdigest() == old.replies:
        record.keep_replies(old.keys, [], [(None, replies)])
    record.requests = old.batches
    return record


def upgrade(folder: Path, listed: bool, rule: IdRule) -> None:
    """Replace an old record by today's. One whose seal is broken stays unsealed."""
    if (old := old_record(folder)) is None or not (record := in_memory(folder, listed, rule)):
        return
    with closing(record):
        if sealed := record.is_sealed:
            record.seal_in(folder)
        if sealed or not (folder / RECORD).exists():  # else a backup was laid over a newer record
            record.save_as(folder / RECORD)
    with atomic_write(folder / OLD_RECORD, 0o600) as file:
        file.write(_TAKEN_OVER)
    for path in [folder / old.seal, *folder.glob("replies-*"), *folder.glob(".*.partial")]:
        path.unlink(missing_ok=True)

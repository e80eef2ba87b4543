"""Taking over a series' record of format 1, which is record.json and a file of replies."""

import hashlib
import json
from contextlib import closing
from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from sparsefed.data.user_ids import IdRule
from sparsefed.errors import DataError
from sparsefed.files import atomic_write
from sparsefed.party.series.request import ASKED, VOTED
from sparsefed.party.social.series.record import RECORD, SeriesRecord, is_sealed

OLD_RECORD = "record.json"
_TAKEN_OVER = json.dumps({"format": SeriesRecord.FORMAT}).encode()  # older releases refuse this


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


def upgrade(folder: Path, listed: bool, rule: IdRule) -> None:
    """Turn an old record into today's. One whose seal is broken stays unsealed."""
    if (old := old_record(folder)) is None:
        return
    sealed = is_sealed(folder, (old.seal, old.sealed_at))
    if sealed or not (folder / RECORD).exists():  # else a backup was laid over a newer record
        with closing(SeriesRecord.new(old.peer, old.epsilon, listed, rule)) as record:
            _fill(record, old, folder, rule)
            if sealed:
                record.seal_in(folder)
            record.save_as(folder / RECORD)
    with atomic_write(folder / OLD_RECORD, 0o600) as file:
        file.write(_TAKEN_OVER)
    for path in [folder / old.seal, *folder.glob("replies-*"), *folder.glob(".*.partial")]:
        path.unlink(missing_ok=True)


def _fill(record: SeriesRecord, old: OldRecord, folder: Path, rule: IdRule) -> None:
    # It does not say whether its members were listed, so a role may show that a user had a link.
    for ids, deed in ((old.roles.asked, ASKED), (old.roles.voted, VOTED)):
        record.add_deeds(record.hashes(rule.digests(ids)), [deed] * len(ids), quiet=True)
    path = folder / f"replies-{old.batches - 1}"
    replies = path.read_bytes() if path.exists() else b""
    if old.keys and hashlib.sha256(replies).hexdigest() == old.replies:
        record.keep_replies(old.keys, [], [(None, replies)])
    record.set(requests=old.batches)

"""The folder of one training: who may write to it, and what it records."""

import itertools
import logging
import os
import shlex
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path

from sparsefed.config.load import dump_config, load_config
from sparsefed.config.redaction import public_config
from sparsefed.config.schema import Config
from sparsefed.errors import InputError
from sparsefed.files import atomic_write, locked, remove_partial_writes
from sparsefed.model.modes.older import SUMS_FILE
from sparsefed.model.welcomed import DECODER
from sparsefed.party.rating.series import folder as series_folder
from sparsefed.party.rating.series.snapshot import TALLIES_FILE
from sparsefed.runs.formats import damaged, parse_json, write_json

log = logging.getLogger(__name__)

RUNS = Path("runs")
RECORD = "run.json"
CONFIG = "config.yaml"
CHECKPOINT = "checkpoint.npz"
MODEL = "model"
CURVES = "curves.png"
RESULT = "result.json"
JOURNAL = "tracking.jsonl"
RECEIPT = "tracking-sent.json"
# What would be a loss to overwrite.
_WORK = (CHECKPOINT, SUMS_FILE, TALLIES_FILE, MODEL, RESULT)
_OURS = (CONFIG, CURVES, JOURNAL, RECEIPT, DECODER, series_folder.FOLDER, *_WORK)


@dataclass
class Record:
    """What a run was started on, and what it has cost over all its attempts."""

    ratings_fingerprint: str
    graph_token: str | None = None
    cost: dict[str, float] = field(default_factory=dict)
    working_folder: str | None = None
    """Where the config's relative paths start, as seen from the run's folder."""
    consenting_users: int | None = None
    """How many of the users were in ``data.consent``. None if that key was not set."""
    consent_digest: str | None = None
    """Says which users they were. None if it was all of them."""


class RunFolder:
    def __init__(self, path: Path, resumed: bool) -> None:
        self.path = path
        self.resumed = resumed
        """Whether it holds an earlier attempt, which this one must agree with."""

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    @property
    def has_work(self) -> bool:
        return any((self / name).exists() for name in _WORK) or series_folder.has_tallies(self.path)

    @property
    def resume_options(self) -> str:
        return shlex.join(["--out", str(self.path), "--resume"])

    def read_record(self) -> Record:
        path = self / RECORD
        stored = parse_json(path.read_bytes(), path, "ratings_fingerprint", "graph_token", "cost")
        cost = stored["cost"]
        if not isinstance(cost, dict) or not all(isinstance(v, int | float) for v in cost.values()):
            raise damaged(path)
        known = {each.name for each in fields(Record)}  # older records lack the later ones
        record = Record(**{name: value for name, value in stored.items() if name in known})
        if not isinstance(record.consenting_users, int | None):
            raise damaged(path)
        return record

    def write_record(self, record: Record) -> None:
        here = os.path.relpath(Path.cwd(), self.path.resolve())
        write_json(self / RECORD, asdict(record) | {"working_folder": here})

    def read_config(self) -> Config:
        return load_config(self / CONFIG)

    def write_config(self, config: Config) -> None:
        with atomic_write(self / CONFIG) as file:
            file.write(dump_config(public_config(config)).encode())


@contextmanager
def open_run_folder(out: str | os.PathLike[str] | None, resume: bool) -> Iterator[RunFolder]:
    """Hold a folder for one training."""
    with _holding(_newest() if out is None and resume else out, "train") as path:
        folder = _claim(path, resume)
        try:
            yield folder
        except InputError:
            if not (folder.resumed or folder.has_work or (folder / JOURNAL).exists()):
                for name in (CONFIG, RECORD):  # a run that was refused at its start is no run
                    (folder / name).unlink(missing_ok=True)
                shutil.rmtree(folder / series_folder.FOLDER, ignore_errors=True)
            raise


@contextmanager
def open_report_folder(out: Path | None, job: str, report: str) -> Iterator[Path]:
    """Hold a folder for a job that cannot be resumed, and that writes the file ``report``."""
    with _holding(out, job) as path:
        if (path / report).exists():
            raise InputError(f"{path / report} exists. Delete it, or choose another --out.")
        yield path


@contextmanager
def _holding(out: str | os.PathLike[str] | None, job: str) -> Iterator[Path]:
    """Make and lock a job's folder. One that was made here and stays empty is removed again."""
    path = _new_folder(job) if out is None else Path(out).expanduser()
    made = out is None or _make(path)
    try:
        with locked(path):
            yield path
    finally:
        if made:
            with suppress(OSError):
                path.rmdir()


def _claim(path: Path, resume: bool) -> RunFolder:
    """Make ``path`` ready for a new or a resumed run, unless that would overwrite anything."""
    is_run = (path / RECORD).exists()
    folder = RunFolder(path, resumed=resume and is_run and (path / CONFIG).exists())
    if is_run:
        folder.read_record()  # refuses someone else's file of that name, and a newer format
    elif taken := [name for name in _OURS if (path / name).exists()]:
        raise InputError(
            f"{path} is not a run's folder, and training would overwrite its {taken[0]}. "
            "Choose another --out."
        )
    if not folder.resumed:
        _refuse_overwriting(folder, resume)
        if resume:
            log.warning("%s holds no run to resume, so this one starts from the beginning.", path)
        for name in (CONFIG, JOURNAL, RECEIPT):  # of an attempt that ended before any work
            (path / name).unlink(missing_ok=True)
        shutil.rmtree(path / series_folder.FOLDER, ignore_errors=True)
    remove_partial_writes(path)
    remove_partial_writes(path / MODEL)
    return folder


def _refuse_overwriting(folder: RunFolder, resume: bool) -> None:
    if not folder.has_work:
        return
    if resume:
        raise InputError(f"{folder / CONFIG} is missing. Restore it, or choose another --out.")
    if (folder / RESULT).exists():
        raise InputError(
            f"{folder.path} already holds a finished run. Choose another --out, delete the "
            "folder, or add --resume with a larger train.epochs to train it further."
        )
    raise InputError(
        f"{folder.path} already holds an unfinished run. Add --resume to go on with it, choose "
        "another --out, or delete the folder."
    )


def _make(path: Path) -> bool:
    if path.is_dir():
        return False
    try:
        path.mkdir(parents=True)
    except OSError as error:
        if path.is_dir():  # another run was quicker, and the lock will settle it
            return False
        raise InputError(
            f"Cannot make the folder {path}: {error.strerror}. Choose another --out."
        ) from None
    return True


def _new_folder(job: str) -> Path:
    stamp = time.strftime(f"{job}-%Y%m%d-%H%M%S")
    names = itertools.chain([stamp], (f"{stamp}-{number}" for number in itertools.count(2)))
    return next(RUNS / name for name in names if _make(RUNS / name))


def _newest() -> Path:
    records = list(RUNS.glob(f"*/{RECORD}"))
    if not records:
        raise InputError(f"There is no run to resume in {RUNS}/. Name its folder with --out.")
    return max(records, key=lambda record: record.stat().st_mtime_ns).parent

"""What must not change between two attempts at one run."""

import hashlib
import json
import logging

from sparsefed.config.load import flatten, load_config
from sparsefed.config.model import CHOSEN_KEYS, FORM_KEYS, LATER_SWITCHES
from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.errors import ConfigError, DataError
from sparsefed.runs.folder import CHECKPOINT, Record, RunFolder

log = logging.getLogger(__name__)

# Sections that have no bearing on the model.
FREE_SECTIONS = ("peer", "policy", "compute", "tracking", "compare", "tune")
FREE_KEYS = (
    "train.epochs",
    "privacy.term_days",
    "privacy.max_peer_members",
    "data.max_shrink",
    # These only refuse values, and an error may have asked for them to be raised.
    "limits.max_value",
    "limits.max_degree",
    "protocol.max_queries",
    # These say where the data is and how to read it. What was read is compared instead.
    *(f"data.{key}" for key in ("dir", "ratings", "links", "validation", "test", "users")),
    *(f"data.{key}" for key in ("members", "segments", "columns", "link_columns", "encoding")),
    *(f"data.{key}" for key in ("rating_format", "link_format", "database", "consent")),
)


def settings_to_resume(folder: RunFolder, config: Config) -> Config:
    """``config``, with the run's own values for keys that are newer than it or that it chose."""
    stored = folder.read_config()
    before, now = flatten(stored), flatten(config)
    newer = [key for key in before if not stored.gives(key) and not _is_free(key)]
    for key in newer:
        if now[key] != before[key]:
            log.info("This run is older than %s, which stays %s.", key, json.dumps(before[key]))
    # A run stores what it chose before its first epoch. The oldest ones had nothing to choose.
    has_chosen = "train.refresh" in newer or (folder / CHECKPOINT).exists()
    left_out = [key for key in CHOSEN_KEYS if not config.gives(key)]
    switches = [key for key in LATER_SWITCHES if not config.gives(key)]
    # Runs from before the blend never chose their form.
    form = [key for key in left_out if key in FORM_KEYS and "model.blend" in newer]
    config = load_config(config, {key: before[key] for key in (*newer, *switches, *form)})
    as_it_was = load_config(config, {key: before[key] for key in left_out})
    if changed := changes(stored, as_it_was):
        raise ConfigError(_refusal(folder, changed, "settings"))
    return as_it_was if has_chosen else config


def changes(stored: Config, config: Config) -> str:
    """The differences that would make another model, in words. Empty if there are none."""
    before = flatten(stored)
    return "; ".join(
        f"{key} was {json.dumps(before[key])} and is now {json.dumps(value)}"
        for key, value in flatten(config).items()
        if value != before[key] and not _is_free(key)
    )


def check_ratings(folder: RunFolder, record: Record, fingerprint: str, config: Config) -> None:
    if record.ratings_fingerprint != fingerprint:
        keys = "ratings", "validation", "test", "users"
        files = [(key, getattr(config.data, key)) for key in keys]
        names = " or ".join(f"data.{key} ({name})" for key, name in files if name)
        cause = f"the ratings data has changed since it began, in {names or 'the DataFrame'}"
        raise DataError(_refusal(folder, cause, "data"))


def note_consent(record: Record, dataset: Dataset) -> bool:
    """Put today's consenting users into the record. Return whether they differ from its own."""
    consent, before = dataset.consent, record.consent_digest
    record.consenting_users = None if consent is None else int(consent.sum())
    record.consent_digest = None
    if consent is not None and not consent.all():
        record.consent_digest = hashlib.sha256(consent.tobytes()).hexdigest()
    return record.consent_digest != before


def consent_refusal(folder: RunFolder) -> DataError:
    """The error for a run whose vectors already rest on the friends of other users than today's."""
    return DataError(
        f"Cannot resume {folder.path}: the users in data.consent have changed since it began, and "
        "its epochs so far used the friends of the earlier ones. Start again with another --out."
    )


def check_links(folder: RunFolder, record: Record, token: str | None) -> None:
    if None not in (record.graph_token, token) and record.graph_token != token:
        cause = (
            "the social party's data (data.links or data.members) has changed since it began, "
            "or this is another social party"
        )
        raise DataError(_refusal(folder, cause, "links"))


def check_epochs(folder: RunFolder, config: Config, done: int) -> None:
    if config.train.epochs < done:
        raise ConfigError(
            f"Cannot resume {folder.path}: train.epochs is {config.train.epochs}, and {done} have "
            f"already run. Set it to {done} or more."
        )


def _is_free(key: str) -> bool:
    return key in FREE_KEYS or key.split(".")[0] in FREE_SECTIONS


def _refusal(folder: RunFolder, cause: str, what: str) -> str:
    afresh = "with another --out" if folder.has_work else "without --resume"
    return f"Cannot resume {folder.path}: {cause}. Use the earlier {what}, or start again {afresh}."

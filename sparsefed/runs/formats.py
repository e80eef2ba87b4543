"""Writing and reading a run's JSON files, each of which states its format's version."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sparsefed.errors import DataError
from sparsefed.files import atomic_write

FORMAT = 1


def to_json(content: Mapping[str, Any]) -> str:
    """Return the content as strict JSON, with its format version."""
    # JSON has no NaN, the value of a metric over no cases, and no infinity. Both become null.
    finite = json.loads(json.dumps({"format": FORMAT, **content}), parse_constant=lambda _: None)
    return json.dumps(finite, indent=2) + "\n"


def write_json(path: Path, content: Mapping[str, Any]) -> Path:
    with atomic_write(path) as file:
        file.write(to_json(content).encode())
    return path


def parse_json(text: bytes | str, path: Path, *keys: str) -> dict[str, Any]:
    """Return an object from ``path`` that has a known format version and all of ``keys``."""
    try:
        content = json.loads(text)
    except ValueError:
        raise damaged(path) from None
    if not isinstance(content, dict) or not isinstance(content.get("format"), int):
        raise damaged(path)
    if content["format"] > FORMAT:
        raise DataError(
            f"{path} has format {content['format']}, and this version of sparsefed reads up to "
            f"{FORMAT}. Upgrade sparsefed."
        )
    if not all(key in content for key in keys):
        raise damaged(path)
    return content


def damaged(path: Path) -> DataError:
    return DataError(
        f"{path} is damaged, or sparsefed did not write it. Restore it from a copy, "
        "or train into another folder."
    )

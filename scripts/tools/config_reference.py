"""Writes docs/config.md from the schema. Run it after changing a key: a test checks the page."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel, ByteSize
from pydantic.fields import FieldInfo

from sparsefed.config.model import CHOSEN_KEYS
from sparsefed.config.retired import RETIRED_KEYS
from sparsefed.config.schema import Config
from sparsefed.config.shipped import shipped_configs

PAGE = Path(__file__).resolve().parents[2] / "docs" / "config.md"
NAMES = {
    bool: "`true` or `false`",
    int: "integer",
    float: "number",
    str: "text",
    ByteSize: "size",
    dict: "mapping",
    list: "list",
    tuple: "list",
}
BOUNDS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<", "multiple_of": "a multiple of"}
INTRODUCTION = """\
# Config reference

<!-- Written by scripts/tools/config_reference.py from sparsefed/config/. -->

A config is a YAML file, or the name of a shipped one: {shipped}.
[configs/](../configs) has those and three commented examples. Every key has a default, and an
unknown key is an error. A default of "chosen" comes
[from your data](models.md#settings-that-you-leave-out).

On the command line, `KEY=VALUE` overrides a key, with the value read as YAML:

```sh
sparsefed train demo model.factors=10 train.patience=null 'data.scale=[1, 5]'
```

Relative paths start at the working folder, not at the config file. A file may state its version
with `format: 1`.
"""


def page() -> str:
    shipped = ", ".join(f"`{name}`" for name in shipped_configs())
    lines = [INTRODUCTION.format(shipped=shipped)]
    top, retired = {}, {}
    for name, field in Config.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            keys = {f"{name}.{key}": inner for key, inner in field.annotation.model_fields.items()}
            retired |= {key: keys.pop(key) for key in RETIRED_KEYS if key in keys}
            lines += table(f"`{name}`", keys)
        else:
            top[name] = field
    return "\n".join([*lines, *table("Top level", top), *table("Retired keys", retired)])


def table(title: str, fields: dict[str, FieldInfo]) -> Iterator[str]:
    yield f"## {title}\n\n| Key | Default | Takes | Meaning |\n|---|---|---|---|"
    for name, field in fields.items():
        if not field.description:
            sys.exit(f"{name} has no docstring.")
        meaning = " ".join(field.description.split()).replace("|", "\\|")
        shown = "chosen" if name in CHOSEN_KEYS else f"`{default(field)}`"
        yield f"| `{name}` | {shown} | {takes(field)} | {meaning} |"
    yield ""


def default(field: FieldInfo) -> str:
    value = field.get_default(call_default_factory=True)
    return value if isinstance(value, str) else json.dumps(value)


def takes(field: FieldInfo) -> str:
    bounds = [
        f"{sign} {getattr(rule, name):,}"
        for rule in field.metadata
        for name, sign in BOUNDS.items()
        if getattr(rule, name, None) is not None
    ]
    kinds = list(describe(field.annotation))
    kinds[0] = f"{kinds[0]} {', '.join(bounds)}".strip()
    return ", ".join(kinds[:-1]) + " or " * (len(kinds) > 1) + kinds[-1]


def describe(annotation: Any) -> Iterator[str]:
    origin = get_origin(annotation)
    if origin in (Union, UnionType):
        for option in get_args(annotation):
            yield from describe(option)
    elif origin is Annotated:
        yield from describe(get_args(annotation)[0])
    elif origin is Literal:
        yield from (f"`{option}`" for option in get_args(annotation))
    else:
        yield "`null`" if annotation is NoneType else NAMES[origin or annotation]


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

"""From a file, a shipped name or a mapping, plus overrides, to a validated config."""

import difflib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel, ValidationError

from sparsefed.config import key_text, yaml_text
from sparsefed.config.schema import Config
from sparsefed.config.section import leaf_types
from sparsefed.config.shipped import SHIPPED, shipped_configs
from sparsefed.config.yaml_text import LinedMapping, Scalar
from sparsefed.errors import ConfigError

FORMAT = 1
# A config with every key and a comment on each is under 10 kB.
MAX_CONFIG_BYTES = 256 * 1024


@dataclass(frozen=True)
class _Setting:
    key: str
    value: Any
    origin: str  # where the user gave it, for messages


def _walk(section: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, field in section.model_fields.items():
        yield prefix + name, field.annotation
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from _walk(field.annotation, f"{prefix}{name}.")


_ANNOTATIONS = dict(_walk(Config))
_SECTIONS = {key.rpartition(".")[0] for key in _ANNOTATIONS}


def load_config(
    source: str | Path | Mapping[str, Any] | Config,
    overrides: Sequence[str] | Mapping[str, Any] = (),
) -> Config:
    """Load a config from a path, a shipped name such as ``"demo"``, a mapping or a config.

    ``overrides`` are ``"model.factors=10"`` strings, with the value read as YAML, or a mapping
    from dotted keys to values. Anything wrong raises ``ConfigError``.
    """
    if isinstance(source, Config) and not overrides:
        return source
    name, tree = _read_source(source)
    settings = list(_flatten(tree, "", name))
    _refuse_repeats(settings)
    if isinstance(overrides, Mapping):
        settings += _flatten(overrides, "", "overrides")
    else:
        for override in [overrides] if isinstance(overrides, str) else overrides:
            settings += _parse_override(override)
    try:
        return Config.model_validate(_nest(settings)).named(_name_of(source))
    except ValidationError as error:
        raise ConfigError(_explain(error, settings, name)) from None


def dump_config(config: Config) -> str:
    """YAML with every key, which ``load_config`` reads back to an equal config."""
    tree = {"format": FORMAT, **config.model_dump(mode="json")}
    return yaml.dump(tree, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def flatten(config: Config) -> dict[str, Any]:
    """Return the config's values by their dotted keys."""
    flat = {}
    for name, section in config.model_dump(mode="json").items():
        if isinstance(section, dict):
            flat.update({f"{name}.{key}": value for key, value in section.items()})
        else:
            flat[name] = section
    return flat


class _Dumper(yaml.SafeDumper):
    """Quotes any text that would be read back as something else, such as ``1e3``."""

    def represent_text(self, text: str) -> yaml.ScalarNode:
        plain = Scalar(text, quoted=False).value == text and text.isprintable()
        return self.represent_scalar("tag:yaml.org,2002:str", text, None if plain else '"')


_Dumper.add_representer(str, _Dumper.represent_text)


def _name_of(source: str | Path | Mapping[str, Any] | Config) -> str | None:
    if isinstance(source, Config):
        return source.name
    return None if isinstance(source, Mapping) else Path(source).stem


def _read_source(source: Any) -> tuple[str, Mapping[str, Any]]:
    if isinstance(source, Config):
        return "config", source.model_dump(exclude_unset=True)
    if isinstance(source, Mapping):
        return "config", _without_format(source, "config")
    if not isinstance(source, str | os.PathLike):
        raise ConfigError(
            f"A config is a path, a shipped name or a mapping, not a {type(source).__name__}."
        )
    name = os.fspath(source)
    _refuse_key_text(name, "The config's name")
    tree = yaml_text.parse(yaml_text.decode(_read_file(name), name), name)
    if tree is None:
        raise ConfigError(f"{name} is empty. It needs at least a data section.")
    if not isinstance(tree, Mapping):
        raise ConfigError(f"{name} is not a config: it must be YAML with lines like 'key: value'.")
    return name, _without_format(tree, name)


def _read_file(name: str) -> bytes:
    path = Path(os.path.expanduser(name))
    if name in shipped_configs() and not path.is_file():
        path = SHIPPED / f"{name}.yaml"
    try:
        with path.open("rb") as file:
            content = file.read(MAX_CONFIG_BYTES + 1)
    except FileNotFoundError:
        near = difflib.get_close_matches(name.lower(), shipped_configs(), n=1)
        raise ConfigError(
            f"There is no config file {name}.{f' Did you mean {near[0]}?' if near else ''} "
            f"Give the path of a YAML file, or one of: {', '.join(shipped_configs())}."
        ) from None
    except OSError as error:
        raise ConfigError(f"Cannot read the config {name}: {error.strerror}.") from None
    if len(content) > MAX_CONFIG_BYTES:
        raise ConfigError(
            f"{name} is larger than {MAX_CONFIG_BYTES // 1024} KiB, the limit for a config. "
            "If it is a data file, name it in a config under data.ratings or data.links."
        )
    return content


def _without_format(tree: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    version = _plain(tree.get("format", FORMAT))
    if type(version) is not int or version < 1:
        raise ConfigError(f"{name}: format must be {FORMAT}, or be left out.")
    if version > FORMAT:
        raise ConfigError(
            f"{name} has format {version}, and this sparsefed reads up to {FORMAT}. "
            "Install a newer sparsefed."
        )
    rest = LinedMapping()
    rest.update({key: value for key, value in tree.items() if key != "format"})
    rest.lines = getattr(tree, "lines", {})
    return rest


def _parse_override(override: str) -> Iterator[_Setting]:
    key, equals, text = (part.strip() for part in override.partition("="))
    _refuse_key_text(override, f"command line: {key if key in _ANNOTATIONS else 'an override'}")
    if not equals or not key:
        raise ConfigError(f"{override!r} is not KEY=VALUE. Write it like model.factors=10.")
    value: Any
    if _takes_text(key) and not text.startswith(("'", '"')):
        value = Scalar(text, quoted=False)  # a path or an address need not be valid YAML
    else:
        value = yaml_text.parse(text, f"The value of {key}")
    return _settings(key, value, "command line")


def _flatten(tree: Mapping[str, Any], prefix: str, name: str) -> Iterator[_Setting]:
    lines = getattr(tree, "lines", {}) if name != "command line" else {}
    for key, value in tree.items():
        yield from _settings(f"{prefix}{key}", value, name, lines.get(key))


def _settings(key: str, value: Any, name: str, line: int | None = None) -> Iterator[_Setting]:
    origin = f"{name}, line {line}" if line else name
    _refuse_key_text(key, f"{origin}: a key's name")
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_unset=True)
    if key and key in _SECTIONS:
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{key}.", name)
        elif _plain(value) is not None:
            example = next(known for known in _ANNOTATIONS if known.startswith(f"{key}."))
            raise ConfigError(f"{origin}: {key} is a section. Set a key in it, such as {example}.")
    elif key in _ANNOTATIONS or _takes_entries(key.rpartition(".")[0]):
        typed_text = isinstance(value, Scalar) and _takes_text(key) and value.value is not None
        yield _Setting(key, value.text if typed_text else _plain(value), origin)
    else:
        raise ConfigError(f"{origin}: unknown key {key}. {_suggest(key)}")


def _refuse_key_text(text: str, where: str) -> None:
    """Refuse a pasted private key where an error would quote it. Sections check the values."""
    if key_text.is_in(text):
        raise ConfigError(f"{where} {key_text.REFUSAL}.")


def _takes_text(key: str) -> bool:
    annotation = _ANNOTATIONS.get(key)
    container = any(kind in str(annotation) for kind in ("dict[", "list[", "tuple["))
    return not container and leaf_types(annotation) - {type(None)} == {str}


def _takes_entries(key: str) -> bool:
    return "dict[" in str(_ANNOTATIONS.get(key))


def _plain(value: Any) -> Any:
    if isinstance(value, Scalar):
        return value.value
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value  # NumPy's numbers


def _suggest(key: str) -> str:
    section, _, word = key.lower().replace("-", "_").rpartition(".")
    siblings = {k.rpartition(".")[2]: k for k in _ANNOTATIONS if k.rpartition(".")[0] == section}
    near = [siblings[name] for name in difflib.get_close_matches(word, siblings, n=1, cutoff=0.7)]
    elsewhere = [known for known in _ANNOTATIONS if known.rpartition(".")[2] == word]
    anywhere = [] if siblings else difflib.get_close_matches(key.lower(), _ANNOTATIONS, n=1)
    if guesses := [k for k in elsewhere if k in near] or elsewhere or near or anywhere:
        return f"Did you mean {' or '.join(guesses)}?"
    if not siblings:
        return f"The sections are: {', '.join(sorted(_SECTIONS - {''}))}."
    nearest = difflib.get_close_matches(word, siblings, n=1, cutoff=0)[0]
    return f"The nearest is {siblings[nearest]}; the keys here are: {', '.join(siblings)}."


def _refuse_repeats(settings: list[_Setting]) -> None:
    """Refuse a key that is given both dotted and nested."""
    seen: set[str] = set()
    for setting in settings:
        if setting.key in seen:
            raise ConfigError(f"{setting.origin}: {setting.key} is given twice. Keep one.")
        seen.add(setting.key)


def _nest(settings: list[_Setting]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for setting in settings:
        *parents, leaf = setting.key.split(".")
        branch = tree
        for parent in parents:
            if not isinstance(branch.get(parent), dict):
                branch[parent] = {}
            branch = branch[parent]
        branch[leaf] = setting.value
    return tree


def _explain(error: ValidationError, settings: list[_Setting], name: str) -> str:
    problem = error.errors()[0]
    path = [str(part) for part in problem["loc"]]
    while path and ".".join(path) not in _ANNOTATIONS:
        path.pop()
    key = ".".join(path)
    given = [s for s in settings if f"{s.key}.".startswith(f"{key}.")]
    origin = given[-1].origin if given else name
    value = problem["input"]
    if problem["type"] == "value_error":
        cause = problem["msg"].removeprefix("Value error, ").rstrip(".")
        return f"{origin}: {cause if key in _SECTIONS else f'{key} {cause}'}."
    if problem["type"] in ("missing", "too_long", "tuple_type", "list_type"):
        return f"{origin}: {key} should be a list in brackets ({problem['msg'].lower()})."
    cause = problem["msg"].split(", unable to")[0].split(", got a")[0]
    cause = cause.partition(" ")[2] if " should " in cause else f"is wrong: {cause}"
    if value is None or value == "":
        return f"{origin}: {key} is empty, but {cause}. Give a value, or leave the key out."
    shown = f"a {type(value).__name__}" if isinstance(value, dict | list) else repr(value)[:60]
    return f"{origin}: {key} {cause}, not {shown}."

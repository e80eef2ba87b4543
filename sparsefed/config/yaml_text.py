"""YAML as people write it: any Unicode encoding, ``1e-3`` as a number, no key given twice."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any

import yaml

from sparsefed.config import key_text
from sparsefed.errors import ConfigError

# A config has about a hundred values. The cap stops aliases that multiply one another.
MAX_VALUES = 10_000

_INTEGER = re.compile(r"[-+]?[0-9][0-9_]{0,99}(?<!_)")
_FLOAT = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True)
class Scalar:
    """A value as it was typed. Whether ``007`` is text or a number depends on its key."""

    text: str
    quoted: bool

    @property
    def value(self) -> Any:
        word = self.text.lower()
        if self.quoted:
            return self.text
        if word in (*_WORDS, "", "~", "null"):
            return _WORDS.get(word)
        if _INTEGER.fullmatch(word):
            return int(word.replace("_", ""))
        return float(word) if _FLOAT.fullmatch(word) else self.text


class LinedMapping(dict[str, Any]):
    """A mapping that knows the line of each key."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: dict[str, int] = {}


def unicode_encoding(head: bytes) -> str | None:
    """The UTF-16 or UTF-32 codec that a file's first bytes call for, if any."""
    # UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, ASCII characters show as zero bytes at fixed places.
    zeros = [head[start::4].count(0) > len(head) / 8 for start in range(4)]
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get((zeros[0], zeros[1], zeros[2], zeros[3]))


def decode(content: bytes, name: str) -> str:
    """The text of a config file."""
    try:
        text = content.decode(unicode_encoding(content) or "utf-8").removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ConfigError(
            f"{name}, line {line}: the encoding is not UTF-8. Save the file as UTF-8."
        ) from None
    # Text copied from a chat or a web page brings code fences and no-break spaces.
    text = re.sub(r"(?m)^```\w*[ \t]*(?=\r?$)", "", text)
    text = re.sub(r"(?m)^[\w. \xa0]*(:[ \xa0]*)?", lambda key: key[0].replace("\xa0", " "), text)
    return re.sub(r"(?m)[ \t]+(?=\r?$)", "", text)


def parse(text: str, name: str) -> Any:
    """Nested ``LinedMapping``, list and ``Scalar``; ``None`` for an empty document."""
    try:
        node = yaml.compose(text, Loader=yaml.SafeLoader)
        return None if node is None else _build(node, name, count())
    except (yaml.YAMLError, RecursionError, ConfigError) as error:
        # A pasted key is seldom valid YAML, and the parser's complaint can quote a part of it.
        for number, line in enumerate(text.splitlines(), 1):
            if key_text.is_in(line):
                raise ConfigError(f"{name}, line {number} {key_text.REFUSAL}.") from None
        raise ConfigError(_complaint(error, name)) from None


def _complaint(error: Exception, name: str) -> str:
    """The message for a parser's error. It quotes no line, since a URI may hold a password."""
    if isinstance(error, yaml.MarkedYAMLError):
        place = f"{name}, line {error.problem_mark.line + 1 if error.problem_mark else 1}"
        if "'\\t'" in str(error.problem):
            return f"{place}: YAML allows no tab here. Indent with spaces."
        return f"{place}: not valid YAML ({error.problem}). Check indents, colons and quotes."
    if isinstance(error, yaml.YAMLError):
        return f"{name} holds control characters. Give a YAML text file."
    is_deep = isinstance(error, RecursionError)
    return f"{name} is nested too deeply to be a config." if is_deep else str(error)


def _build(node: yaml.Node, name: str, counter: Iterator[int]) -> Any:
    if next(counter) >= MAX_VALUES:
        raise ConfigError(f"{name} has more than {MAX_VALUES:,} values, the limit.")
    if not re.fullmatch(r"tag:yaml\.org,2002:\w+", node.tag):
        line = node.start_mark.line + 1
        raise ConfigError(f"{name}, line {line}: YAML tags are not read. Remove it.")
    if isinstance(node, yaml.ScalarNode):
        return Scalar(node.value, quoted=node.style is not None)
    if isinstance(node, yaml.SequenceNode):
        return [_build(child, name, counter) for child in node.value]
    mapping = LinedMapping()
    for key_node, value_node in node.value:
        key, line = key_node.value, key_node.start_mark.line + 1
        if not isinstance(key_node, yaml.ScalarNode):
            raise ConfigError(f"{name}, line {line}: a key must be a plain word.")
        if key in mapping:
            raise ConfigError(
                f"{name}, line {line}: {key} is given twice, first on line "
                f"{mapping.lines[key]}. Keep one, or merge the two."
            )
        mapping[key], mapping.lines[key] = _build(value_node, name, counter), line
    return mapping

"""Reads the list of protocols that `bench --protocols` is given."""

from dataclasses import dataclass
from typing import get_args

from sparsefed.config.protocol import ProtocolConfig
from sparsefed.config.schema import Config
from sparsefed.errors import ConfigError
from sparsefed.protocols import registry

OPTION = "--protocols"
# The keys whose values may follow a name, as in sen/paper/pir, and the value of each that `all`
# measures beside the default.
VARIANT_KEYS = {"layout": "paper", "retrieval": "pir"}


@dataclass(frozen=True)
class Entry:
    """A protocol as the user names it: NAME[/LAYOUT][/RETRIEVAL][:EPOCHS]."""

    label: str
    name: str
    layout: str
    retrieval: str
    epochs: int

    @classmethod
    def parse(cls, text: str, config: Config, epochs: int | None) -> "Entry":
        """Read one entry. What it leaves out comes from ``config``, ``epochs`` or the protocol."""
        label, colon, count = text.strip().partition(":")
        name, *words = label.split("/")
        protocol = registry.get(name, OPTION)
        key_of = {
            value: key
            for key in VARIANT_KEYS.keys() & protocol.keys
            for value in get_args(ProtocolConfig.model_fields[key].annotation)
        }
        chosen = {key_of[word]: word for word in words if word in key_of}
        has_bad_count = colon and not (count.isdecimal() and int(count) > 0)
        if len(chosen) < len(words) or has_bad_count:
            takes = ", ".join(sorted(key_of)) or "no layout or retrieval"
            raise ConfigError(
                f"{OPTION}: cannot read {text!r}. Write NAME[/LAYOUT][/RETRIEVAL][:EPOCHS], "
                f"such as ins/paper or sen/pir:2. `{name}` takes {takes}."
            )
        settings = config.protocol.model_copy(update=chosen)
        # The paper's layout is too slow for a long run.
        is_slow = settings.layout == "paper" and "layout" in protocol.keys
        usual = 1 if is_slow else protocol.bench_products
        products = int(count) if colon else epochs or usual
        return cls(label, name, settings.layout, settings.retrieval, products)


def parse_list(text: str, config: Config, epochs: int | None) -> list[Entry]:
    """Read entries with commas between them, or `all`."""
    labels = _all_labels() if text == "all" else text.split(",")
    return [Entry.parse(label, config, epochs) for label in labels]


def _all_labels() -> list[str]:
    """Every installed protocol, then their variants, then the baselines."""
    protocols = {name: registry.get(name, OPTION) for name in registry.names()}
    baselines = [name for name, protocol in protocols.items() if protocol.is_baseline]
    others = [name for name in protocols if name not in baselines]
    variants = [
        f"{name}/{value}"
        for name, protocol in protocols.items()
        for key, value in VARIANT_KEYS.items()
        if key in protocol.keys
    ]
    return others + variants + baselines

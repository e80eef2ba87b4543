"""Keys that have lost their purpose. They are still accepted, so that older configs load."""

import logging

from sparsefed.config.schema import Config

log = logging.getLogger(__name__)

RETIRED_KEYS = ("model.release_factors", "privacy.delta", "privacy.unit", "policy.delta_budget")


def say_retired(config: Config, *sections: str) -> None:
    """Warn of each retired key that the user gave in these sections."""
    for key in RETIRED_KEYS:
        section, name = key.split(".")
        if section in sections and _is_chosen(config, key):
            meaning = str(type(getattr(config, section)).model_fields[name].description)
            log.warning("%s h%s", key, meaning.removeprefix("H").replace("`", ""))


def _is_chosen(config: Config, key: str) -> bool:
    """Whether the user gave this key. A stored config names every key, the defaults too."""
    section, name = getattr(config, key.split(".")[0]), key.split(".")[1]
    is_default = getattr(section, name) == type(section).model_fields[name].default
    return name in section.model_fields_set and not (is_stored(config) and is_default)


def is_stored(config: Config) -> bool:
    """Whether a run wrote this config, as its naming of keys that no user combines shows."""
    return config.privacy.model_fields_set >= {"release", "epsilon", "delta", "unit", "reuse"}

"""The errors that sparsefed raises on purpose. Their messages never hold a secret."""


class SparsefedError(Exception):
    """Base of every error below. The command line prints the message and exits with 1."""


class InputError(SparsefedError, ValueError):
    """The user can mend this by changing an input. The command line exits with 2."""


class ConfigError(InputError):
    """A config file, key or value is wrong, or the two parties' settings disagree."""


class DataError(InputError):
    """A data file, saved model or checkpoint is missing, broken or ambiguous."""


class LimitError(InputError):
    """A value is past a public limit, and was refused before it could wrap."""


class PeerError(SparsefedError):
    """The other party is absent, has refused or stopped, or sent something invalid."""


class SecretCheckError(PeerError):
    """The other party's message failed a check that involves this party's secrets.

    It is told only that we have stopped, because it could learn from which check failed.
    """


class TrainingError(SparsefedError):
    """Training cannot go on, for instance because it diverges."""

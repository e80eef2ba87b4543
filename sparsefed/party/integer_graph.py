"""What every Graph does around a product: choose the rows, encode, and decode."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsefed.config.schema import Config
from sparsefed.data.consent import read_consent
from sparsefed.data.user_ids import IdRule
from sparsefed.errors import ConfigError, DataError
from sparsefed.party.encoding import Encoding, Product
from sparsefed.party.graph import Shares


class IntegerProduct(NamedTuple):
    """One product over the common users: its signed value, and the shares that add up to it."""

    value: np.ndarray
    shares: tuple[np.ndarray, np.ndarray]
    """The rating party's, and the social party's."""
    modulus: int


def encoding_for(config: Config, product: Product) -> Encoding:
    return Encoding(config.limits, config.model.symmetrize, product)


def require_exact(config: Config) -> None:
    """Refuse products with the links under a config that promises to keep the links private."""
    if config.privacy.release != "exact":
        raise ConfigError(
            "privacy.release: SecureSocialTerm and all products with the links are an exact "
            "release. Set it to `exact`, or train with SoRecTrainer, which also takes `private`."
        )


def consenting_rows(config: Config, user_ids: Sequence[str]) -> np.ndarray:
    """The rows of the users who may be matched: those in ``data.consent``, or all without it."""
    consenting = read_consent(config.data)
    if consenting is None:
        return np.arange(len(user_ids))
    evened = IdRule.of(config.data).even(user_ids)
    rows = np.flatnonzero([id_ in consenting for id_ in evened])
    if not rows.size:
        raise DataError(
            "None of the users is in data.consent, so there is nobody to match. Check that list, "
            "or train without the social party by model.kind=mf."
        )
    return rows


class IntegerProducts(ABC):
    """A Graph in real numbers, on top of exact integer products over the rows ``_rows``."""

    def __init__(self, config: Config, users: int) -> None:
        require_exact(config)
        self._config = config
        self._users = users
        self._rows = np.empty(0, np.int64)

    @property
    def linked(self) -> np.ndarray:
        linked = np.zeros(self._users, bool)
        linked[self._rows] = True
        return linked

    def laplacian_product(self, x: np.ndarray) -> np.ndarray:
        return self._real_product("laplacian", x)

    def friend_sums(self, x: np.ndarray, product: Product = "sums") -> np.ndarray:
        return self._real_product(product, x)

    def laplacian_shares(self, x: np.ndarray) -> Shares:
        """The parties' shares of ``laplacian_product(x)``, in place of their sum."""
        encoding = encoding_for(self._config, "laplacian")
        found = self._multiply("laplacian", self._encode(encoding, x))
        rating, social = (self._for_all_users(part.astype(np.int64)) for part in found.shares)
        return Shares(rating, social, found.modulus, 1 / encoding.result_scale)

    @abstractmethod
    def _multiply(self, product: Product, x: np.ndarray) -> IntegerProduct: ...

    def _real_product(self, product: Product, x: np.ndarray) -> np.ndarray:
        encoding = encoding_for(self._config, product)
        found = self._multiply(product, self._encode(encoding, x))
        return self._for_all_users(encoding.decode(found.value))

    def _encode(self, encoding: Encoding, x: np.ndarray) -> np.ndarray:
        x = np.asarray(x)
        if x.ndim != 2 or x.shape[0] != self._users or x.shape[1] == 0:
            raise ValueError(f"x needs a row for each of {self._users} users, not shape {x.shape}")
        return encoding.encode(x.take(self._rows, axis=0))

    def _for_all_users(self, common: np.ndarray) -> np.ndarray:
        full = np.zeros((self._users, common.shape[1]), common.dtype)
        full[self._rows] = common
        return full

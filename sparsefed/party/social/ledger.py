"""The social party's durable record of the privacy budget that each rating party has spent."""

import fcntl
import glob
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field

from sparsefed.config.peer import PolicyConfig
from sparsefed.errors import DataError, PeerError
from sparsefed.files import atomic_write

FORMAT = 2  # format 1 had no series, and reads as it is
# Applies where the policy names no budget and refuses exact releases. With no limit at all, a peer
# could average the noise away. This allows two series at epsilon 4.
DEFAULT_EPSILON_BUDGET = 10.0


class Charge(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)
    time: str
    epsilon: float = Field(gt=0)
    delta: float = Field(0.0, ge=0)  # above 0 only in charges of format 1
    series: str | None = None


class _Content(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")
    format: int = Field(ge=1)
    peers: dict[str, list[Charge]]


class Ledger:
    """Epsilons add up over series, which holds however a peer chooses them."""

    def __init__(self, policy: PolicyConfig) -> None:
        self.path = Path(policy.ledger).expanduser().resolve()  # one lock, whichever link led here
        self.epsilon_budget = policy.epsilon_budget
        if policy.epsilon_budget is None and not policy.allow_exact:
            self.epsilon_budget = DEFAULT_EPSILON_BUDGET
        self.series_folder = self.path.with_name(f"{self.path.name}.series")

    def read(self) -> dict[str, list[Charge]]:
        """Every peer's charges. A file that makes no sense is never taken for an empty one."""
        try:
            tree = json.loads(self.path.read_bytes())
            if (
                isinstance(tree, dict)
                and type(tree.get("format")) is int
                and tree["format"] > FORMAT
            ):
                problem = f"has format {tree['format']}, and this sparsefed reads up to {FORMAT}"
                raise self._error(problem, "Install a newer sparsefed")
            return _Content.model_validate(tree).peers
        except FileNotFoundError:
            if not self.path.parent.is_dir():
                mend = "If the ledger has moved, name its new place. For a first start, create it"
                raise self._error("is in a folder that does not exist", mend) from None
            return {}
        except OSError as error:
            raise self._error(f"cannot be read ({error.strerror})") from None
        except DataError:
            raise
        except (ValueError, RecursionError):
            mend = "Restore it from a backup: starting anew would forget what was spent"
            raise self._error("is corrupt", mend) from None

    def spent(self, peer: str) -> float:
        return float(_total(self.read().get(peer, [])))

    def left(self, peer: str) -> float | None:
        """None where there is no budget."""
        if self.epsilon_budget is None:
            return None
        return max(float(_exact(self.epsilon_budget) - _total(self.read().get(peer, []))), 0.0)

    def has_charged(self, peer: str, series: str) -> bool:
        return any(charge.series == series for charge in self.read().get(peer, []))

    def check(self, peer: str, epsilon: float) -> None:
        """Refuse early what ``charge`` would refuse now."""
        with self._locked():
            self._check(self.read().get(peer, []), epsilon)

    def charge(self, peer: str, epsilon: float, series: str) -> None:
        """Record a series before its first release, or refuse it. None is charged twice."""
        with self._locked():
            peers = self.read()
            charges = peers.setdefault(peer, [])
            if any(charge.series == series for charge in charges):
                return
            self._check(charges, epsilon)
            time = datetime.now(UTC).isoformat(timespec="seconds")
            charges.append(Charge(time=time, epsilon=epsilon, series=series))
            for partial in self.path.parent.glob(f".{glob.escape(self.path.name)}.*.partial"):
                partial.unlink()  # left by a crash
            with atomic_write(self.path, 0o600) as file:
                file.write(_Content(format=FORMAT, peers=peers).model_dump_json(indent=1).encode())

    def _check(self, charges: list[Charge], epsilon: float) -> None:
        spent, budget = _total(charges), self.epsilon_budget
        if budget is not None and spent + _exact(epsilon) > _exact(budget):
            raise PeerError(
                f"the privacy budget is too small: a new series asks for epsilon {epsilon:g}, and "
                f"{float(spent):g} of {budget:g} (policy.epsilon_budget) is spent. Ask for less, "
                "or continue a series with privacy.reuse, which is free"
            )

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """The lock has a file of its own, since each write replaces the ledger's."""
        try:
            with open(f"{self.path}.lock", "ab") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                yield
        except OSError as error:
            raise self._error(f"cannot be written ({error.strerror})") from None

    def _error(self, problem: str, mend: str = "Check the path and its permissions") -> DataError:
        return DataError(f"policy.ledger: {self.path} {problem}. {mend}.")


def _total(charges: Iterable[Charge]) -> Decimal:
    return sum((_exact(charge.epsilon) for charge in charges), Decimal())


def _exact(amount: float) -> Decimal:
    """In decimal, so that three charges of 0.1 fit a budget of 0.3."""
    return Decimal(repr(amount))

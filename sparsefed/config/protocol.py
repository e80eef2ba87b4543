"""The keys under ``protocol``, ``limits`` and ``compute``."""

from typing import Literal, Self

from pydantic import ByteSize, Field, ValidationError, model_validator
from pydantic_core import InitErrorDetails

from sparsefed.config import protocol_names
from sparsefed.config.section import Section

# A run's stored config names every key of its day, so these tell it from one that a user wrote.
_IN_EVERY_RUN = {"name", "layout", "retrieval", "paillier_bits", "insecure_test_paillier_bits"}


class ProtocolConfig(Section):
    name: str = "prepared"
    """Which [protocol](protocols.md) computes the social term: `prepared`, `ins`, `sen`, `plain`,
    `s3rec-ins`, `s3rec-sen`, `nospa`, or one that another installed package adds."""
    layout: Literal["slots", "paper"] = "slots"
    """How `ins` and `sen` pack values into ciphertexts."""
    retrieval: Literal["auto", "pir", "download"] = "auto"
    """How the social party gets the ciphertexts that it needs under `sen`."""
    max_queries: int | None = Field(None, ge=1)
    """A public bound on the users whom anyone links to; PIR pads to it. `null` is all users."""
    paillier_bits: int = Field(3072, ge=3072, le=8192, multiple_of=256)
    """The size of the Paillier modulus."""
    paillier_subgroup: bool = True
    """Whether Paillier's randomness lies in a secret subgroup. That is three to four times as fast,
    and rests on a stronger assumption."""
    insecure_test_paillier_bits: int | None = Field(None, ge=512, lt=3072, multiple_of=64)
    """A breakable Paillier modulus in place of `paillier_bits`, for tests alone."""

    @model_validator(mode="after")
    def _refuse_unknown_name(self) -> Self:
        """Refuse a protocol that is not installed, unless this is a stored run's config.

        A run must open without the package that trained it. Only making a product needs that.
        """
        if "name" not in self.model_fields_set:
            return self
        is_stored = self.model_fields_set >= _IN_EVERY_RUN
        if not protocol_names.NAME.fullmatch(self.name):
            problem = f"should be the name of a protocol, such as ins, not {self.name[:64]!r}"
        elif is_stored or protocol_names.entries_named(self.name):
            return self
        else:
            problem = protocol_names.why_missing(self.name)
        # Placed at the key and not at the section, so that the message gives the right line.
        details = InitErrorDetails(
            type="value_error", loc=("name",), input=self.name, ctx={"error": ValueError(problem)}
        )
        raise ValidationError.from_exception_data(type(self).__name__, [details])


class LimitsConfig(Section):
    max_value: float = Field(16.0, gt=0)
    """Every entry of a user's vector must be smaller than this in size."""
    value_bits: int = Field(15, ge=4, le=30)
    """The binary places to which vectors are rounded."""
    max_degree: float = Field(4096.0, gt=0)
    """The largest sum of one user's link weights, in and out. In a private release, the number of
    friends that the time to reply allows for."""
    weight_bits: int = Field(8, ge=0, le=20)
    """The binary places to which weights are rounded. 0 suits a graph without weights."""


class ComputeConfig(Section):
    workers: int | None = Field(None, ge=1, le=1024)
    """This party's worker processes. `null` is one for each core that memory allows."""
    scheduler: str | None = None
    """The address of this party's own Dask scheduler, in place of local workers."""
    memory_limit: ByteSize | None = Field(None, gt=0)
    """The most memory for this party and its workers, such as `4GB`. `null` is half of what
    the host or container has."""

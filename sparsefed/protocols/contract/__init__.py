"""The tests that every protocol must pass, for its author to run with pytest.

Subclass ``ProtocolContract`` in a test file, and give the installed protocol's name::

    class TestMine(ProtocolContract):
        name = "mine"
"""

import pytest

# Only then does a failed assertion outside a test file show its values.
pytest.register_assert_rewrite(f"{__name__}.harness", f"{__name__}.suite")

from sparsefed.protocols.contract.suite import ProtocolContract  # noqa: E402

__all__ = ["ProtocolContract"]

"""The two-party protocols for shares of L·X, on integers.

To add one, write a ``RatingHalf``, a ``SocialHalf`` and a ``count`` of their cost, as in `plain`.
Talk only through ``self.channel``, and derive every size from ``self.spec``. Send computed
ciphertexts only through ``PublicKey.reply_*`` or a ``Rerandomiser``. List it in `registry`,
``ProtocolName`` and tests/support/protocols.py, and it inherits the contract tests.
"""

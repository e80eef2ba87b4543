"""Paillier's arithmetic for eight values at once, in the lanes of AVX-512 IFMA registers.

From the bottom up: `instructions` emits the vector code, `montgomery` makes modular products of
it, `modulus` works on whole arrays of values, and `sums` and `operations` do Paillier's steps.
Import these only where `path` has chosen the lanes.
"""

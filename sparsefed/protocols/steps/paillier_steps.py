"""Steps that the Paillier protocols have in common."""

from sparsefed.crypto.paillier.scheme import Encryptor, PublicKey, Rerandomiser, SecretKey
from sparsefed.protocols.base import Half
from sparsefed.protocols.cost.paillier_costs import table_budget
from sparsefed.protocols.terms import Terms
from sparsefed.transport.channel import Channel


def send_new_key(channel: Channel, terms: Terms) -> SecretKey:
    key = SecretKey.generate(terms.paillier)
    channel.send("paillier-key", key.public.to_bytes())
    return key


def receive_key(channel: Channel, terms: Terms) -> PublicKey:
    payload = channel.recv("paillier-key", terms.paillier.ciphertext_bytes)
    return PublicKey.from_bytes(payload, terms.paillier)


def plan_encryptor(half: Half, key: SecretKey, each_epoch: int) -> Encryptor:
    return Encryptor.plan(key, *table_budget(half.terms, each_epoch, half.pool.workers))


def plan_rerandomiser(half: Half, key: PublicKey, weight_sum: int, each_epoch: int) -> Rerandomiser:
    budget = table_budget(half.terms, each_epoch, half.pool.workers)
    return Rerandomiser.plan(key, weight_sum, *budget)

"""Steps that the Paillier protocols have in common."""

from sparsefed.crypto.paillier import path
from sparsefed.crypto.paillier.scheme import Encryptor, PublicKey, Rerandomiser, SecretKey
from sparsefed.protocols.base import Half
from sparsefed.protocols.cost.paillier_costs import table_budget
from sparsefed.protocols.spec import ProductSpec
from sparsefed.transport.channel import Channel


def warm_workers(half: Half, tasks: int, module: str) -> None:
    """Have the workers load the arithmetic and the tasks' ``module`` while the key is made."""
    half.pool.sized_for(tasks).warm([path.module_name(), module])


def send_new_key(channel: Channel, spec: ProductSpec) -> SecretKey:
    key = SecretKey.generate(spec.paillier)
    channel.send("paillier-key", key.public.to_bytes())
    return key


def receive_key(channel: Channel, spec: ProductSpec) -> PublicKey:
    payload = channel.recv("paillier-key", spec.paillier.ciphertext_bytes)
    return PublicKey.from_bytes(payload, spec.paillier)


def plan_encryptor(half: Half, key: SecretKey, each_epoch: int) -> Encryptor:
    return Encryptor.plan(key, *table_budget(half.spec, each_epoch, half.pool.workers))


def plan_rerandomiser(half: Half, key: PublicKey, weight_sum: int, each_epoch: int) -> Rerandomiser:
    budget = table_budget(half.spec, each_epoch, half.pool.workers)
    return Rerandomiser.plan(key, weight_sum, *budget)

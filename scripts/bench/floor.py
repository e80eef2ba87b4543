"""Set each protocol beside its floor: the bare SEAL and Paillier calls that it cannot avoid.

The floor is those calls' counted number times their time alone, spread perfectly over the cores.
"""

import argparse
from collections.abc import Callable

import tenseal.sealapi as seal

from sparsefed.compute.host import cores
from sparsefed.config.load import load_config
from sparsefed.crypto import randomness
from sparsefed.crypto.bfv import seal_io
from sparsefed.crypto.bfv.params import Params
from sparsefed.crypto.bfv.scheme import scheme_for
from sparsefed.jobs.bench import graphs, measure, run
from sparsefed.jobs.bench.entries import Entry
from sparsefed.protocols.cost.counts import Operation, seconds_each
from sparsefed.protocols.forecast import forecast

PROBE_SECONDS = 0.5
PAILLIER_CALLS = tuple(
    f"Paillier {step}" for step in ("product", "power", "inverse", "check", "encryption", "reply")
)


def seal_calls(params: Params, reply: bool) -> Callable[[], object]:
    """The SEAL calls behind one reply or one upload, on objects that are made beforehand."""
    scheme = scheme_for(params)
    generator, public = seal.KeyGenerator(scheme.context), seal.PublicKey()
    generator.create_public_key(public)
    encryptor = seal.Encryptor(scheme.context, public, generator.secret_key())
    ciphertext = seal.Ciphertext()
    if reply:
        return lambda: encryptor.encrypt_zero(ciphertext)
    plaintext = scheme.coefficients(randomness.uniform(params.degree, params.modulus))
    first, seed = seal_io.split_seeded(seal_io.members(encryptor.encrypt_symmetric(plaintext)))
    seeded = seal_io.seeded_parts(first, seed, scheme.parms_id)

    def upload() -> None:
        encryptor.encrypt_symmetric(plaintext)
        seal_io.load(ciphertext, scheme.context, seeded)  # the only call that expands a seed

    return upload


def bare_seconds(operation: Operation) -> float:
    if operation.name.startswith(PAILLIER_CALLS):
        return seconds_each(operation, PROBE_SECONDS)
    if operation.name.startswith(("BFV encrypt", "BFV reply")):
        arguments = (operation.arguments[0], operation.name.startswith("BFV reply"))
        return seconds_each(Operation("bare", seal_calls, arguments), PROBE_SECONDS)
    return 0  # our own kernels


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("config")
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--protocols", default="prepared,sen")
    options = parser.parse_args()

    config = load_config(options.config, options.overrides)
    matrix = run.laplacian(config, graphs.load_graph(config, None, None, 1))
    for text in options.protocols.split(","):
        spec = run.make_spec(config, Entry.parse(text, config, None), matrix.shape[0])
        counted = forecast(spec, graphs.row_lengths(matrix)).total.operations
        floor = sum(count * bare_seconds(each) for each, count in counted.items()) / cores()
        seconds = measure.measure(spec, matrix, config.compute).total.seconds
        print(
            f"{text}, {spec.epochs} epochs: floor {floor:.1f} s, measured {seconds:.1f} s, "
            f"{seconds / floor:.2f}× the floor"
        )


if __name__ == "__main__":
    main()

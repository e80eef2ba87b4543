from hypothesis import given
from hypothesis import strategies as st

from sparsefed.crypto.paillier import packing
from sparsefed.crypto.paillier.packing import CrtPacking
from sparsefed.crypto.paillier.scheme import Encryptor, Rerandomiser, SecretKey
from sparsefed.crypto.paillier.sizes import KeySize
from tests.support.paillier import weighted_sums

VALUES = st.lists(st.integers(-1000, 1000), min_size=3, max_size=3)


def test_the_papers_inner_product_is_69():
    x, y = [1, 2, 3, 4, 5, 6, 7, 8, 9], [1, 2, 0, 0, 0, 0, 0, 8, 0]
    key, bound = SecretKey.generate(KeySize(768)), 100
    slots = CrtPacking.above(packing.slot_bits(bound), 3)
    plaintexts = [slots.pack(x[i : i + 3]) for i in (0, 3, 6)]
    windows = Encryptor.plan(key, 3, 1 << 16).encrypt_all(plaintexts)

    total = weighted_sums(windows, [[(0, slots.pack(y[:3])), (2, slots.pack(y[6:]))]], key.public)
    assert slots.unpack(key.private.raw_decrypt(int.from_bytes(total, "little"))) == [1, 68, 0]

    masks = packing.draw_masks(bound, 3)
    rerandomiser = Rerandomiser.plan(key.public, 3 * slots.modulus, 1, 1 << 16)
    reply = rerandomiser.replies(total, [slots.hide(masks, 3)])
    (opened,) = key.decrypt(reply, slots.hidden_bits(3))
    assert sum(slots.unpack(opened)) - sum(masks) == 69


@given(st.integers(1, 2**62))
def test_masks_are_long_enough_and_fit_their_slot(bound):
    masks = packing.draw_masks(bound, 64)
    assert min(masks) - bound >= 0
    assert max(masks) + bound < 2 ** packing.slot_bits(bound)
    assert max(masks) - min(masks) > bound << 80


@given(VALUES, VALUES, st.integers(-9, 9))
def test_shifted_slots_add_and_scale(a, b, weight):
    bits, masks = packing.slot_bits(10_000), packing.draw_masks(10_000, 3)
    packed = [packing.pack_shifted(values, bits) for values in (a, b, masks)]
    total = packing.unpack_shifted(weight * packed[0] + packed[1] + packed[2], bits, 3)
    assert total == [weight * i + j + mask for i, j, mask in zip(a, b, masks, strict=True)]


@given(VALUES, VALUES)
def test_crt_slots_multiply(a, b):
    slots, masks = CrtPacking.above(packing.slot_bits(10**6), 3), packing.draw_masks(10**6, 3)
    total = slots.pack(a) * slots.pack(b) + slots.hide(masks, 1)
    assert total.bit_length() <= slots.hidden_bits(1)
    assert slots.unpack(total) == [i * j + mask for i, j, mask in zip(a, b, masks, strict=True)]

import random

import numpy as np

from sparsefed.crypto import randomness


def test_a_stream_reads_the_same_from_any_offset():
    stream = randomness.Stream()
    whole = stream.words(3, 0, 50)
    for start in (1, 2, 7):
        np.testing.assert_array_equal(stream.words(3, start, 11), whole[start : start + 11])


def test_lanes_and_streams_share_no_word():
    first, second = randomness.Stream(), randomness.Stream()
    words = [stream.words(lane, 0, 100) for stream in (first, second) for lane in (0, 1)]
    assert np.unique(words).size == 400


def test_no_seed_repeats_a_draw():
    def draw():
        random.seed(0)
        np.random.seed(0)
        return randomness.uniform(4, 2**40).tolist()

    assert draw() != draw()


def test_a_modulus_that_is_no_power_of_two_gets_no_bias():
    counts = np.bincount(randomness.uniform(50_000, 5).astype(int))
    assert counts.size == 5 and abs(counts - 10_000).max() < 700  # 7.8 standard deviations

from sparsefed.data.vocabulary import Vocabulary, fingerprint


def test_the_sorted_order_ignores_the_order_given():
    assert Vocabulary.sorted(["10", "b", "2", "10", "02"]).ids == ["2", "b", "02", "10"]


def test_rows_finds_ids_as_a_file_would_give_them():
    rows = Vocabulary(["zoë", "7"]).rows(["7", "07", " zoe\u0308 ", 7])
    assert rows.tolist() == [1, -1, 0, 1]


def test_the_fingerprint_sees_where_one_id_ends():
    assert fingerprint(Vocabulary(["ab", "c"])) != fingerprint(Vocabulary(["a", "bc"]))

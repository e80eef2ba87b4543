from sparsefed.experiments import plots


def test_text_is_never_read_as_a_formula(tmp_path):
    broken = r"$\nosuchcommand{$"
    figure, panel = plots.new_figure()
    panel.bar([broken, "007"], [1, 1000], label=broken)
    panel.set(title=broken, yscale="log")
    panel.legend()
    plots.save(figure, tmp_path / "ids.png")
    assert (tmp_path / "ids.png").read_bytes().startswith(b"\x89PNG")
    assert [label.get_text() for label in panel.get_xticklabels()] == [broken, "007"]
    assert all(label.get_parse_math() for label in panel.get_yticklabels())

from sparsefed.jobs import plots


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


def test_curves_show_the_scores_and_only_the_costs_that_there_were(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(plots, "_write", lambda figure, path: drawn.extend(figure.axes))
    costs = dict.fromkeys(("secure_seconds", "sent_bytes", "received_bytes"), (0, 0))
    plots.plot_curves({"train_rmse": [2, 1], "seconds": [3, 4], **costs}, tmp_path / "curves.png")
    lines = {panel.get_title(): [list(line.get_ydata()) for line in panel.lines] for panel in drawn}
    assert lines == {"RMSE": [[2, 1]], "seconds so far": [[3, 7]]}

"""The result of an audit: its figures, its summary and its plot."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from sparsefed.jobs import plots


@dataclass(frozen=True)
class Recovered:
    """The score of the friends named for the sampled users, after so many openings."""

    opened: int = 0
    friend_lists_recovered: float = 0.0
    links_recovered: float = 0.0
    named_links_right: float | None = None


@dataclass(frozen=True)
class Audit:
    release: str
    sampled_users: int
    epochs_opened: int = 0
    """The epochs that had a secure product, which ``train.refresh`` makes fewer than all."""
    epochs_trained: int = 0
    curve: list[Recovered] = field(default_factory=list)
    link_tests: dict[str, dict[str, float]] = field(default_factory=dict)
    """The test of one link, for each kind of tally."""
    protocol_shows_links: bool = False

    @property
    def link_test(self) -> dict[str, float] | None:
        """The strongest of them."""
        return max(self.link_tests.values(), key=lambda test: test["accuracy"], default=None)

    @property
    def unit(self) -> str:
        return "products" if self.release == "exact" else "releases"

    def as_dict(self) -> dict[str, Any]:
        last = self.curve[-1] if self.curve else Recovered()
        return asdict(last) | asdict(self) | {"link_test": self.link_test}

    def summary(self) -> str:
        if not self.curve:
            return "This config opens nothing to the rating party, so it gives no link away.\n"
        lines = [f"{self.unit} opened  friend lists recovered  links recovered  named links right"]
        for point in self.curve:
            right = "-" if point.named_links_right is None else f"{point.named_links_right:.1%}"
            lines.append(
                f"{point.opened:>15}  {point.friend_lists_recovered:>22.1%}  "
                f"{point.links_recovered:>15.1%}  {right:>17}"
            )
        lines += [
            "",
            f"With this {self.release} release, the rating party can work out the whole friend "
            f"list of {self.curve[-1].friend_lists_recovered:.1%} of {self.sampled_users} sampled "
            "users.",
        ]
        if 0 < self.epochs_opened < self.epochs_trained:
            lines.append(
                f"train.refresh opened a product in {self.epochs_opened} of the "
                f"{self.epochs_trained} epochs. Each further training opens more, and they add up."
            )
        return "\n".join([*lines, *self._link_lines()]) + "\n"

    def _link_lines(self) -> list[str]:
        if (best := self.link_test) is None:
            return []
        alarms = f"detected at {best['false_alarm_rate']:.0%} false alarms"
        return [
            "",
            "Choosing the ballots and knowing every other link, it tests whether one is there:",
            f"{'tally':>15}  {'told right':>13}  {alarms}  epsilon is at least",
            *(
                f"{kind:>15}  {_rate(test, 'accuracy'):>13}  {_rate(test, 'detection_rate'):>27}  "
                f"{test['epsilon_at_least']:>19.2f}"
                for kind, test in self.link_tests.items()
            ),
            "",
            f"Chance is 50%, and epsilon {best['epsilon']:g} allows {best['accuracy_bound']:.1%} "
            f"and {best['detection_rate_bound']:.1%}. This test can reach those bounds, so a rate "
            f"over {best['links_tested']:,} trials may pass one by about its error.",
        ]


def _rate(test: dict[str, float], name: str) -> str:
    return f"{test[name]:.1%} ± {100 * test[f'{name}_error']:.1f}"


def plot(found: Audit, path: Path) -> Path:
    figure, axes = plots.new_figure(1, 2 if found.link_tests else 1, squeeze=False)
    panel = axes[0, 0]
    (_plot_guesses if found.link_tests else _plot_curve)(found, panel)
    panel.set_title(f"{found.release.capitalize()} release, {found.sampled_users} sampled users")
    if found.link_tests:
        _plot_link_tests(found, axes[0, 1])
    return plots.save(figure, path)


def _plot_curve(found: Audit, panel: Any) -> None:
    curve = [Recovered(), *found.curve]
    opened = [point.opened for point in curve]
    panel.plot(opened, [100 * p.friend_lists_recovered for p in curve], "o-", label="friend lists")
    panel.plot(opened, [100 * p.links_recovered for p in curve], "s--", label="links")
    panel.set_xscale("symlog", linthresh=1, linscale=0.3)
    panel.set_xticks(opened, map(str, opened), minor=False)
    panel.set(xlabel=f"{found.unit} opened", ylabel="recovered (%)", ylim=(-3, 103))
    panel.legend(frameon=False)


def _plot_guesses(found: Audit, panel: Any) -> None:
    last = found.curve[-1]
    shares = last.friend_lists_recovered, last.links_recovered, last.named_links_right or 0
    names = "friend lists\nrecovered", "links\nrecovered", "named links\nright"
    panel.bar_label(panel.bar(names, [100 * share for share in shares], 0.5), fmt="%.1f")
    panel.set(ylabel="%", ylim=(0, 125), yticks=range(0, 101, 20))


def _plot_link_tests(found: Audit, panel: Any) -> None:
    best, names = found.link_test, ("accuracy", "detection_rate")
    assert best is not None
    for side, (kind, test) in zip((-0.17, 0.17), found.link_tests.items(), strict=True):
        heights, errors = ([100 * test[name + end] for name in names] for end in ("", "_error"))
        drawn = panel.bar([side, 1 + side], heights, 0.34, yerr=errors, capsize=3, label=kind)
        panel.bar_label(drawn, fmt="%.1f", padding=3)
    bounds, label = [100 * best[f"{name}_bound"] for name in names], f"ε = {best['epsilon']:g}"
    panel.hlines(bounds, [-0.42, 0.58], [0.42, 1.42], "black", "dashed", label=f"bound at {label}")
    alarms = f"detected at {best['false_alarm_rate']:.0%} false alarms"
    panel.set_xticks([0, 1], ["told right (chance is 50)", alarms])
    panel.set(ylabel="links (%)", ylim=(0, 125), yticks=range(0, 101, 20))
    panel.set_title("One link, knowing all the others")
    panel.legend(frameon=False, ncols=3, loc="upper center", columnspacing=1)

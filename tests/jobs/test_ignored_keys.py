import pytest

from sparsefed import load_config
from sparsefed.config.load import dump_config
from sparsefed.config.shipped import shipped_configs
from sparsefed.jobs.ignored_keys import say_ignored
from sparsefed.model.modes import mode_of
from tests.support.runs import command

PRIVATE = ["privacy.release=private", "privacy.epsilon=1"]


def said(caplog, config, overrides=(), **options):
    caplog.clear()
    say_ignored(mode_of(load_config(config, overrides)), **options)
    return caplog.messages


@pytest.mark.parametrize(
    ("ignored", "others", "mend"),
    [
        ("privacy.reuse=runs/first", [], "EXACT"),
        ("privacy.epsilon=1", [], "EXACT"),
        ("model.groups=6", [], "privacy.release=private"),
        ("protocol.layout=paper", [], "protocol.name=prepared"),
        ("protocol.name=sen", PRIVATE, "tallies"),
        ("model.alpha=2", PRIVATE, "tallies"),
        ("privacy.release=private", ["model.kind=mf"], "model.kind=mf"),
        ("peer.cert=shop.pem", [], "peer.address"),
        ("policy.epsilon_budget=2", PRIVATE, "peer.address"),
        ("data.members=all.txt", ["peer.address=localhost:1"], "its own config"),
        ("model.confidence=3", [], "model.feedback=implicit"),
        ("data.phone_region=DE", [], "data.user_ids=phone"),
        ("data.database=sqlite:///shop.db", [], "sql:"),
        ("split.test=0.3", ["data.test=test.csv"], "data.test"),
        ("train.learning_rate=0.5", ["train.optimizer=als"], "als"),
        ("model.user_bias_penalty=1", ["model.biases=false"], "model.biases"),
    ],
)
def test_a_key_that_is_not_read_is_named_once_with_the_reason(caplog, ignored, others, mend):
    assert not said(caplog, {}, others)
    (message,) = said(caplog, {}, [ignored, *others])
    assert message.startswith(f"{ignored.split('=')[0]} has no effect")
    assert mend in message


@pytest.mark.parametrize("overrides", [[], ["model.kind=mf"], PRIVATE])
@pytest.mark.parametrize("name", shipped_configs())
def test_the_shipped_configs_raise_no_alarm_in_any_mode(caplog, name, overrides):
    assert not said(caplog, name, overrides)


def test_what_a_stored_run_chose_and_what_a_search_may_read_raise_no_alarm(caplog, tmp_path):
    chosen = load_config({}, [*PRIVATE, "model.alpha=0", "train.refresh=4"])
    (tmp_path / "config.yaml").write_text(dump_config(chosen))
    assert not said(caplog, tmp_path / "config.yaml")
    assert not said(caplog, {}, ["model.groups=6", "protocol.retrieval=pir"], searches=True)


@pytest.mark.parametrize("job", ["train", "check", "compare", "tune", "audit"])
def test_each_job_warns_before_it_reads_any_file(job, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = command(job, "demo", "data.dir=absent", "privacy.reuse=runs/first", "tracking.uri=null")
    assert done.exit_code == 2
    assert done.stderr.count("privacy.reuse has no effect unless privacy.release=private") == 1

"""Time `sparsefed api` with curl, against a real `serve` on loopback.

    python scripts/bench/api.py epinions --growth 1 10 --keep api-bench

Growth repeats the users and their links under new ids. Some users are left out of the training,
and sign up. The training is short, since a list's time does not depend on its quality. --keep
stores the trained folders for the next time, and --prepare stops once they are there.
"""

import argparse
import json
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from services import RATING_KEYS, SOCIAL_YAML, Service, command, shop_api, social_party, wait_until

from sparsefed.config.load import load_config
from sparsefed.config.schema import Config
from sparsefed.data.links import load_links
from sparsefed.data.ratings import load_ratings
from sparsefed.data.vocabulary import fingerprint
from sparsefed.party.rating.series import folder
from sparsefed.transport.certificates import write_trial_set

SINGLES, KNOWN, CALLERS, CROWD = 60, 200, 50, 400
QUICK = {"model.feedback": "implicit", "model.blend": False, "model.beta": 1.0, "train.epochs": 2}


def prepare(here: Path, config: Config, growth: int) -> None:
    """Write both parties' files, and train."""
    ratings, random = load_ratings(config), np.random.default_rng(0)
    users, items = np.array(ratings.users.ids, object), np.array(ratings.items.ids, object)
    cells = load_links(config).among(ratings.users.ids).tocoo()

    def grown(ids: np.ndarray) -> np.ndarray:
        return np.concatenate([f"{copy}x" + ids for copy in range(growth)])

    order = random.permutation(grown(users)).tolist()
    new, known = order[: SINGLES + CROWD], order[-KNOWN:]
    (here / "users.json").write_text(json.dumps({"new": new, "known": known}))
    rows = ratings.triples
    table = pd.DataFrame({"user": grown(users[rows.user]), "item": [*items[rows.item]] * growth})
    table[~table["user"].isin(new)].to_csv(here / "ratings.csv", index=False)
    links = pd.DataFrame({"user": grown(users[cells.row]), "friend": grown(users[cells.col])})
    links.to_csv(here / "links.csv", index=False)
    (here / "members.txt").write_text("\n".join(order))
    (here / "social.yaml").write_text(SOCIAL_YAML)
    write_trial_set(here / "certs")
    with social_party(here, here / "serve.log") as social:
        keys = RATING_KEYS | QUICK | {"peer.address": f"localhost:{social.port}"}
        keys |= {"privacy.epsilon": config.privacy.epsilon or 1, "tracking.uri": None}
        keys |= {"model.factors": config.model.factors, "model.groups": config.model.groups}
        (here / "rating.yaml").write_text("data: {ratings: ratings.csv}\n")
        overrides = [f"{key}={json.dumps(value)}" for key, value in keys.items()]
        command(here, "train", "rating.yaml", *overrides, "--out", "run")


def curl(api: Service, users: list[str], callers: int = 1) -> tuple[np.ndarray, list[str]]:
    """Each call's seconds as curl times them, and the source of each list."""
    with tempfile.TemporaryDirectory() as answers:
        calls = [
            f'url = "http://127.0.0.1:{api.port}/recommend"\nnoproxy = "*"\nfail\n'
            f'header = "Content-Type: application/json"\noutput = "{answers}/{at}"\n'
            f"data = {json.dumps(json.dumps({'user': user, 'welcome': True}))}\n"
            'write-out = "%{time_total}\\n"\n'
            for at, user in enumerate(users)
        ]
        options = ["--parallel", "--parallel-immediate", "--parallel-max", str(callers)]
        done = subprocess.run(
            ["curl", "--no-progress-meter", *options * (callers > 1), "--config", "-"],
            input="next\n".join(calls).encode(),
            stdout=subprocess.PIPE,
            check=True,
        )
        sources = [json.loads(path.read_text())["source"] for path in Path(answers).iterdir()]
    return np.array(done.stdout.split(), float), sources


def one_by_one(api: Service, users: list[str], source: str, gap: float) -> float:
    """The 95th percentile in ms, each call on a new connection. A wrong source counts as never."""
    seconds = []
    for user, pause in zip(
        users, np.random.default_rng(0).uniform(0, gap, len(users)), strict=True
    ):
        time.sleep(pause)  # or the calls would fall in step with the ticks
        (took,), (found,) = curl(api, [user])
        seconds.append(took if found == source else np.inf)
    return 1000 * np.percentile(seconds, 95, method="higher")


def measure(here: Path, limit: int, wait: str) -> dict[str, str]:
    users = json.loads((here / "users.json").read_text())
    singles, crowd, known = users["new"][:SINGLES], users["new"][SINGLES:], users["known"]
    command(here, "ledger", "social.yaml", "--moved")
    with (
        social_party(here, here / "serve.log", f"limits.max_degree={limit}") as social,
        shop_api(
            here, here / "api.log", "run", f"peer.address=localhost:{social.port}", "--wait", wait
        ) as api,
        ThreadPoolExecutor(1) as beside,
    ):
        wait_until(lambda: is_idle(api, social), "both services to have started")
        single = one_by_one(api, singles, "friends", 0.05)
        alone = one_by_one(api, known, "history", 0)
        before = api.cpu_seconds(), social.cpu_seconds()
        busy = beside.submit(one_by_one, api, known[:60], "history", 0.15)
        started = time.perf_counter()
        seconds, sources = curl(api, crowd, CALLERS)
        rate = sources.count("friends") / (time.perf_counter() - started)
        cpu = np.subtract([api.cpu_seconds(), social.cpu_seconds()], before) * 1000 / len(crowd)
        return {
            "95% of single sign-ups, ms": f"{single:.0f}",
            "95% of known users, ms": f"{alone:.1f}",
            f"{CALLERS} callers: lists from friends a second": f"{rate:.1f}",
            "  share that got one in time": f"{sources.count('friends') / len(crowd):.0%}",
            "  95% of these calls, ms": f"{1000 * np.percentile(seconds, 95):.0f}",
            "  95% of known users meanwhile, ms": f"{busy.result():.1f}",
            "  CPU ms a sign-up, api and serve": f"{cpu[0]:.1f} and {cpu[1]:.1f}",
            "memory of api, MB": f"{api.megabytes():.0f}",
        }


def is_idle(*services: Service) -> bool:
    before = sum(each.cpu_seconds() for each in services)
    time.sleep(1)
    return sum(each.cpu_seconds() for each in services) - before < 0.05


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("config")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--growth", type=int, nargs="+", default=[1])
    parser.add_argument("--max-degree", type=int, nargs="+", default=[512, 4096])
    parser.add_argument("--wait", default="2.5", help="as for `sparsefed api`")
    parser.add_argument("--keep", type=Path, metavar="DIR")
    parser.add_argument("--prepare", action="store_true")
    options = parser.parse_args()
    config = load_config(options.config, options.overrides)
    name = fingerprint(np.frombuffer(config.model_dump_json().encode(), np.uint8))[:8]
    with tempfile.TemporaryDirectory() as scratch:
        for growth in options.growth:
            made = (options.keep or Path(scratch)).resolve() / f"{name}-{growth}"
            if not (made / "run/result.json").exists():
                shutil.rmtree(made, ignore_errors=True)
                made.mkdir(parents=True)
                prepare(made, config, growth)
            with folder.reading(made / "run") as store:
                size = f"{len(store.ids()):,} users"
                size += f", ε = {store.epsilon:g}, {store.groups} groups"
            for limit in () if options.prepare else options.max_degree:
                here = shutil.copytree(made, Path(scratch, f"copy-{growth}-{limit}"))
                print(f"{size}, limits.max_degree={limit}")
                for figure, value in measure(here, limit, options.wait).items():
                    print(f"  {figure:<42}{value:>14}", flush=True)
                shutil.rmtree(here)


if __name__ == "__main__":
    main()

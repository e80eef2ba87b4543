"""The operations of a private retrieval, and their timing probes."""

import os
from functools import cache, partial

from sparsefed.crypto.bfv.scheme import scheme_for
from sparsefed.crypto.pir.plan import PirPlan, Variant
from sparsefed.crypto.pir.scheme import Client, Server, switch_down
from sparsefed.protocols.cost.counts import Call, Work, operation


@cache
def _steps(variant: Variant) -> dict[str, Call]:
    """A call for each step, on a database of one cell, whose queries expand in one step."""
    plan = PirPlan(variant, records=1, record_bytes=1, wanted=1)
    client, cell = Client(plan), os.urandom(plan.plaintext_bytes)
    server, query = Server(plan, client.keys), client.query(0)
    selectors, plaintexts = server.selectors(query), server.encode(cell)
    (planes,) = server.choose_row([selectors], [cell])
    (result,) = server.evaluate([query], lambda _: cell)
    return {
        "keys": lambda: Server(plan, Client(plan).keys),
        "query": lambda: scheme_for(plan.params).expand(client.query(0)),
        "expansion": lambda: server.selectors(query),
        "encoding": lambda: server.encode(cell),
        "cell": partial(server.add_cell, [], selectors[0], plaintexts),
        "column": partial(server.add_column, [], selectors[1], planes),
        "reply": lambda: client.extract(b"".join(switch_down(plan, one) for one in result)),
    }


@operation("PIR step")
def _step(variant: Variant, name: str) -> Call:
    return _steps(variant)[name]


def count(plan: PirPlan, queries_per_pass: int) -> tuple[Work, Work]:
    """The work done once, and that of all the plan's queries."""
    keys = plan.key_count / PirPlan(plan.variant, 1, 1, 1).key_count
    once = Work(0, plan.keys_bytes, {_step(plan.variant, "keys"): keys})
    counts = {
        "query": 1,
        "expansion": plan.selectors - 1,
        "encoding": plan.cells * plan.planes / queries_per_pass,
        "cell": plan.cells * plan.planes,
        "column": plan.width * plan.planes,
        "reply": plan.planes,
    }
    operations = {_step(plan.variant, name): times for name, times in counts.items()}
    return once, Work(plan.reply_bytes, plan.query_bytes, operations) * plan.queries

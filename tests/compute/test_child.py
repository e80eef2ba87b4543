import logging
import os
import signal
import subprocess
import sys
from contextlib import closing

import pytest

from sparsefed.compute.child import Worker, WorkerStoppedError
from tests.support.parties import is_gone, wait_until

START_A_PROGRAM = "__import__('subprocess').Popen(['sleep', '600']).pid"
PARENT = f"""
import time
from sparsefed.compute.child import Worker

worker = Worker()
worker.call(exec, "import signal; signal.signal(signal.SIGTERM, signal.SIG_IGN)")
print(worker.process.pid, worker.call(eval, {START_A_PROGRAM!r}), flush=True)
worker.call(time.sleep, 600)
"""


def test_a_childs_log_joins_ours_and_it_starts_without_a_slow_import(caplog):
    with closing(Worker()) as worker:
        worker.call(logging.getLogger("sparsefed.far").warning, "%d%% done", 50)
        modules = worker.call(eval, "set(__import__('sys').modules)")
    assert caplog.record_tuples == [("sparsefed.far", logging.WARNING, "50% done")]
    assert modules.isdisjoint({"numpy", "pydantic", "psutil"})


def test_a_plain_child_cannot_make_its_parent_import_or_call_anything():
    with closing(Worker(plain=True)) as worker:
        assert worker.call(divmod, 7, 2) == (3, 1)
        with pytest.raises(WorkerStoppedError):
            worker.call(os.stat, ".")


def test_closing_ends_the_programs_that_the_child_started():
    with closing(Worker()) as worker:
        program = worker.call(eval, START_A_PROGRAM)
    wait_until(lambda: is_gone(program))
    with pytest.raises(WorkerStoppedError):
        worker.call(abs, 1)


def test_a_child_that_ignores_sigterm_ends_with_its_killed_parent_and_so_do_its_programs():
    with subprocess.Popen([sys.executable, "-c", PARENT], stdout=subprocess.PIPE) as parent:
        child, program = map(int, parent.stdout.readline().split())
        assert not is_gone(child) and not is_gone(program)
        parent.send_signal(signal.SIGKILL)
    wait_until(lambda: is_gone(child) and is_gone(program))

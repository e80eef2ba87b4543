import errno
import fcntl
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from sparsefed.errors import InputError
from sparsefed.files import locked


@pytest.fixture
def on_nfs(monkeypatch):
    """NFS refuses an exclusive lock on a descriptor that is not open for writing."""
    flock = fcntl.flock

    def as_nfs_does(descriptor, operation):
        is_read_only = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY
        if operation & fcntl.LOCK_EX and is_read_only:
            raise OSError(errno.EBADF, os.strerror(errno.EBADF))
        flock(descriptor, operation)

    monkeypatch.setattr(fcntl, "flock", as_nfs_does)


def test_a_held_folder_is_refused_on_nfs_too_and_is_left_empty(tmp_path, on_nfs):
    with locked(tmp_path), pytest.raises(InputError, match="Another sparsefed"), locked(tmp_path):
        pass
    assert not list(tmp_path.iterdir())


def test_waiting_holders_never_overlap_though_each_removes_the_lock_file(tmp_path, on_nfs):
    inside, most = [], []

    def hold(_):
        with locked(tmp_path, wait=True):
            inside.append(1)
            time.sleep(0.001)
            most.append(len(inside))
            inside.pop()

    with ThreadPoolExecutor(6) as threads:
        list(threads.map(hold, range(60)))
    assert most == [1] * 60


def test_a_file_system_without_locks_warns_or_refuses(tmp_path, monkeypatch, caplog):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(fcntl, "flock", no_locks)
    with locked(tmp_path):
        assert "cannot be locked (No locks available)" in caplog.text
    with pytest.raises(OSError, match="No locks"), locked(tmp_path, required=True):
        pass

"""The largest inputs that are read. Each is far above what a real data set needs."""

import resource
from collections.abc import Iterator
from contextlib import contextmanager

from sparsefed.data.faults import FileError

# LibraryThing, the largest set of the field, is 1.6 GB; a billion CSV ratings are about 25 GB.
MAX_FILE_BYTES = 32 * 2**30
MAX_UNPACKED_BYTES = 32 * 2**30
# Tables shrink 3 to 30 times. An archive that grows more than this is refused before it has
# filled the memory, but a small one may always grow to the allowance.
MAX_UNPACK_RATIO = 200
UNPACK_ALLOWANCE_BYTES = 64 * 2**20
# Room for a long review in a column that is not read.
MAX_LINE_BYTES = 4 * 2**20
# A wider table is a matrix with a column for each item, not a list of entries.
MAX_COLUMNS = 1000
# A URL or a 512-bit hash fits; a paragraph in the wrong column does not.
MAX_ID_LENGTH = 1024
# For users and for items. Rows are 32-bit integers.
MAX_IDS = 100_000_000

# What a row needs at least, beyond its cells, on its way to sorted arrays without repeats.
_ROW_BYTES = 40
_FEW_ROWS = 500_000


def size_text(size: int) -> str:
    """A number of bytes as it appears in messages."""
    return f"{size / 2**30:.3g} GiB" if size >= 2**30 else f"{size / 2**20:.3g} MiB"


def check_memory(rows: int) -> None:
    """Raise ``MemoryError`` as soon as these rows cannot fit in the memory that is left.

    Waiting for an allocation to fail is not enough: Arrow may abort, or the kernel kill us.
    """
    if rows > _FEW_ROWS and rows * _ROW_BYTES > _free_bytes():
        raise MemoryError


def _free_bytes() -> int:
    import psutil

    from sparsefed.compute.host import memory_bytes

    used = psutil.Process().memory_info()
    free = memory_bytes() + psutil.swap_memory().free - used.rss
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return int(free if cap == resource.RLIM_INFINITY else min(free, cap - used.vms))


@contextmanager
def explaining_lack_of_memory(what: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise FileError(
            f"There is not enough memory to read {what}. Give this process more, or keep fewer "
            "rows, such as the latest."
        ) from None

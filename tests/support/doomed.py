"""``python -m tests.support.doomed VICTIM SIGNAL MOMENT ARGUMENT...``

Runs the command line as it is, but signals one of its own two processes at a chosen moment.
"""

import os
import signal
import sys

import numpy as np

from sparsefed.cli.main import main
from sparsefed.party.rating.local_peer import LocalParty
from sparsefed.transport.channel import Channel

# The message that the rating party is about to send, and the how-manyth of its kind.
MESSAGES = {"matching": ("blinded", 1), "preparation": ("masks", 1), "epoch": ("masked-x", 4)}


def arm(victim, number, moment):
    processes = {"rating": os.getpid()}
    start, send, savez = LocalParty.__init__, Channel.send, np.savez
    kinds = []

    def strike():
        if (process := processes.pop(victim, None)) is not None:
            os.kill(process, number)

    def watched_start(party, *arguments):
        start(party, *arguments)
        processes["social"] = party.process.pid

    def watched_send(channel, kind, *arguments):
        kinds.append(kind)
        if MESSAGES.get(moment) == (kind, kinds.count(kind)):
            strike()
        send(channel, kind, *arguments)

    def watched_savez(file, **arrays):
        if moment == "checkpoint" and arrays.get("epoch", 0) > 1 and victim in processes:
            file.write(b"half a checkpoint")
            file.flush()
            strike()
            file.seek(0)
        savez(file, **arrays)

    LocalParty.__init__, Channel.send, np.savez = watched_start, watched_send, watched_savez


if __name__ == "__main__":
    from sparsefed.jobs.train import epochs

    epochs.WORK_PER_CHECKPOINT = 0  # the epochs are so short that only the first would be saved
    # A shell's background job inherits an ignored SIGINT, which a terminal's job does not.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    arm(sys.argv[1], signal.Signals[sys.argv[2]], sys.argv[3])
    main(sys.argv[4:])

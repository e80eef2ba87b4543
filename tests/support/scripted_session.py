"""As `sitecustomize.py` in a service's folder, makes a session whose hello has no settings obey.

So the server's handling of its sessions is tested whatever a release's messages are.
"""

import json
import os
import sys
import time
from pathlib import Path


def obey(channel, peer):
    from sparsefed.compute.child import uninterrupted

    def answer(value):
        channel.send("answer", json.dumps(value).encode())

    while order := channel.next_kind():
        channel.recv(order)
        if order == "work":
            with uninterrupted():
                answer(os.getpid())
                while not Path(f"go-{os.getpid()}").exists():
                    time.sleep(0.05)
                Path(f"done-{os.getpid()}").touch()
        elif order == "stall":
            with uninterrupted():
                pass
            answer(os.getpid())
            time.sleep(600)
        elif order == "outdated":
            answer(peer.outdated.is_set())
        else:
            answer(peer.count(order))


if "served_main" in sys.orig_argv[-1]:
    from sparsefed.party.social.session import SocialSession

    def run(session, hello, run=SocialSession.run):
        return run(session, hello) if hello.settings else obey(session._channel, session._peer)

    SocialSession.run = run

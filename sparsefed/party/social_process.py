"""The parent's handle on a process that plays the social party for one session.

The protocol runs over one socket pair. The link to the child carries what two companies would never
exchange: the config and the links going in, and the log coming out.
"""

import socket
import threading
from typing import Any

from sparsefed.compute.child import Child


class SocialProcess(Child):
    """Runs ``party.social.<module>.main``, which first receives ``briefing``.

    The child reads a peer's messages, so nothing that it sends can run code here.
    """

    def __init__(self, module: str, briefing: object) -> None:
        self.socket, theirs = socket.socketpair()
        super().__init__(f"sparsefed.party.social.{module}:main", theirs, plain=True)
        self._briefed = threading.Event()
        self._listener = threading.Thread(target=self._listen, args=([briefing],), daemon=True)
        self._listener.start()

    def tell(self, message: object) -> None:
        self._briefed.wait()
        self.link.send(message)

    def hear(self, kind: str, content: Any) -> None:
        """Take note of one of the child's reports. Another thread calls this."""

    def close(self) -> None:
        self.stop()
        self._listener.join()  # for its last words
        super().close()

    def _listen(self, unsent: list[object]) -> None:
        try:
            # Here, since it waits for the child's imports. It is large, so nothing keeps it after.
            self.link.send(unsent.pop())
        finally:
            self._briefed.set()
        for report in self.reports():
            self.hear(*report)

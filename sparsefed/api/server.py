"""Running the application under uvicorn, until a signal stops it."""

import gc
import logging
import os
import signal
import socket
import sys
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import uvicorn

from sparsefed.api.connections import KEEP_ALIVE_SECONDS, OpenConnections, connection_limit
from sparsefed.api.gate import TOKEN_VARIABLE, is_loopback
from sparsefed.api.routes import application
from sparsefed.compute import memory
from sparsefed.errors import ConfigError
from sparsefed.jobs.serving.service import Service, ServiceOptions
from sparsefed.transport.address import Address
from sparsefed.transport.listener import listen

log = logging.getLogger(__name__)

DRAIN_SECONDS = 30  # for the calls in hand, at a stop
SWITCH_SECONDS = 0.001  # by default a busy thread holds up each step of a call for 5 ms
ACCEPTED_AT_ONCE = 4  # each holds a descriptor for a moment before the limit counts it
WAITING_CONNECTIONS = 2048  # that the kernel holds until they are accepted


class HttpServer(uvicorn.Server):
    """uvicorn with our routes, and with at most ``most_connections`` open at a time."""

    def __init__(
        self, service: Service, token: str | None, wait: float, most_connections: int
    ) -> None:
        connections = OpenConnections(most_connections)
        settings = uvicorn.Config(
            application(service, token, wait, connections),
            http=connections.protocol(),
            loop="asyncio",  # uvloop would accept all waiting connections at once
            backlog=ACCEPTED_AT_ONCE,
            lifespan="off",
            ws="none",
            log_config=None,
            log_level="error",  # it warns of every malformed call, and of every Upgrade header
            access_log=False,  # a caller may put an id in a URL
            server_header=False,
            timeout_keep_alive=KEEP_ALIVE_SECONDS,
            timeout_graceful_shutdown=DRAIN_SECONDS,
        )
        settings.load()
        super().__init__(settings)

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        """asyncio takes ``backlog`` for the length of the kernel's queue too, so lengthen that."""
        await super().startup(sockets)
        for listener in sockets or ():
            listener.listen(WAITING_CONNECTIONS)


def token_for(host: str) -> str | None:
    """The token in the environment. Without one, ``host`` must be reachable from here alone."""
    token = os.environ.get(TOKEN_VARIABLE)
    if token is None and not is_loopback(host):
        raise ConfigError(
            f"--host {host} would let anyone read and erase users. Set {TOKEN_VARIABLE} to a long "
            "random text, or listen on 127.0.0.1."
        )
    if token is not None and not (token.strip() and token.isascii() and token.isprintable()):
        raise ConfigError(f"{TOKEN_VARIABLE} is empty, or is not plain ASCII. Mend or unset it.")
    return token and token.strip()


def serve(run: Path, options: ServiceOptions, address: Address, wait: float) -> None:
    """Serve until SIGTERM or Ctrl-C. SIGHUP reads the run and the other files again."""
    token = token_for(address.host)
    memory.use_one_heap()
    sys.setswitchinterval(SWITCH_SECONDS)
    with ExitStack() as stack:
        stack.callback(signal.signal, signal.SIGHUP, signal.signal(signal.SIGHUP, signal.SIG_IGN))
        listener = stack.enter_context(listen(address, "--host and --port"))
        # asyncio sets this only on sockets that it made. Without it a kept connection waits 40 ms.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        service = stack.enter_context(closing(Service(run, options)))
        signal.signal(signal.SIGHUP, lambda *_: service.reload())
        server = HttpServer(service, token, wait, connection_limit())
        gc.freeze()  # so that looking for garbage after each reload delays no call
        where = Address(*listener.getsockname()[:2])
        with suppress(KeyboardInterrupt):  # uvicorn raises the signal again, once it has stopped
            log.info("Listening on http://%s, with the run %s.", where, service.served.run)
            server.run([listener])
    log.info("Stopped.")

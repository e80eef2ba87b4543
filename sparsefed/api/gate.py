"""What a call must pass before it is parsed: the token or the Host, the type, and the size."""

import asyncio
import hmac
import ipaddress
import re
from contextlib import suppress

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sparsefed.api.bodies import MOST_BYTES

TOKEN_VARIABLE = "SPARSEFED_API_TOKEN"
OPEN_PATH = "/health"  # the one route that needs no token
BODY_SECONDS = 10.0
LINGER_SECONDS = 2.0
_HOST = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<name>[^:]+))(?::[0-9]+)?")
_TOO_LARGE = f"body: it may have {MOST_BYTES:,} bytes at most."


def is_loopback(host: str) -> bool:
    """Judged without DNS, which someone else's name can point at this host too."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Gate:
    """Refuses a call that lacks the token, is not JSON, or is too large or too slow.

    Without a token, the Host and the type keep out any page in a browser on this host.
    """

    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app, self._token = app, token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        headers = Headers(scope=scope)
        try:
            self._check_caller(scope["path"], headers)
            if scope["method"] == "POST":
                receive = await _with_whole_body(headers, receive)
        except HTTPException as refusal:
            answer = JSONResponse({"detail": refusal.detail}, refusal.status_code, refusal.headers)
            if headers.get("connection", "").lower() == "close":
                await _answer_and_linger(answer, receive, send)
            else:
                await answer(scope, receive, send)
        else:
            await self._app(scope, receive, send)

    def _check_caller(self, path: str, headers: Headers) -> None:
        if self._token is None:
            host = _HOST.fullmatch(headers.get("host", ""))
            if not (host and is_loopback(host["ipv6"] or host["name"])):
                raise HTTPException(
                    403, f"Host: without {TOKEN_VARIABLE}, it must be localhost or 127.0.0.1."
                )
        elif path != OPEN_PATH:
            scheme, _, given = headers.get("authorization", "").partition(" ")
            is_right = hmac.compare_digest(given.strip().encode(), self._token.encode())
            if not (is_right and scheme.lower() == "bearer"):
                raise HTTPException(
                    401,
                    f"Authorization: send `Bearer` and the value of {TOKEN_VARIABLE}.",
                    {"WWW-Authenticate": "Bearer"},
                )


async def _answer_and_linger(answer: JSONResponse, receive: Receive, send: Send) -> None:
    """Drop the rest of the body before closing, or a client that is still sending sees a reset."""
    start = {"status": answer.status_code, "headers": answer.raw_headers}
    await send({"type": "http.response.start", **start})
    await send({"type": "http.response.body", "body": answer.body, "more_body": True})
    with suppress(TimeoutError):
        async with asyncio.timeout(LINGER_SECONDS):
            while (await receive()).get("more_body"):
                pass
    await send({"type": "http.response.body"})


async def _with_whole_body(headers: Headers, receive: Receive) -> Receive:
    """Read a JSON body up to the limit, and return a ``receive`` that gives it again."""
    if headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
        raise HTTPException(415, "Content-Type: it must be application/json.")
    if int(headers.get("content-length", 0)) > MOST_BYTES:
        raise HTTPException(413, _TOO_LARGE)
    body, more = bytearray(), True
    try:
        async with asyncio.timeout(BODY_SECONDS):
            while more:
                message = await receive()
                if message["type"] != "http.request":
                    raise HTTPException(400, "body: it was cut short.")
                body += message.get("body", b"")
                more = message.get("more_body", False)
                if len(body) > MOST_BYTES:
                    raise HTTPException(413, _TOO_LARGE)
    except TimeoutError:
        raise HTTPException(408, f"body: it must arrive within {BODY_SECONDS:g} s.") from None
    unread: list[Message] = [{"type": "http.request", "body": bytes(body)}]

    async def again() -> Message:
        return unread.pop() if unread else await receive()

    return again

"""What ``/openapi.json`` says of the token and of errors. FastAPI cannot see the gate's part."""

from typing import Any

from fastapi import FastAPI

from sparsefed.api.bodies import MOST_BYTES, Refusal
from sparsefed.api.gate import BODY_SECONDS, OPEN_PATH, TOKEN_VARIABLE

_EVERY_ROUTE = {
    403: "The API has no token, and the Host header names another host than loopback.",
    500: "The call met a bug. The API's log says where.",
}
_EVERY_BODY = {
    400: "The body was cut short, or cannot be decoded.",
    408: f"The body did not arrive within {BODY_SECONDS:g} s.",
    413: f"The body has more than {MOST_BYTES:,} bytes.",
    415: "The Content-Type is not application/json.",
}
_BY_PATH = {
    "/welcome": {409: "The run is not private, or the API is read-only."},
    "/forget": {
        409: "The API is read-only.",
        503: "The users may not have been erased. Call again later.",
    },
}


def errors_of(path: str, has_body: bool) -> dict[int | str, dict[str, Any]]:
    """A route's errors, as FastAPI's ``responses`` takes them. FastAPI adds 422 itself."""
    errors = _EVERY_ROUTE | _BY_PATH.get(path, {})
    if has_body:
        errors |= _EVERY_BODY
    if path != OPEN_PATH:
        errors[401] = "The token is missing or wrong."
    return {code: {"model": Refusal, "description": errors[code]} for code in sorted(errors)}


def add_token(app: FastAPI, is_required: bool) -> None:
    """Name the bearer token in the schema, once all routes are there.

    An API without a token names it too, so a client generated from one can log in to another.
    """
    schema = app.openapi()  # FastAPI keeps this very object
    bearer = {"type": "http", "scheme": "bearer", "description": f"The API's {TOKEN_VARIABLE}."}
    schema["components"]["securitySchemes"] = {"token": bearer}
    ways: list[dict[str, list[str]]] = [{"token": []}] if is_required else [{"token": []}, {}]
    for path, operations in schema["paths"].items():
        for operation in operations.values():
            operation["security"] = [] if path == OPEN_PATH else ways

"""The routes. A call that waits for the social party holds no thread, and so delays no other."""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, PlainTextResponse
from prometheus_client.exposition import choose_encoder

from sparsefed import __version__
from sparsefed.api import bodies, schema
from sparsefed.api.bodies import text_of
from sparsefed.api.connections import OpenConnections
from sparsefed.api.gate import Gate
from sparsefed.api.metrics import Counting, Metrics
from sparsefed.errors import InputError, SparsefedError
from sparsefed.jobs.serving import answers
from sparsefed.jobs.serving.service import Service

WELCOME_SECONDS = 10.0  # the least that /welcome waits, since no customer waits for it
MOST_FAULTS = 10


class Routes:
    """Each public method is the route of its name. ``wait`` is in seconds."""

    def __init__(self, service: Service, metrics: Metrics, wait: float) -> None:
        self._service, self._metrics, self._wait = service, metrics, wait

    async def recommend(self, body: bodies.Recommend) -> bodies.Recommended:
        """One user's best items, and what they come from."""
        user, model = text_of(body.user), self._service.served.model
        items = None if body.items is None else _texts(body.items)
        wishes = user, body.n, items, _texts(body.history or ()), body.keep_seen
        try:
            if answers.is_in_memory(model, user):
                found = answers.listing(model, *wishes)
            else:
                if body.welcome:
                    await self._sign_up([user], self._wait)
                model = self._service.served.model
                found = await asyncio.to_thread(partial(answers.listing, model, *wishes))
        except InputError as error:
            fault = {"loc": ("body", "items"), "msg": str(error), "type": "unknown_items"}
            raise RequestValidationError([fault]) from None
        self._metrics.lists.labels(found.source).inc()
        return bodies.Recommended(user=body.user, **vars(found))

    async def predict(self, body: bodies.Predict) -> bodies.Predicted:
        """The rating, or for implicit feedback the score, of each pair."""
        users, items = _texts(p.user for p in body.pairs), _texts(p.item for p in body.pairs)
        model = self._service.served.model
        found = await asyncio.to_thread(answers.predictions, model, users, items)
        return bodies.Predicted(predictions=found)

    async def welcome(self, body: bodies.Users) -> bodies.Welcomed:
        """Ask the social party about those of these users who are new."""
        if self._service.sign_ups is None:
            raise HTTPException(
                409, "users: only a run with privacy.release=private can welcome new ones."
            )
        users = {user: text_of(user) for user in body.users}
        new = {*await self._sign_up([*users.values()], max(self._wait, WELCOME_SECONDS))}
        left = {*await self._strangers([*new])}
        return bodies.Welcomed(
            added=_among(users, new - left),
            known=_among(users, {*users.values()} - new),
            unanswered=_among(users, left),
        )

    async def forget(self, body: bodies.Users) -> bodies.Erased:
        """Erase users from the run, its series, that series' other runs and their MLflow models."""
        if not (users := {user: text_of(user) for user in body.users}):
            return bodies.Erased(forgotten=[], unreached=[])
        try:
            done = await asyncio.wrap_future(self._service.forget([*users.values()]))
        except (SparsefedError, OSError) as error:
            raise HTTPException(503, f"They may not be erased. Call again later. {error}") from None
        return bodies.Erased(forgotten=_among(users, {*done.forgotten}), unreached=done.unreached)

    async def health(self) -> bodies.Health:
        """The run that is served. Lists need no social party, so its state is in /metrics."""
        return bodies.Health(status="ok", run=str(self._service.served.run))

    async def metrics(self, request: Request) -> Response:
        """Counts and times for Prometheus, in the format that the Accept header asks for."""
        encode, media_type = choose_encoder(request.headers.get("accept", ""))
        return Response(encode(self._metrics.registry), media_type=media_type)

    async def _strangers(self, users: list[str]) -> list[str]:
        return await asyncio.to_thread(answers.strangers, self._service.served.model, users)

    async def _sign_up(self, users: list[str], seconds: float) -> list[str]:
        """Ask about those who are new, and return them, within so many seconds."""
        deadline = asyncio.get_running_loop().time() + seconds
        if not (self._service.sign_ups and (new := await self._strangers(users))):
            return []
        with suppress(TimeoutError):  # a request that has left goes on, and its answer is kept
            async with asyncio.timeout_at(deadline):
                await asyncio.wrap_future(self._service.sign_ups.submit(new))
        return new


def application(
    service: Service, token: str | None, wait: float, connections: OpenConnections
) -> FastAPI:
    """The ASGI application. A sign-up waits up to ``wait`` seconds for the social party."""
    app = FastAPI(
        title="sparsefed",
        version=__version__,
        docs_url=None,  # these pages are for browsers, and load others' scripts
        redoc_url=None,
        redirect_slashes=False,
        exception_handlers={RequestValidationError: _refuse},
    )
    metrics = Metrics(service, connections)
    routes = Routes(service, metrics, wait)
    paths = {
        _add_route(app, "POST", routes.recommend),
        _add_route(app, "POST", routes.predict),
        _add_route(app, "POST", routes.welcome),
        _add_route(app, "POST", routes.forget),
        _add_route(app, "GET", routes.health),
        _add_route(app, "GET", routes.metrics, response_class=PlainTextResponse),
    }
    schema.add_token(app, is_required=token is not None)
    app.add_middleware(Gate, token=token)
    app.add_middleware(Counting, metrics=metrics, routes=paths)
    return app


def _add_route(app: FastAPI, method: str, route: Callable[..., Any], **options: Any) -> str:
    """Serve a method of ``Routes`` under its own name, and return that path."""
    path = f"/{route.__name__}"
    options |= {"operation_id": route.__name__, "response_model_exclude_defaults": True}
    errors = schema.errors_of(path, has_body=method == "POST")
    app.add_api_route(path, route, methods=[method], responses=errors, **options)
    if method == "GET":  # load balancers and monitors often ask with HEAD
        app.add_api_route(path, route, methods=["HEAD"], include_in_schema=False, **options)
    return path


async def _refuse(_: Request, error: Any) -> Response:
    """FastAPI's own answer, but short and without the input, which callers would log."""
    faults = [
        {"loc": list(map(_printable, fault["loc"])), "msg": fault["msg"], "type": fault["type"]}
        for fault in error.errors()[:MOST_FAULTS]
    ]
    return JSONResponse({"detail": faults}, 422)


def _printable(place: str | int) -> str | int:
    return place if isinstance(place, int) else place[:80].encode(errors="replace").decode()


def _texts(ids: Iterable[str | int]) -> list[str]:
    return list(map(text_of, ids))


def _among(users: dict[str | int, str], texts: set[str]) -> list[str | int]:
    """These users, in the order and the form in which they were asked for."""
    return [user for user, text in users.items() if text in texts]

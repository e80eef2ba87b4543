"""The routes. A call that waits for the social party holds no thread, and so delays no other."""

import asyncio
from collections.abc import Callable, Container, Iterable
from contextlib import suppress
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
from sparsefed.api.metrics import CallCounter, Metrics
from sparsefed.errors import InputError, SparsefedError
from sparsefed.jobs.forget.rating_party import NO_BALLOTS
from sparsefed.jobs.serving import answers
from sparsefed.jobs.serving.service import Service
from sparsefed.model.saved import Model

WELCOME_SECONDS = 10.0  # the least that /welcome waits, since no customer waits for it
MOST_FAULTS = 10
READ_ONLY = "This API serves a copy, with --read-only. Call the API that holds the series."


class Routes:
    """Each public method is the route of its name. ``wait`` is in seconds."""

    def __init__(self, service: Service, metrics: Metrics, wait: float) -> None:
        self._service, self._metrics, self._wait = service, metrics, wait

    async def recommend(self, body: bodies.Recommend) -> bodies.Recommended:
        """One user's or visitor's best items, and what they come from."""
        query, served = _query_of(body), self._service.served
        if not query.friends and served.is_shaped_by_links:
            raise _fault(
                "friends", "The links shaped this whole model. Serve one of model.kind=mf."
            )
        if answers.is_in_memory(served.model, query.user):
            found = self._listing(served.model, query)
        else:
            if body.welcome and query.friends and query.user is not None:
                await self._sign_up(await self._strangers([query.user]), self._wait)
            found = await asyncio.to_thread(self._listing, self._service.served.model, query)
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
        if self._service.writer is None:
            raise HTTPException(409, READ_ONLY)
        if self._service.sign_ups is None:
            raise HTTPException(
                409, "users: only a run with privacy.release=private can welcome new ones."
            )
        users = {user: text_of(user) for user in body.users}
        new = await self._strangers(list(users.values()))
        without_consent = await self._sign_up(new, max(self._wait, WELCOME_SECONDS))
        still_new = set(await self._strangers(new))
        return bodies.Welcomed(
            added=_among(users, set(new) - still_new),
            known=_among(users, set(users.values()) - set(new)),
            unanswered=_among(users, still_new),
            without_consent=_among(users, still_new.intersection(without_consent)),
        )

    async def forget(self, body: bodies.Forget) -> bodies.Erased:
        """Erase users from the run, its series, that series' other runs and their MLflow models."""
        if self._service.writer is None:
            raise HTTPException(409, READ_ONLY)
        if body.friends_only and self._service.served.is_shaped_by_links:
            raise _fault("friends_only", NO_BALLOTS)
        users = {user: text_of(user) for user in body.users}
        if not users:
            return bodies.Erased(forgotten=[], unreached=[])
        erasure = self._service.writer.forget(list(users.values()), body.friends_only)
        try:
            done = await asyncio.wrap_future(erasure)
        except (SparsefedError, OSError) as error:
            raise HTTPException(503, f"They may not be erased. Call again later. {error}") from None
        return bodies.Erased(
            forgotten=_among(users, set(done.forgotten)),
            unreached=done.unreached,
            similar={str(user): done.similar[users[user]] for user in _among(users, done.similar)},
        )

    async def health(self) -> bodies.Health:
        """The run that is served, and whether sign-ups can be stored.

        It is 200 while lists are served, so that no load balancer takes the API out for less.
        """
        problem, run = self._service.problem, str(self._service.served.run)
        return bodies.Health(status="degraded" if problem else "ok", run=run, problem=problem)

    async def metrics(self, request: Request) -> Response:
        """Counts and times for Prometheus, in the format that the Accept header asks for."""
        encode, media_type = choose_encoder(request.headers.get("accept", ""))
        return Response(encode(self._metrics.registry), media_type=media_type)

    async def _strangers(self, users: list[str]) -> list[str]:
        return await asyncio.to_thread(answers.strangers, self._service.served.model, users)

    async def _sign_up(self, users: list[str], seconds: float) -> list[str]:
        """Ask about new users, and wait so long at most. Return those who have not consented."""
        if users and (sign_ups := self._service.sign_ups):
            with suppress(TimeoutError):  # a request that has left goes on, and its answer is kept
                async with asyncio.timeout(seconds):
                    return await asyncio.wrap_future(sign_ups.submit(users))
        return []

    def _listing(self, model: Model, query: answers.ListQuery) -> answers.Listing:
        try:
            return answers.listing(model, query, self._service.exclusions.rows_in(model))
        except InputError as error:
            raise _fault("items", str(error), "unknown_items") from None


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
    app.add_middleware(CallCounter, metrics=metrics, routes=paths)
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


def _query_of(body: bodies.Recommend) -> answers.ListQuery:
    if body.user is None and body.history is None:
        raise _fault("user", "Give a user, or a visitor's history.", "missing")
    return answers.ListQuery(
        user=None if body.user is None else text_of(body.user),
        n=body.n,
        items=None if body.items is None else _texts(body.items),
        history=_texts(body.history or ()),
        exclude=_texts(body.exclude or ()),
        keep_seen=body.keep_seen,
        friends=body.friends,
    )


def _fault(field: str, message: str, kind: str = "value_error") -> RequestValidationError:
    """A 422 like FastAPI's own, for a field that is well formed and still cannot be used."""
    return RequestValidationError([{"loc": ("body", field), "msg": message, "type": kind}])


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


def _among(users: dict[str | int, str], texts: Container[str]) -> list[str | int]:
    """These users, in the order and the form in which they were asked for."""
    return [user for user, text in users.items() if text in texts]

"""The console's routes. Each page shows what a route of the API answers."""

from collections.abc import Callable
from functools import partial
from importlib import resources
from typing import Any, TypeVar, get_args
from urllib.parse import urlencode

import msgspec
from msgspec.structs import asdict
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Route

from flexwatch.console import api
from flexwatch.console.board import Board
from flexwatch.console.openapi import Endpoint, document
from flexwatch.console.sources import ResultSource
from flexwatch.report import sentences
from flexwatch.report.chart import chart_of
from flexwatch.report.page import render
from flexwatch.report.verification import ShownResult
from schemas.outputs import Verdict
from schemas.status import Progress

Q = TypeVar("Q", bound=api.Paged)

# What fits the first screen of a control room, and its short lists.
_MOST_CHARTS, _MOST_LINES = 12, 8
_OPERATIONS = (
    Endpoint("pools", "/api/pools", "The pools.", api.PoolQuery, api.PoolPage),
    Endpoint(
        "activations",
        "/api/activations",
        "The activations.",
        api.ActivationQuery,
        api.ActivationPage,
    ),
    Endpoint(
        "activation",
        "/api/activations/{id}",
        "One activation, with a page of its shares.",
        api.ShareQuery,
        api.ActivationDetail,
    ),
)


def console(board: Board, source: ResultSource) -> Starlette:
    answers = _Answers(board, source)
    pages = _Pages(answers, board, source)
    script = resources.files("flexwatch.console").joinpath("live.js").read_bytes()
    routes: dict[str, Callable[[Request], Response]] = {
        "/": pages.now,
        "/activations": pages.activations,
        # A browser would resolve an id such as `..` in a path.
        "/activation": pages.activation,
        "/pools": pages.pools,
        "/live.js": lambda _: Response(script, media_type="text/javascript"),
        "/api/pools": lambda request: _json(answers.pools(request)),
        "/api/activations": lambda request: _json(answers.activations(request)),
        "/api/activations/{id:path}": lambda request: _json(answers.activation(request)),
        "/openapi.json": lambda _: _json(document(_OPERATIONS)),
    }
    app = Starlette(
        routes=[Route(path, respond) for path, respond in routes.items()],
        exception_handlers={HTTPException: pages.refusal},
    )
    app.router.redirect_slashes = False
    return app


class _Answers:
    def __init__(self, board: Board, source: ResultSource) -> None:
        self._board = board
        self._source = source

    def pools(self, request: Request) -> api.PoolPage:
        return self._board.pools(_query(request, api.PoolQuery))

    def activations(self, request: Request) -> api.ActivationPage:
        return self._board.activations(_query(request, api.ActivationQuery), self._source.now())

    def activation(self, request: Request) -> api.ActivationDetail:
        board = self._board
        name = request.path_params.get("id", request.query_params.get("id", ""))
        query = _query(request, api.ShareQuery)
        if (summary := board.summary(name)) is None:
            raise HTTPException(404, f"there is no activation {name!r}")
        revisions = board.revisions(name)
        shares, total = board.shares(name, summary.revision, query)
        if summary.verdict or (revisions and summary.state == "cancelled"):
            intervals = revisions[0].verification.intervals
            reason = sentences.reason(revisions[0].verification, revisions[0].settlement)
        else:
            intervals = state.intervals if (state := board.state(name)) else ()
            reason = self.waiting(summary) or f"It is {summary.state}."
        return api.ActivationDetail(
            reason=reason,
            intervals=intervals,
            revisions=revisions,
            detections=board.detections(name),
            shares=shares,
            total=total,
            **asdict(summary),
        )

    def waiting(self, one: api.ActivationSummary) -> str:
        if one.waiting_for is None:
            return ""
        return sentences.waiting(one.waiting_for, one.pool, one.due, self._source.now())


class _Pages:
    def __init__(self, answers: _Answers, board: Board, source: ResultSource) -> None:
        self._answers = answers
        self._board = board
        self._source = source

    def now(self, request: Request) -> Response:
        board = self._board
        running = board.running(_MOST_CHARTS)
        troubled = api.ActivationQuery(troubled=True, limit=_MOST_LINES)
        return self._page(
            request,
            "now",
            running=running,
            charts={
                one.activation: self._live_chart(one.activation) for one in running.activations
            },
            troubled=board.activations(troubled, self._source.now()),
            held=board.held_pools()[:_MOST_LINES],
            awaited=board.awaited(_MOST_LINES),
            results=board.latest_results(_MOST_LINES),
        )

    def activations(self, request: Request) -> Response:
        return self._page(
            request,
            "activations",
            found=self._answers.activations(request),
            query=_query(request, api.ActivationQuery),
            states=get_args(Progress),
            verdicts=get_args(Verdict),
        )

    def activation(self, request: Request) -> Response:
        one = self._answers.activation(request)
        shown = None
        if one.verdict:
            standing = one.revisions[0]
            shown = ShownResult.of(standing.verification, standing.settlement, one.timezone)
        return self._page(
            request,
            "activation",
            one=one,
            shown=shown,
            drawn=None if shown else self._live_chart(one.activation),
            status=self._board.pool(one.pool),
            query=_query(request, api.ShareQuery),
        )

    def pools(self, request: Request) -> Response:
        query = _query(request, api.PoolQuery)
        return self._page(request, "pools", found=self._answers.pools(request), query=query)

    def refusal(self, request: Request, error: Any) -> Response:
        if request.url.path.startswith("/api/"):
            response = _json(api.Problem(error.detail))
        else:
            response = self._page(request, "refusal", detail=error.detail)
        response.status_code = error.status_code
        response.headers.update(error.headers or {})
        return response

    def _live_chart(self, name: str) -> object:
        state = self._board.state(name)
        return state and chart_of(state, state.timezone)

    def _page(self, request: Request, name: str, **values: Any) -> Response:
        now = self._source.now()
        text = render(
            f"console/{name}.html",
            page=name,
            source=self._source,
            waiting=self._answers.waiting,
            age=lambda time: sentences.duration(now - time),
            stale=lambda time: time is not None and now - time > sentences.OVERDUE,
            link=lambda path, **given: f"{path}?{urlencode(given)}",
            at_offset=partial(_at_offset, request),
            **values,
        )
        return HTMLResponse(text)


def _query(request: Request, kind: type[Q]) -> Q:
    """A form sends its empty fields too."""
    given = {name: value for name, value in request.query_params.items() if value and name != "id"}
    try:
        return msgspec.convert(given, kind, strict=False)
    except msgspec.ValidationError as error:
        raise HTTPException(400, f"the query is wrong: {error}") from None


def _at_offset(request: Request, offset: int) -> str:
    return f"?{urlencode({**request.query_params, 'offset': max(offset, 0)})}"


def _json(answer: object) -> Response:
    return Response(msgspec.json.encode(answer), media_type="application/json")

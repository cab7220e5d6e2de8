"""The dashboard's server: the page, a read-only JSON API, a health route and metrics."""

import socket
import threading
from typing import Self

import uvicorn
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Route

from gridsleuth.live.addresses import LOOPBACK, cannot_listen
from gridsleuth.live.monitor import Monitor
from gridsleuth.model.errors import InputError
from gridsleuth.web.access import Guard, check_access
from gridsleuth.web.board import Board, staleness
from gridsleuth.web.metrics import CONTENT_TYPE, metrics
from gridsleuth.web.page import render, script
from gridsleuth.web.reports import facts

_SCRIPTS = ("plotly.min.js", "figures.js", "dashboard.js")
_HEADERS = [
    ("Cache-Control", "no-cache"),
    ("Referrer-Policy", "no-referrer"),
    ("X-Content-Type-Options", "nosniff"),
    ("Cross-Origin-Resource-Policy", "same-origin"),
]


def _application(board: Board) -> Starlette:
    monitor = board.monitor

    def home(_: Request) -> Response:
        return HTMLResponse(render("dashboard.html", _SCRIPTS, True, facts=facts(monitor.network, ())))

    def static(request: Request) -> Response:
        if (name := request.path_params["name"]) not in _SCRIPTS:
            raise HTTPException(404)
        return Response(script(name), media_type="text/javascript")

    def report(request: Request) -> Response:
        if (page := board.report(number := request.path_params["id"])) is None:
            raise HTTPException(404, "There is no such finding.")
        if "download" in request.query_params:
            saved_as = f'attachment; filename="finding-{number}.html"'
            return HTMLResponse(page.to_html(), headers={"Content-Disposition": saved_as})
        return HTMLResponse(page.to_html(served=True))

    def finding(request: Request) -> Response:
        record = board.record(request.path_params["id"])
        return JSONResponse(record or {"error": "there is no such finding"}, 200 if record else 404)

    def health(_: Request) -> Response:
        why = staleness(monitor.status())
        return JSONResponse({"ok": not why, "reason": why or None}, 503 if why else 200)

    def store_failed(_: Request, error: Exception) -> Response:
        return PlainTextResponse(str(error), 503)

    routes = {
        "/": home,
        "/static/{name}": static,
        "/view": lambda _: JSONResponse(board.view()),
        "/view/picture": lambda _: JSONResponse(board.picture()),
        "/findings/{id:int}": report,
        "/api/status": lambda _: JSONResponse(monitor.status().to_dict()),
        "/api/findings": lambda _: JSONResponse(monitor.status().findings),
        "/api/findings/{id:int}": finding,
        "/health": health,
        "/metrics": lambda _: Response(metrics(monitor.status()), media_type=CONTENT_TYPE),
    }
    return Starlette(
        routes=[Route(path, endpoint, methods=["GET"]) for path, endpoint in routes.items()],
        exception_handlers={InputError: store_failed},
    )


class Dashboard:
    """Serves a monitor from a thread of its own, inside a `with` block. Enter that before `monitor.run()`.

    Args:
        port: 0 picks a free one; see `url`.
        token: If set, every request must carry it. Any `host` but loopback needs one.
    """

    def __init__(
        self, monitor: Monitor, port: int = 0, *, host: str = LOOPBACK, token: str | None = None
    ) -> None:
        check_access(host, token)
        if not 0 <= port <= 0xFFFF:
            raise InputError(f"{port} is not a port", "Give 0 to 65535.", place="--web")
        self.host, self.port, self._token, self._board = host, port, token, Board(monitor)

    @property
    def url(self) -> str:
        host = socket.gethostname() if self.host in ("", "0.0.0.0", "::") else self.host
        return f"http://{f'[{host}]' if ':' in host else host}:{self.port}/"

    def __enter__(self) -> Self:
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            self._listener = socket.create_server((self.host, self.port), family=family)
        except OSError as error:
            raise cannot_listen(error, f"--web {self.port}") from None
        self.port = self._listener.getsockname()[1]
        config = uvicorn.Config(
            Guard(_application(self._board), self._token, f"gridsleuth-{self.port}"),
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,
            headers=_HEADERS,
            timeout_graceful_shutdown=1,
        )
        self._server, self._unsubscribe = (
            uvicorn.Server(config),
            self._board.monitor.subscribe(self._board.hear),
        )
        self._thread = threading.Thread(target=self._server.run, args=([self._listener],), daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._unsubscribe()
        self._server.should_exit = True
        self._thread.join(5)
        self._listener.close()

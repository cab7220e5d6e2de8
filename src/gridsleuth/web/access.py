"""Who may read the dashboard."""

import hmac
import re
from dataclasses import dataclass
from ipaddress import ip_address

from starlette.requests import Request
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from gridsleuth.model.errors import InputError

_TOKEN = re.compile(r"[A-Za-z0-9_.~-]{16,512}")
_HOST = re.compile(r"(?:\[([0-9a-fA-F:]+)\]|([^:\[\]]+))(?::[0-9]+)?")
_MAKE_ONE = 'python -c "import secrets; print(secrets.token_urlsafe())" makes one.'


def is_loopback(host: str) -> bool:
    """By its spelling, since whoever owns a name can point it here."""
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def check_access(host: str, token: str | None) -> None:
    if token is not None and not _TOKEN.fullmatch(token):
        cause = "a token is 16 or more letters, digits, hyphens or underscores"
        raise InputError(cause, _MAKE_ONE, place="--web-token")
    if token is None and not is_loopback(host):
        remedy = f"Set GRIDSLEUTH_WEB_TOKEN or --web-token; {_MAKE_ONE}"
        raise InputError(f"{host!r} would show the grid to other computers", remedy, place="--web-host")


@dataclass
class Guard:
    """With no token, the Host header must name this computer: that keeps out a page that rebinds its name."""

    app: ASGIApp
    token: str | None
    cookie: str  # its name; cookies do not tell ports apart

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await (self._intercepted(Request(scope)) or self.app)(scope, receive, send)

    def _matches(self, given: str) -> bool:
        return self.token is not None and hmac.compare_digest(given.encode(), self.token.encode())

    def _intercepted(self, request: Request) -> Response | None:
        if self.token is None:
            host = _HOST.fullmatch(request.headers.get("host", ""))
            if host and is_loopback(host[1] or host[2]):
                return None
            return PlainTextResponse("Open this page as localhost or 127.0.0.1.", 400)
        scheme, _, bearer = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer" and self._matches(bearer):
            return None
        if self._matches(request.query_params.get("token", "")):
            response = RedirectResponse("/", 303)  # takes the token out of the address bar
            response.set_cookie(self.cookie, self.token, httponly=True, samesite="lax")
            return response
        if self._matches(request.cookies.get(self.cookie, "")):
            return None
        advice = "Open /?token=TOKEN, or send the header Authorization: Bearer TOKEN."
        return PlainTextResponse(advice, 401, {"WWW-Authenticate": "Bearer"})

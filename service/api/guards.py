"""Who may ask, and how much: the token, the Host and Origin checks, and the size of a request."""

import hmac
from hashlib import sha256
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import HTMLResponse, JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from spinstop.service.daemon.config import Config, is_loopback

MAX_BODY_BYTES = 1 << 20

# This route streams its body to a file, and has a limit of its own.
_UPLOAD = ("POST", "/api/v1/runs/upload")
_COOKIE_AGE_S = 90 * 86_400
_HEADERS = {"X-Content-Type-Options": "nosniff", "X-Frame-Options": "DENY", "Referrer-Policy": "same-origin"}
_CHALLENGE = {"WWW-Authenticate": "Bearer"}
_TOKEN_FORM = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta name="color-scheme" content="light dark"><link rel="icon" href="data:,"><title>spinstop</title>
<form style="font: 1.1rem system-ui; max-width: 24rem; margin: 20vh auto"><h1>spinstop</h1><p>{}</p>
<label>Token <input name="token" type="password" autofocus required></label> <button>Open</button></form>
"""


class Guards:
    """ASGI middleware before every route and WebSocket."""

    def __init__(self, app: ASGIApp, config: Config) -> None:
        self._app = app
        self._hosts = {_host_name(host) for host in config.allowed_hosts} - {""}
        self._token = config.token.get_secret_value() if config.token else ""
        self._cookie = hmac.new(self._token.encode(), b"spinstop cookie", sha256).hexdigest()
        # Cookies know no ports, so daemons with different tokens on one host need different names.
        self._cookie_name = f"spinstop_{sha256(self._cookie.encode()).hexdigest()[:4]}"

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        request = HTTPConnection(scope)
        answer = self._check_site(request) or self._check_token(request)
        if scope["type"] == "websocket":
            await (send({"type": "websocket.close"}) if answer else self._app(scope, receive, send))
            return
        if answer is None and (scope["method"], scope["path"]) == _UPLOAD:
            await self._app(scope, receive, send_with_headers)
            return
        if answer is None:
            body = await _read_body(request, receive)
            if body is not None:
                await self._app(scope, _replaying(body, receive), send_with_headers)
                return
            answer = _refuse(413, f"the request is over the limit of {MAX_BODY_BYTES:,} bytes")
        await answer(scope, receive, send_with_headers)

    def _check_site(self, request: HTTPConnection) -> Response | None:
        """Keeps out another site's page, also one whose name has been pointed at this machine."""
        host, origin = request.headers.get("host", ""), request.headers.get("origin")
        name = _host_name(host)
        if not (self._token or is_loopback(name) or name in self._hosts):
            return _refuse(403, "this host name is not in the configuration's allowed_hosts")
        if origin is None:
            linked = request.headers.get("sec-fetch-mode") == "navigate" and request.scope["path"] == "/"
            foreign = request.headers.get("sec-fetch-site") in ("cross-site", "same-site") and not linked
        else:
            site = origin.partition("://")[2]
            foreign = site.lower() != host.lower() and _host_name(site) not in self._hosts
        return _refuse(403, "pages of other sites may not use this daemon") if foreign else None

    def _check_token(self, request: HTTPConnection) -> Response | None:
        if not self._token:
            return None
        page = request.scope["path"] == "/" and request.scope.get("method") == "GET"
        typed = request.query_params.get("token") if page else None
        if typed is not None and _same(typed.strip(), self._token):
            welcome = RedirectResponse("./", 303)
            secure = request.scope["scheme"] == "https"
            welcome.set_cookie(self._cookie_name, self._cookie, _COOKIE_AGE_S, httponly=True, secure=secure)
            return welcome
        scheme, _, bearer = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer" and _same(bearer.strip(), self._token):
            return None
        if _same(request.cookies.get(self._cookie_name, ""), self._cookie):
            return None
        if page:
            prompt = "This daemon needs its token." if typed is None else "That is not the token."
            return HTMLResponse(_TOKEN_FORM.format(prompt), 401, _CHALLENGE)
        return JSONResponse({"detail": "the token is missing or wrong"}, 401, _CHALLENGE)


def _host_name(host: str) -> str:
    try:
        return "" if "@" in host else urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""


def _same(given: str, wanted: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), wanted.encode())


def _refuse(status: int, detail: str) -> Response:
    return JSONResponse({"detail": detail}, status)


async def _read_body(request: HTTPConnection, receive: Receive) -> bytes | None:
    """None as soon as it is known to be too long."""
    if float(request.headers.get("content-length", "0")) > MAX_BODY_BYTES:
        return None
    body = bytearray()
    while len(body) <= MAX_BODY_BYTES:
        message = await receive()
        body += message.get("body", b"")
        if not message.get("more_body") and len(body) <= MAX_BODY_BYTES:
            return bytes(body)
    return None


def _replaying(body: bytes, receive: Receive) -> Receive:
    waiting = [{"type": "http.request", "body": body}]

    async def replay() -> Message:
        return waiting.pop() if waiting else await receive()

    return replay

"""The page's server. It answers on this machine only, and only under its secret address."""

from __future__ import annotations

import contextlib
import logging
import mimetypes
import os
import secrets
import socket
import threading
from collections.abc import Iterator

import flask
from flask import request
from werkzeug.serving import make_server

from deblur_cli.base.errors import SettingsError, reason
from deblur_cli.web.choices import Choices
from deblur_cli.web.facts import about_picture
from deblur_cli.web.lanes import Lanes
from deblur_cli.web.pictures import Viewing
from deblur_cli.web.saving import Saving
from deblur_cli.web.tuning import Tuning

_HOST = "127.0.0.1"
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' blob:; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_REFUSAL = "Open the whole address that `deblur tune` printed.\n"


@contextlib.contextmanager
def serving(tuning: Tuning, port: int) -> Iterator[tuple[str, Lanes]]:
    """Serve the page in a thread for the length of the block, and give its secret address and its requests.

    Port 0 takes any free one.
    """
    token, lanes, saving = secrets.token_urlsafe(18), Lanes(), Saving(tuning)
    try:
        # Left to itself, the library would print its own complaint and exit.
        listener = socket.create_server((_HOST, port))
    except OSError as error:
        cause = reason(OSError(os.strerror(error.errno or 0)))
        raise SettingsError(f"--port {port}: {cause}; give another, or leave it out") from None
    logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
    with listener:
        port = listener.getsockname()[1]
        server = make_server(_HOST, port, _app(tuning, token, lanes, saving), True, fd=listener.fileno())
    threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
    try:
        yield f"http://{_HOST}:{port}/{token}/", lanes
    finally:
        server.shutdown()
        lanes.cancel_all()
        saving.stop()


def _app(tuning: Tuning, token: str, lanes: Lanes, saving: Saving) -> flask.Flask:
    # The registry of Windows may call scripts plain text, which browsers refuse to run.
    mimetypes.add_type("text/javascript", ".js")
    app = flask.Flask(__package__, static_url_path=f"/{token}/static")
    # Another site may point a name of its own at this machine.
    app.config |= {"TRUSTED_HOSTS": [_HOST, "localhost"], "MAX_CONTENT_LENGTH": 2**24}

    @app.before_request
    def admit() -> flask.Response | None:
        has_token = secrets.compare_digest(request.path.split("/")[1].encode(), token.encode())
        is_own = request.origin in (None, f"http://{request.headers.get('Host')}")
        return None if has_token and is_own else flask.Response(_REFUSAL, 403, mimetype="text/plain")

    @app.after_request
    def restrict(response: flask.Response) -> flask.Response:
        response.headers.update(_HEADERS)
        return response

    @app.get(f"/{token}/")
    def page() -> str:
        return flask.render_template("page.html", about=about_picture(tuning))

    @app.post(f"/{token}/<any(before, draft, final, sweep, likely, map, config, command, save, rejoin):what>")
    def answer(what: str) -> flask.Response:
        sent = request.get_json()

        def work(cancel: threading.Event) -> Iterator[bytes]:
            if what == "save":
                return saving.save(Choices.of(tuning.start, sent))
            return saving.rejoin() if what == "rejoin" else getattr(Viewing(tuning, sent, cancel), what)()

        messages = lanes.stream(str(sent.get("lane")), work)
        return flask.Response(messages, mimetype="application/octet-stream")

    @app.post(f"/{token}/cancel")
    def cancel() -> str:
        saving.cancel.set()
        return ""

    return app

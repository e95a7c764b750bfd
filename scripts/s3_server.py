"""Moto's S3 server on loopback, in a process of its own, with latency and failures to order.

For tests and studies: `with S3Server() as server`, and then put `server.environment` in the environment.
"""

import io
import json
import logging
import os
import random
import re
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

Answer = tuple[str, list[tuple[str, str]], bytes]

BUCKET = "trees"
KEYS = {"AWS_ACCESS_KEY_ID": "dummy-key-id-4711", "AWS_SECRET_ACCESS_KEY": "dummy-secret-0815"}
CONTROL = "/_control"
FAULTS = ("busy", "reset", "answer lost", "cut short")
CALM = {
    "latency": 0.0,  # seconds
    "failures": 0.0,  # the share of requests
    "faults": FAULTS,
    "changes_left": None,  # after so many writes and deletions, all others are denied
    "denies": False,
    "ignores": [],  # of the headers If-Match and If-None-Match
    "lacks": [],  # headers to which the answer is 501
    "matches_tags": "any",  # or only "unquoted" ones, or "none"
    "errors": [],  # the next answers, each a status, a code and perhaps more XML
}


class S3Server:
    def __enter__(self) -> "S3Server":
        self._process = subprocess.Popen(
            [sys.executable, __file__], stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=os.environ | KEYS
        )
        assert self._process.stdout is not None
        self.endpoint = f"http://127.0.0.1:{int(self._process.stdout.readline())}"
        self.environment = KEYS | {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_REGION": "us-east-1",
            "NO_PROXY": "127.0.0.1",
        }
        self._send("PUT", f"/{BUCKET}", b"")
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.communicate()

    def _send(self, method: str, path: str, body: bytes) -> bytes:
        request = urllib.request.Request(self.endpoint + path, body, method=method)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer:
            return answer.read()

    def behave(self, **settings: Any) -> Counter[str]:
        """Take these settings, and CALM for the others. Gives the counts since the last call."""
        return Counter(json.loads(self._send("POST", CONTROL, json.dumps(CALM | settings).encode())))


class _Weather:
    """A WSGI application around moto's."""

    def __init__(self, application: Any) -> None:
        self._application, self._settings = application, dict(CALM)
        self._counts: Counter[str] = Counter()
        self._random, self._lock = random.Random(0), threading.Lock()
        self._waiting = 0

    def __call__(self, environ: dict[str, Any], start: Any) -> Iterable[bytes]:
        body = environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        environ["wsgi.input"] = io.BytesIO(body)
        with self._lock:
            if environ["PATH_INFO"] == CONTROL:
                self._settings, counts, self._counts = json.loads(body), self._counts, Counter()
                start("200 OK", [])
                return [json.dumps(counts).encode()]
            self._waiting += 1
            self._counts["most at once"] = max(self._counts["most at once"], self._waiting)
        time.sleep(self._settings["latency"])
        with self._lock:  # moto's conditional writes are not atomic by themselves
            self._waiting -= 1
            self._counts.update({"requests": 1, environ["REQUEST_METHOD"]: 1, "bytes in": len(body)})
            if signer := re.search(r"Credential=([^/]*)/\d+/([^/]*)", environ.get("HTTP_AUTHORIZATION", "")):
                self._counts[f"signed by {signer[1]} for {signer[2]}"] += 1
            status, headers, data = self._refusal(environ) or self._answer(environ)
            self._counts["bytes out"] += len(data)
        start(status, headers)
        return [data]

    def _refusal(self, environ: dict[str, Any]) -> Answer | None:
        """Errors to order, and the ways of services other than S3."""
        settings = self._settings
        if settings["errors"]:
            return _error(*settings["errors"].pop(0))
        if any(_variable(header) in environ for header in settings["lacks"]):
            return _error("501 Not Implemented", "NotImplemented")
        if tag := environ.get("HTTP_IF_MATCH"):
            matches = settings["matches_tags"]
            if matches == "none" or (matches == "unquoted" and tag.startswith('"')):
                return _error("412 Precondition Failed", "PreconditionFailed")
        return None

    def _answer(self, environ: dict[str, Any]) -> Answer:
        settings, fault = self._settings, None
        if settings["changes_left"] is not None and environ["REQUEST_METHOD"] not in ("GET", "HEAD"):
            is_claim = environ["PATH_INFO"].endswith("/.claim")
            settings["changes_left"] -= not is_claim
            if settings["changes_left"] < 0 and not is_claim:
                return _error("403 Forbidden", "AccessDenied")
        if settings["denies"]:  # as S3 does, it quotes the request
            return _error("403 Forbidden", "SignatureDoesNotMatch", environ.get("HTTP_AUTHORIZATION", ""))
        for header in settings["ignores"]:
            environ.pop(_variable(header), None)
        if self._random.random() < settings["failures"]:
            fault = self._random.choice(settings["faults"])
            self._counts["failed"] += 1
        if fault == "reset":
            with suppress(OSError):
                environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
        if fault in ("busy", "reset"):
            return _error("503 Slow Down", "SlowDown")
        head: list[Any] = []
        data = b"".join(self._application(environ, lambda *given: head.extend(given[:2])))
        if fault == "cut short" and data:
            return head[0], head[1], data[: len(data) // 2]
        return _error("500 Internal Server Error", "InternalError") if fault else (head[0], head[1], data)


def _variable(header: str) -> str:
    return "HTTP_" + header.upper().replace("-", "_")


def _error(status: str, code: str, quoted: str = "") -> Answer:
    return status, [], f"<Error><Code>{code}</Code><Message>{quoted}</Message></Error>".encode()


def main() -> None:
    """Serves until its standard input closes, so it ends with the process that started it."""
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, _Weather(create_backend_app("s3")), threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    print(server.port, flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main()

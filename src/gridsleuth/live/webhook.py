"""Posting findings to a URL, from a thread of its own."""

import json
import queue
import threading
import urllib.request
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlsplit

from gridsleuth.live import logs
from gridsleuth.live.store import BULK
from gridsleuth.model.errors import InputError

RETRY_DELAYS_S = (0.5, 2.0, 8.0, 30.0, 120.0)
MOST_WAITING = 1000
_TIMEOUT_S = 10
_WORTH_RETRYING = (408, 425, 429)  # beside every server error


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would turn the POST into a GET, and look like a delivery."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class Webhook(threading.Thread):
    """Findings go in order. The URL often holds a secret, so only its host is logged."""

    def __init__(self, url: str) -> None:
        super().__init__(name="gridsleuth webhook", daemon=True)
        try:
            parts = urlsplit(url)
            is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            is_valid = False
        if not is_valid or parts.username or not url.isascii() or " " in url:
            remedy = "Write it like https://HOST/PATH, with no user name."
            raise InputError("this is not an HTTP address", remedy, place="--webhook")
        self._url, self.host = url, parts.hostname
        self.delivered = self.failed = 0
        self._queue: queue.Queue[dict[str, Any] | None] = queue.Queue()
        self._given_up = threading.Event()
        is_local = self.host in ("localhost", "127.0.0.1", "::1")
        self._opener = urllib.request.build_opener(
            _NoRedirects, urllib.request.ProxyHandler({} if is_local else None)
        )

    def send(self, record: dict[str, Any]) -> None:
        if self._queue.qsize() < MOST_WAITING:
            self._queue.put({key: value for key, value in record.items() if key not in BULK})
        else:
            self._fail(record, "too many are waiting")

    def close(self, patience_s: float = 5.0) -> None:
        self._queue.put(None)
        self.join(patience_s)
        self._given_up.set()
        self.join(0.2)

    def run(self) -> None:
        while (record := self._queue.get()) is not None:
            why = "the monitor stopped"
            for delay in (0.0, *RETRY_DELAYS_S):
                if self._given_up.wait(delay):
                    break
                why, may_retry = self._post(record)
                if not may_retry:
                    break
            if why:
                self._fail(record, why)
            else:
                self.delivered += 1

    def _post(self, record: dict[str, Any]) -> tuple[str, bool]:
        """What went wrong, if anything, and whether to try again."""
        key = f"{record['time']}/{record['revision']}"
        headers = {"Content-Type": "application/json", "Idempotency-Key": key}
        try:
            request = urllib.request.Request(self._url, json.dumps(record).encode(), headers)
            self._opener.open(request, timeout=_TIMEOUT_S).close()
        except HTTPError as error:
            error.close()
            return f"HTTP {error.code}", error.code >= 500 or error.code in _WORTH_RETRYING
        except (OSError, HTTPException, ValueError) as error:
            return str(getattr(error, "reason", None) or type(error).__name__), True
        return "", False

    def _fail(self, record: dict[str, Any], why: str) -> None:
        self.failed += 1
        logs.error(
            "webhook_failed", f"finding {record['id']} did not reach {self.host}: {why}", id=record["id"]
        )

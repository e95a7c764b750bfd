"""Requests to one bucket: how they are sent and retried."""

import re
import time
from collections.abc import Callable
from datetime import timedelta
from functools import lru_cache
from typing import Any, TypeVar

import obstore.store
from obstore.exceptions import BaseError

from ooc_storage.errors import RefusedError, StorageError
from ooc_storage.places.bucket import settings
from ooc_storage.places.bucket.failures import Failure

Value = TypeVar("Value")

RETRY_SECONDS = 120.0
RETRIES = 12  # with waits that grow from 0.1 s to 15 s
RECONNECTIONS = 3  # of a request whose connection broke in a way that obstore does not retry

_URL = re.compile(r"([^:]*)://?([^/]*)/*(.*)", re.DOTALL)  # Path() drops a slash


class Conflict(Exception):
    """A conditional write found the object in another state than it asked for."""


def split_url(url: str) -> tuple[str, str]:
    """The bucket's own URL and the key. A refusal does not repeat the URL, which may hold a secret."""
    match = _URL.fullmatch(url)
    assert match, "not a URL"
    scheme, bucket, key = match[1].lower(), match[2], match[3].rstrip("/")
    if scheme not in settings.PREFIXES:
        raise RefusedError(f"{scheme}:// is not supported; give a path, or an s3://, gs:// or az:// URL")
    if not re.fullmatch(r"[\w.-]+", bucket, re.ASCII) or "?" in key:
        raise RefusedError(f"a URL must be {scheme}://BUCKET/PATH; keys and settings go in the environment")
    if key and ({"", ".", ".."} & set(key.split("/")) or not key.isprintable()):
        raise RefusedError(f"the path of a URL cannot hold '//', '.', '..' or control characters: {key!r}")
    return f"{scheme}://{bucket}", key


class Client:
    """Thread-safe. `store` is obstore's, and is to be used inside `request`."""

    def __init__(self, url: str) -> None:
        self.url, self.scheme = url, url.partition(":")[0]
        self._retry_seconds = settings.seconds_setting("OOC_RETRY_SECONDS", RETRY_SECONDS)
        retries: Any = {"max_retries": RETRIES, "retry_timeout": timedelta(seconds=self._retry_seconds)}
        arguments = settings.store_arguments(self.scheme)
        try:
            self.store: Any = obstore.store.from_url(url, retry_config=retries, **arguments)
        except (BaseError, ValueError, OSError) as error:
            cause = Failure(error).cause()
            raise RefusedError(f"cannot use {url} with the environment's settings: {cause}") from None

    def request(self, action: str, key: str, send: Callable[[], Value], conditional: bool = False) -> Value:
        """Raises FileNotFoundError, StorageError, RefusedError or, for a conditional put, Conflict.

        None is chained: obstore's errors may quote keys.
        """
        deadline, repeats = time.monotonic() + self._retry_seconds, 0
        while True:
            try:
                return send()
            except (BaseError, OSError, NotImplementedError) as error:
                failure, is_missing = Failure(error), isinstance(error, FileNotFoundError)
            if failure.is_missing_bucket:
                raise RefusedError(f"the bucket {self.url} does not exist; check its name and the endpoint")
            if is_missing:
                raise FileNotFoundError(key)
            if conditional and failure.is_unmet_condition:
                raise Conflict(key)
            seconds_left = deadline - time.monotonic()
            if repeats >= _most_repeats(failure) or seconds_left <= 0:
                cause = failure.explain(self.scheme, repeats)
                raise StorageError(f"cannot {action} {self.url}/{key}: {cause}")
            time.sleep(min(0.1 * 2**repeats, 15, seconds_left))
            repeats += 1

    def head(self, key: str) -> Any:
        def send() -> Any:
            try:
                return self.store.head(key)
            except BaseError as error:
                if Failure(error).status not in (400, 401, 403):
                    raise
            return self.store.get(key).meta  # the answer to a HEAD has no body to give the cause

        return self.request("read", key, send)


def _most_repeats(failure: Failure) -> int:
    if failure.is_transient:
        return RETRIES
    return RECONNECTIONS if failure.is_broken_connection else 0


def connect(url: str) -> Client:
    """One client, and so one pool of connections, for each bucket and state of the environment."""
    return _connect(url, tuple(settings.variables().items()))


@lru_cache(maxsize=8)
def _connect(url: str, variables: object) -> Client:
    return Client(url)

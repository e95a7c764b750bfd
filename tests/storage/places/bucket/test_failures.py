"""Which failed requests are repeated, and what the others are called."""

import socket

import pytest
from obstore.exceptions import GenericError

from ooc_storage import RefusedError, StorageError, locate
from ooc_storage.places.bucket.failures import Failure


@pytest.mark.parametrize(
    "error",
    [
        ("409 Conflict", "OperationAborted"),
        ("409 Conflict", "ConditionalRequestConflict"),
        ("400 Bad Request", "RequestTimeout"),
    ],
)
def test_conflicts_and_idle_connections_are_retried(bucket, s3_server, error):
    place = locate(bucket)
    s3_server.behave(errors=[error] * 2)
    with place.lock():
        s3_server.behave(errors=[error] * 2)
        place.commit("a", b"text")
        assert place.read("a") == b"text"
    s3_server.behave(errors=[error])
    place.remove_files(["a"])
    assert not place.exists()


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (("409 Conflict", "OperationAborted"), "conflicted .*OperationAborted, after . retries"),
        (("400 Bad Request", "RequestTimeout"), "timed out .*AWS_TIMEOUT"),
        (("412 Precondition Failed", "LeaseIdMissing"), "412 .*LeaseIdMissing"),
        (("503 Slow Down", "SlowDown"), "busy .*OOC_RETRY_SECONDS"),
    ],
)
def test_a_plain_put_that_keeps_failing_is_explained(bucket, s3_server, monkeypatch, error, message):
    monkeypatch.setenv("OOC_RETRY_SECONDS", "0.2")
    s3_server.behave(errors=[error] * 20)
    with pytest.raises(StorageError, match=f"cannot write {bucket}/a: .*{message}"):
        locate(bucket).commit("a", b"")


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (("400 Bad Request", "ExpiredToken"), "keys have expired .*AWS_PROFILE"),
        (("301 Moved Permanently", "PermanentRedirect"), "another region .*set AWS_REGION"),
        (
            ("400 Bad Request", "AuthorizationHeaderMalformed", "<Region>eu-west-3</Region>"),
            "another region .*set AWS_REGION to eu-west-3",
        ),
        (("403 Forbidden", "RequestTimeTooSkewed"), "clock is too far .*set the clock"),
        (("403 Forbidden", "InvalidAccessKeyId"), "denied .*keys are wrong"),
        (("403 Forbidden", "AccessDenied"), "denied .*their rights"),
    ],
)
def test_every_kind_of_request_names_the_cause_and_the_remedy(bucket, s3_server, error, message):
    place = locate(bucket)
    for request in (
        place.names,
        lambda: place.version("a"),
        lambda: place.read("a"),
        lambda: place.commit("b", b""),
        lambda: place.remove_files(["a"]),
    ):
        s3_server.behave(errors=[error] * 3)
        with pytest.raises(StorageError, match=message) as caught:
            request()
        assert s3_server.behave()["requests"] <= 2 and caught.value.__context__ is None


def test_a_failed_search_for_the_machines_role_is_no_timeout():
    error = GenericError("Error performing PUT http://127.0.0.1/latest/api/token in 1s\n\nTimedOut")
    assert Failure(error).explain("s3", 0).startswith("no keys were found")


def test_a_missing_bucket_is_refused_to_a_writer(bucket):
    with pytest.raises(RefusedError, match="does not exist; check its name"), locate("s3://absent/a").lock():
        pass


@pytest.fixture
def silent(bucket, monkeypatch):
    """The endpoint is a socket that never answers."""
    monkeypatch.setenv("OOC_RETRY_SECONDS", "0.01")
    with socket.socket() as endpoint:
        endpoint.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{endpoint.getsockname()[1]}")
        yield endpoint


def test_the_environments_options_hold_beside_a_plain_endpoint(bucket, silent, monkeypatch):
    monkeypatch.setenv("AWS_TIMEOUT", "200ms")
    monkeypatch.setenv("AWS_USER_AGENT", "my-agent")
    silent.listen()
    place = locate(bucket)
    assert place.client.store.client_options["timeout"] == "200ms"
    with pytest.raises(StorageError, match=r"timed out .*AWS_TIMEOUT"):
        place.names()
    with silent.accept()[0] as connection:
        assert b"my-agent" in connection.recv(4096)


def test_an_endpoint_where_nothing_listens_is_named(bucket, silent):
    with pytest.raises(StorageError, match=r"no connection .*http://127.0.0.1.*check the endpoint"):
        locate(bucket).names()

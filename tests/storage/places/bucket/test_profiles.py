"""AWS profiles, in files of the test's own with dummy keys."""

import json
import sys
import time
from datetime import UTC, datetime, timedelta

import pytest

from ooc_storage import RefusedError, StorageError, locate

KEYS = "aws_access_key_id = dummy-profile\naws_secret_access_key = dummy-secret\n"


@pytest.fixture
def profile(bucket, monkeypatch, tmp_path):
    """Writes the settings of the profile that AWS_PROFILE names."""
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        (tmp_path / name).touch()
        monkeypatch.setenv(name, str(tmp_path / name))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_PROFILE", "work")
    return lambda settings: (tmp_path / "AWS_CONFIG_FILE").write_text(f"[profile work]\n{settings}")


def signers(s3_server):
    return [name.removeprefix("signed by ") for name in s3_server.behave() if name.startswith("signed")]


def test_a_profile_gives_the_keys_and_the_region_unless_the_environment_does(
    bucket, s3_server, profile, monkeypatch
):
    profile(KEYS + "region = eu-west-3")
    locate(bucket).commit("a", b"text")
    assert signers(s3_server) == ["dummy-profile for us-east-1"]
    monkeypatch.delenv("AWS_REGION")
    assert locate(bucket).read("a") == b"text" and signers(s3_server) == ["dummy-profile for eu-west-3"]
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy-exported")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy-secret")
    with pytest.warns(UserWarning, match="AWS_PROFILE=work is not used"):
        locate(bucket).read("a")
    assert signers(s3_server) == ["dummy-exported for us-east-1"]


@pytest.mark.parametrize(
    "setting", ["endpoint_url = {}", "services = own\n[services own]\ns3 =\n  endpoint_url = {}"]
)
def test_a_profile_gives_its_endpoint(bucket, s3_server, profile, monkeypatch, setting):
    profile(KEYS + setting.format(s3_server.endpoint))
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    place = locate(bucket)
    assert place.client.store.config["endpoint"] == s3_server.endpoint  # before any request is sent
    assert place.names() == [] and signers(s3_server) == ["dummy-profile for us-east-1"]


def test_keys_that_expire_are_refreshed(bucket, s3_server, profile, tmp_path):
    def issue(key):
        expiry = (datetime.now(UTC) + timedelta(minutes=2)).isoformat()
        keys = {"Version": 1, "AccessKeyId": key, "SecretAccessKey": "dummy-secret", "Expiration": expiry}
        issued.write_text(json.dumps(keys))

    issued = tmp_path / "keys.json"
    profile(f"credential_process = cat {issued}")
    issue("dummy-first")
    place = locate(bucket)
    place.names()
    issue("dummy-second")
    time.sleep(0.2)  # obstore asks at most ten times a second
    place.names()
    assert signers(s3_server) == ["dummy-first for us-east-1", "dummy-second for us-east-1"]
    issued.unlink()
    time.sleep(0.2)
    for request in (place.names, lambda: place.read("a")):
        with pytest.raises(StorageError, match=r"could not be refreshed .*log in again"):
            request()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (None, "could not be found"),
        ("region = eu-west-3", "has no keys"),
        ("aws_access_key_id = dummy-profile", "aws_secret_access_key"),
        ("credential_process = false", "custom-process"),
        ("not a setting", "Unable to parse"),
    ],
)
def test_a_profile_that_cannot_be_used_is_refused(bucket, s3_server, profile, settings, cause):
    if settings:
        profile(settings)
    with pytest.raises(RefusedError, match=f"cannot use AWS_PROFILE=work: .*{cause}"):
        locate(bucket)
    assert not s3_server.behave()["requests"]


def test_a_profile_without_boto3_is_refused(bucket, profile, monkeypatch):
    profile(KEYS)
    monkeypatch.setitem(sys.modules, "boto3", None)
    with pytest.raises(RefusedError, match=r"AWS_PROFILE=work needs boto3.*ooc-solver\[aws\]"):
        locate(bucket)

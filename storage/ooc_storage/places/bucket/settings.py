"""What the environment says about a bucket: its endpoint, its keys and the options of the HTTP client."""

import os
from typing import Any

from ooc_storage.errors import RefusedError
from ooc_storage.places.bucket import profiles

PREFIXES = {"s3": "AWS_", "gs": "GOOGLE_", "az": "AZURE_"}

_SETTINGS = (*PREFIXES.values(), "SERVICE_ACCOUNT", "OOC_RETRY")
_CLIENT_OPTIONS = (
    "allow_invalid_certificates",
    "connect_timeout",
    "default_content_type",
    "http1_only",
    "http2_keep_alive_interval",
    "http2_keep_alive_timeout",
    "http2_keep_alive_while_idle",
    "http2_max_frame_size",
    "http2_only",
    "pool_idle_timeout",
    "pool_max_idle_per_host",
    "proxy_ca_certificate",
    "proxy_excludes",
    "proxy_url",
    "randomize_addresses",
    "read_timeout",
    "timeout",
    "user_agent",
)


def variables() -> dict[str, str]:
    """The variables on which a client depends."""
    return {name: value for name, value in sorted(os.environ.items()) if name.startswith(_SETTINGS)}


def seconds_setting(name: str, default: float) -> float:
    text = os.environ.get(name) or str(default)
    try:
        if 0 < float(text) <= 86400:
            return float(text)
    except ValueError:
        pass
    raise RefusedError(f"{name} must be a number of seconds, above 0 and at most a day, not {text!r}")


def store_arguments(scheme: str) -> dict[str, Any]:
    """For obstore's `from_url`, which reads the other variables itself."""
    arguments: dict[str, Any] = {}
    config = {}
    if scheme == "s3":
        if profile := profiles.chosen_profile():
            arguments["credential_provider"] = profile.provider
            if profile.endpoint and not {"AWS_ENDPOINT", "AWS_ENDPOINT_URL"} & set(os.environ):
                config["endpoint"] = profile.endpoint
        if endpoint := os.environ.get("AWS_ENDPOINT_URL_S3"):
            config["endpoint"] = endpoint
    endpoints = [*config.values(), *(value for name, value in variables().items() if "ENDPOINT" in name)]
    if any(endpoint.startswith("http://") for endpoint in endpoints):
        # Given any options, obstore drops all those of the environment.
        arguments["client_options"] = _client_options(PREFIXES[scheme]) | {"allow_http": "true"}
    return arguments | {"config": config or None}


def _client_options(prefix: str) -> dict[str, str]:
    return {name: value for name in _CLIENT_OPTIONS if (value := os.environ.get(prefix + name.upper()))}

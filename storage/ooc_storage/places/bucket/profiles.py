"""The AWS profile that the environment names. boto3 finds and refreshes its keys, also those of SSO."""

import os
import warnings
from datetime import timedelta
from typing import Any, NamedTuple

from ooc_storage.errors import RefusedError

# obstore asks again for keys that have under five minutes left. With less than that, boto3 is always asked,
# and only boto3 knows when the keys really expire.
_KEYS_LAST = timedelta(minutes=1)
# boto3 turns to these if a profile has no keys, and each would be another identity.
_OTHER_SOURCES = ("ec2-credentials-file", "boto-config", "container-role", "iam-role")


class Profile(NamedTuple):
    provider: Any  # obstore's, with the region
    endpoint: str | None


def chosen_profile() -> Profile | None:
    """As in AWS's own tools, keys in the environment come before a profile."""
    variable = "AWS_PROFILE" if os.environ.get("AWS_PROFILE") else "AWS_DEFAULT_PROFILE"
    if not (name := os.environ.get(variable)):
        return None
    if os.environ.get("AWS_ACCESS_KEY_ID"):
        warnings.warn(
            f"{variable}={name} is not used, since AWS_ACCESS_KEY_ID is set; unset one of them", stacklevel=1
        )
        return None
    try:
        return _open(name)
    except ImportError:
        raise RefusedError(
            f"{variable}={name} needs boto3; install 'ooc-solver[aws]', or unset {variable}"
        ) from None
    except Exception as error:  # boto3's sources of keys share no class of error
        cause = str(error).strip().partition("\n")[0].rstrip(".")[:300]
    raise RefusedError(
        f"cannot use {variable}={name}: {cause}; check the profile (with SSO, run `aws sso login`), "
        f"or unset {variable}"
    )


def _open(name: str) -> Profile:
    import boto3
    import botocore.session
    from obstore.auth.boto3 import Boto3CredentialProvider

    core = botocore.session.Session(profile=name)
    session = boto3.Session(botocore_session=core, region_name=os.environ.get("AWS_REGION") or None)
    for source in _OTHER_SOURCES:
        core.get_component("credential_provider").remove(source)
    if session.get_credentials() is None:
        raise LookupError("the profile has no keys")
    provider = Boto3CredentialProvider(session, ttl=_KEYS_LAST)
    provider()  # a login that has lapsed is refused now
    settings = core.get_scoped_config()
    services = core.full_config.get("services", {}).get(settings.get("services"), {})
    return Profile(provider, services.get("s3", {}).get("endpoint_url") or settings.get("endpoint_url"))

"""What a URI says of S3, Google Cloud Storage or Azure Blob Storage, and obstore's client for it."""

from __future__ import annotations

import contextlib
import functools
import os
import posixpath
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any
from urllib.parse import unquote

from weakl.errors import InputError, RunError, listing
from weakl.storage.uri import IGNORED_OPTIONS, Uri, redact

S3, GCS, AZURE = "s3", "gs", "abfs"
CONNECT_SECONDS = 5.0
_SERVICES = {"s3": S3, "gs": GCS, "gcs": GCS, "abfs": AZURE, "abfss": AZURE}
_AZURE_DOMAINS = (".blob.core.windows.net", ".dfs.core.windows.net")
_AZURE_LOGIN = ("tenant_id", "client_id", "client_secret")
_SECRETS = ("access_key_id", "secret_access_key", "account_key", "client_secret", "sas_key")
_DEFAULT_REGION = "us-east-1"

_first_process: int | None = None
"""The process that made the first client."""


@dataclass(frozen=True)
class Account:
    """One service at one endpoint. Its `settings` are obstore's, may hold secrets, and do not tell two apart."""

    service: str
    endpoint: str | None = None
    name: str | None = None
    settings: tuple[tuple[str, Any], ...] = field(default=(), compare=False, repr=False)

    @property
    def secrets(self) -> list[str]:
        return [value for name, value in self.settings if name in _SECRETS and value]

    def without_secrets(self) -> Account:
        return replace(self, settings=tuple(pair for pair in self.settings if pair[0] not in _SECRETS))


def account_and_path(uri: Uri) -> tuple[Account, str]:
    """The account that a URI names, and the path in it, which starts with the bucket."""
    shown = redact(uri.text())
    if (service := _SERVICES.get(uri.scheme.lower())) is None:
        raise InputError(f"{shown}: cannot open this URI. Give a local path, or use s3://, gs:// or abfs://.")
    try:
        account, place = {S3: _on_s3, GCS: _on_gcs, AZURE: _on_azure}[service](uri)
    except InputError as error:
        raise InputError(f"{shown}: {error}") from None
    path = posixpath.normpath(place)
    if path.partition("/")[0] in ("", ".", ".."):
        raise InputError(f"{shown} names no bucket. Write it as in s3://bucket/run.")
    return account, path


def _on_s3(uri: Uri) -> tuple[Account, str]:
    """The environment's endpoint and region are read here, so that they travel to the workers."""
    options = _options(uri, ("endpoint_override", "scheme", "region"))
    endpoint = _endpoint(options, _from_environment("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"))
    settings: dict[str, Any] = {}
    if region := options.get("region") or _from_environment("AWS_REGION", "AWS_DEFAULT_REGION"):
        settings["region"] = region
    if uri.password is not None:
        settings |= {"access_key_id": unquote(uri.user or ""), "secret_access_key": unquote(uri.password)}
    else:
        settings |= _anonymous(uri)
    return Account(S3, endpoint, None, tuple(settings.items())), uri.place


def _on_gcs(uri: Uri) -> tuple[Account, str]:
    endpoint = _endpoint(_options(uri, ("endpoint_override", "scheme")), None)
    return Account(GCS, endpoint, None, tuple(_anonymous(uri).items())), uri.place


def _on_azure(uri: Uri) -> tuple[Account, str]:
    """The host is an account's domain, an emulator, or the container. Unknown options make up a SAS token."""
    own = (*_AZURE_LOGIN, "enable_tls", "credential_kind")
    options = {name: unquote(value) for name, value in uri.options if name in own}
    host, _, path = uri.place.partition("/")
    name, endpoint = uri.user, None
    if host.endswith(_AZURE_DOMAINS):
        name, path = host.partition(".")[0], f"{uri.user}/{path}" if uri.user else path
    elif "." in host or ":" in host:
        endpoint = f"{'http' if options.get('enable_tls') == 'false' else 'https'}://{host}/{name}"
    else:
        name, path = name or _from_environment("AZURE_STORAGE_ACCOUNT_NAME"), uri.place
    if not name:
        raise InputError("it names no account. Write it as abfs://CONTAINER@ACCOUNT.dfs.core.windows.net/PATH.")
    settings: dict[str, Any] = {key: options[key] for key in _AZURE_LOGIN if key in options}
    if uri.password:
        settings["account_key"] = unquote(uri.password)
    if token := "&".join(f"{key}={value}" for key, value in uri.options if key not in own):
        settings["sas_key"] = token
    if switch := {"anonymous": "skip_signature", "cli": "use_azure_cli"}.get(options.get("credential_kind", "")):
        settings[switch] = True
    return Account(AZURE, endpoint, name, tuple(settings.items())), path


def _options(uri: Uri, known: Collection[str]) -> dict[str, str]:
    for name in (name for name, _ in uri.options if name not in known and name not in IGNORED_OPTIONS):
        raise InputError(f"the option `{name}` is not known. Remove it. This kind of URI takes {listing(known)}.")
    return {name: unquote(value) for name, value in uri.options}


def _endpoint(options: Mapping[str, str], default: str | None) -> str | None:
    scheme, endpoint = options.get("scheme", "https"), options.get("endpoint_override") or default
    if endpoint is None:
        return None
    url = (endpoint if "://" in endpoint else f"{scheme}://{endpoint}").rstrip("/")
    if not url.startswith(("http://", "https://")) or any(sign in url for sign in "@? "):
        raise InputError("its endpoint is not valid. Write it as in endpoint_override=HOST:9000&scheme=http.")
    return url


def _anonymous(uri: Uri) -> dict[str, Any]:
    if uri.user is not None and (uri.user, uri.password) != ("anonymous", None):
        raise InputError("the part before `@` is not understood. Remove it, and set credentials in the environment.")
    return {"skip_signature": True} if uri.user else {}


def _from_environment(*names: str) -> str | None:
    return next(filter(None, map(os.environ.get, names)), None)


def client(account: Account, bucket: str, region: str | None, silence: float) -> Any:
    """obstore's client for a bucket, which gives a request up after `silence` seconds without an answer.

    A `region` overrules the account's. Clients are kept, and their connections with them.
    """
    global _first_process
    _first_process = _first_process or os.getpid()
    if _first_process != os.getpid():  # obstore's threads are not copied, and a request would wait for ever.
        raise RunError(
            "an object store cannot be used in a process that was forked after its parent had used one. "
            'Start the process by "spawn", as with multiprocessing.get_context("spawn"), or fork it earlier.'
        )
    variables = frozenset(
        (name, os.environ[name]) for name in os.environ if name.startswith(("AWS_", "GOOGLE_", "AZURE_"))
    )
    return _client(account, account.settings, variables, bucket, region, silence)


def forget_clients() -> None:
    """Make the next request look for credentials again."""
    _client.cache_clear()


@functools.lru_cache(maxsize=32)
def _client(
    account: Account,
    settings: tuple[tuple[str, Any], ...],
    variables: frozenset[tuple[str, str]],
    bucket: str,
    region: str | None,
    silence: float,
) -> Any:
    """The environment's `variables` are only a part of the cache's key."""
    from obstore.store import AzureStore, GCSStore, S3Store

    config, endpoint = dict(settings), account.endpoint
    kind: Any
    if account.service == S3:
        kind, config = S3Store, _s3_config(config | ({"region": region} if region else {}), endpoint)
        endpoint = config.get("endpoint")
    elif account.service == GCS:
        kind, config = GCSStore, config | ({"base_url": endpoint} if endpoint else {})
    else:
        kind, config = (
            AzureStore,
            config | {"account_name": account.name} | ({"endpoint": endpoint} if endpoint else {}),
        )
    options = {
        "allow_http": str(endpoint).startswith("http://"),
        "connect_timeout": timedelta(seconds=CONNECT_SECONDS),
        "read_timeout": timedelta(seconds=silence),
        "timeout": timedelta(days=1),  # The default would cut every transfer off after 30 s.
    }
    # The caller retries: it asks the guard first, and must know whether an earlier try may have arrived.
    return kind(bucket, client_options=options, retry_config={"max_retries": 0}, **config)


def _s3_config(config: dict[str, Any], endpoint: str | None) -> dict[str, Any]:
    """Keys come from the URI, the environment, or else from wherever AWS's own tools find them."""
    if "access_key_id" in config:
        # Given as settings, they would be paired with a session token of the environment.
        keys = {name: config.pop(name) for name in ("access_key_id", "secret_access_key")}
        config["credential_provider"] = lambda: {**keys, "token": None, "expires_at": None}
    elif "skip_signature" not in config and not all(
        map(os.environ.get, ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"))
    ):
        config = _aws_profile() | config
    if endpoint := endpoint or config.get("endpoint"):
        # The second name is that of a variable of the environment, which would otherwise win.
        config |= {"endpoint": endpoint, "aws_endpoint_url_s3": endpoint}
    return {"region": _DEFAULT_REGION} | config


def _aws_profile() -> dict[str, Any]:
    """The settings of `~/.aws`, or of the machine's role. Without any credentials, a public bucket can be read."""
    import botocore.exceptions
    import botocore.session
    from obstore.auth.boto3 import Boto3CredentialProvider

    try:
        session = botocore.session.get_session()
        profile = session.get_scoped_config()
        config = {"region": profile.get("region"), "endpoint": profile.get("endpoint_url")}
        if session.get_credentials() is None:
            config["skip_signature"] = True
        else:
            # botocore renews temporary keys ten minutes before they lapse, so they are not kept for longer.
            config["credential_provider"] = Boto3CredentialProvider(session, ttl=timedelta(minutes=10))
    except botocore.exceptions.BotoCoreError as error:
        raise InputError(f"AWS's credentials cannot be read ({error}). Check AWS_PROFILE and ~/.aws.") from None
    return {name: value for name, value in config.items() if value}


def bucket_region(used: Any, bucket: str) -> str | None:
    """Where S3 says that a bucket lies, asked at the endpoint of the client that was `used`.

    It says so in a header of any answer, which obstore does not pass on.
    """
    import http.client
    import urllib.error
    import urllib.request

    endpoint = used.config.get("endpoint") or f"https://s3.{used.config['region']}.amazonaws.com"
    request = urllib.request.Request(f"{endpoint}/{bucket}", method="HEAD")
    with contextlib.suppress(OSError, ValueError, http.client.HTTPException):
        try:
            answer = urllib.request.urlopen(request, timeout=CONNECT_SECONDS)
        except urllib.error.HTTPError as refusal:
            answer = refusal
        with answer:
            return answer.headers.get("x-amz-bucket-region")
    return None

"""Keep credentials out of messages, and so out of logs and the store."""

import os
import re
from collections.abc import Iterator, Mapping
from urllib.parse import parse_qsl, unquote

# An option, a field of a query or an environment variable with such a name holds a secret.
_SECRET_NAME = re.compile(r"key|secret|token|passw|credential|auth|connection_string|signature|^sig$", re.IGNORECASE)
_CLOUD_VARIABLE = re.compile(r"AWS_|AZURE_|GOOGLE_|FSSPEC_")
_USER = re.compile(r"://([^/]*)@")
_URL_IN_TEXT = re.compile(r"\w+://[^\s'\"]*[^\s'\":,.)]")
_WEB = re.compile(r"(^|::)https?://")
# Shorter values would match ordinary words and numbers in a message.
_SHORTEST_SECRET = 4


def without_credentials(url: str) -> str:
    """A URL without its user, password and query, which may hold a token. Local paths pass unchanged."""
    if "://" not in url:
        return url
    url = _USER.sub("://", url)
    return url.partition("?")[0] if _WEB.search(url) else url


def scrub(text: str, *locations: object) -> str:
    """`text` without the secrets in any URL, in `locations` and their storage options, or in cloud variables."""
    text = _URL_IN_TEXT.sub(lambda url: without_credentials(url[0]), text)
    cloud_variables = {name: value for name, value in os.environ.items() if _CLOUD_VARIABLE.match(name)}
    secrets = set(_secret_values(cloud_variables))
    for location in locations:
        secrets.update(_secret_values(getattr(location, "storage_options", {})))
        secrets.update(_secrets_in_url(getattr(location, "url", "")))
    # The longest go first, since one secret may hold another.
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= _SHORTEST_SECRET:
            text = text.replace(secret, "***")
    return text


def _secrets_in_url(url: str) -> Iterator[str]:
    """Its passwords, as written and decoded, and a web address's query, whole and by its secret fields."""
    if "://" not in url:
        return
    passwords = [user.rpartition(":")[2] for user in _USER.findall(url)]
    yield from passwords
    yield from map(unquote, passwords)
    query = url.partition("?")[2] if _WEB.search(url) else ""
    yield query
    yield from _secret_values(dict(parse_qsl(query)))


def _secret_values(options: Mapping[str, object]) -> Iterator[str]:
    """The texts that stand under a secret's name, at any depth of a mapping."""
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secret_values(value)
        elif isinstance(value, str) and _SECRET_NAME.search(str(name)):
            yield value

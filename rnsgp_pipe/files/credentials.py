"""Keep credentials out of messages, and so out of logs and the store."""

import os
import re
from collections.abc import Iterator, Mapping
from urllib.parse import unquote

from rnsgp_pipe.catalog.specs import Location

_SECRET_NAME = re.compile(r"key|secret|token|passw|credential|auth|connection_string|signature", re.IGNORECASE)
_CLOUD_VARIABLE = re.compile(r"AWS_|AZURE_|GOOGLE_|FSSPEC_")
_USER = re.compile(r"://([^/\s]*)@")
_QUERY = re.compile(r"(https?://[^\s?]*)\?[^\s'\"]*[^\s'\":,.)]")
# Shorter values would match ordinary words and numbers in a message.
_SHORTEST = 4


def scrub(text: str, *locations: object) -> str:
    """`text` without the secrets in any URL, in the storage options of `locations`, or in cloud variables."""
    text = _QUERY.sub(r"\1", _USER.sub("://", text))
    secrets = set(_secret_values({name: value for name, value in os.environ.items() if _CLOUD_VARIABLE.match(name)}))
    for location in locations:
        if isinstance(location, Location):
            secrets.update(_secret_values(location.storage_options))
            for user in _USER.findall(location.url):
                password = user.rpartition(":")[2]
                secrets.update((password, unquote(password)))
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= _SHORTEST:
            text = text.replace(secret, "***")
    return text


def _secret_values(options: Mapping[str, object]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secret_values(value)
        elif isinstance(value, str) and _SECRET_NAME.search(str(name)):
            yield value

"""Write a file so that it appears whole or not at all, here or under any fsspec URL."""

import os
import posixpath
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from rnsgp_pipe.errors import InputError, RnsgpError
from rnsgp_pipe.files.busy import is_busy, when_free
from rnsgp_pipe.files.credentials import scrub
from rnsgp_pipe.files.location import Location, PathLike, file_system, locate


def destination(output: PathLike | None, store: Location, suffix: str) -> Location:
    """Where to write a file that is made from a store: `output`, or by default the store's path with another suffix.

    An output of the store's protocol gets the store's storage options. One inside the store is refused.
    """
    if output is None:
        return replace(store, url=store.url.removesuffix(".zarr") + suffix)
    same_protocol = os.fspath(output).partition("://")[0] == store.url.partition("://")[0]
    location = locate(output, store.storage_options if same_protocol else None)
    location = replace(location, url=location.url.rstrip("/") or "/")
    if f"{location.url}/".startswith(f"{store.url}/"):
        raise InputError(f"{location}: this is inside the store; write somewhere else")
    return location


def head(location: Location, size: int) -> bytes | None:
    """The first `size` bytes of a file. A folder gives no bytes, and a place where there is nothing gives None."""
    with _reporting(location):
        fs, path = file_system(location)
        if not fs.exists(path):
            return None
        if fs.isdir(path):
            return b""
        return fs.cat_file(path, start=0, end=size)


@contextmanager
def published(location: Location) -> Iterator[str]:
    """A local path to write to. The file goes to `location` only if the block ends well."""
    fs, path = file_system(location)
    folder, name = posixpath.split(path.replace(os.sep, "/"))
    with _reporting(location):
        if location.is_local:
            os.makedirs(folder, exist_ok=True)
        # A rename is atomic only within one file system, so a local file is written beside its place.
        beside = folder if location.is_local else None
        with tempfile.TemporaryDirectory(prefix=".rnsgp-", dir=beside, ignore_cleanup_errors=True) as scratch:
            partial = os.path.join(scratch, name)
            yield partial
            if location.is_local:
                when_free(lambda: os.replace(partial, path))
            else:
                fs.put_file(partial, path)


@contextmanager
def _reporting(location: Location) -> Iterator[None]:
    """Turn a failure of the file system into an error that names the output and a remedy."""
    try:
        yield
    except OSError as error:
        remedy = "mend that, or name another output"
        if is_busy(error):
            remedy += ". If a program such as Excel has the file open, close it there"
        message = f"{location}: cannot write here ({error.strerror or error}); {remedy}"
        raise RnsgpError(scrub(message, location)) from None

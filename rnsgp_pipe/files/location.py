"""Where a file is: a local path or an fsspec URL, and how to open it."""

import os
import posixpath
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import IO, Any

import fsspec

from rnsgp_pipe.errors import InputError, RnsgpError
from rnsgp_pipe.files.credentials import scrub, without_credentials

PathLike = str | os.PathLike[str]

_FILE_URL_WITH_DRIVE = re.compile(r"file:///[A-Za-z]:")


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute local path or an fsspec URL. Only `str(location)` is fit for a store or a log."""

    url: str
    storage_options: Mapping[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        return without_credentials(self.url)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_web(self) -> bool:
        """A web server lists no folders, and answers for a file as it does for a folder."""
        return self.url.startswith(("http://", "https://"))

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of the folders and of the file, without credentials."""
        return tuple(filter(None, split_url(str(self))[1].split("/")))

    @property
    def name(self) -> str:
        return self.parts[-1] if self.parts else ""

    @property
    def parent(self) -> "Location":
        head, path, tail = split_url(self.url)
        return replace(self, url=head + posixpath.dirname(path.rstrip("/")) + tail)

    def child(self, *names: str) -> "Location":
        head, path, tail = split_url(self.url)
        return replace(self, url=head + posixpath.join(path, *names) + tail)


def locate(
    path: PathLike, storage_options: Mapping[str, Any] | None = None, beside: Location | None = None
) -> Location:
    """`path` made absolute: against the folder of the file `beside`, or else the working directory."""
    path = os.fsdecode(path)
    options = dict(storage_options or {})
    if "\0" in path or not path:
        raise InputError(f"{path!r} is not a path")
    if os.sep == "\\" and _FILE_URL_WITH_DRIVE.match(path):
        path = path.removeprefix("file:///")
    path = os.path.expanduser(path.removeprefix("file://"))
    if "://" in path:
        return Location(path, options)
    if beside is not None and not beside.is_local and not os.path.isabs(path):
        head, beside_path, tail = split_url(beside.url)
        joined = posixpath.normpath(posixpath.join(posixpath.dirname(beside_path), path))
        # A web address's query belongs to its own file, while a chained URL names the archive that holds both.
        kept_tail = "" if beside.is_web else tail
        return Location(head + joined + kept_tail, {**beside.storage_options, **options})
    folder = os.path.dirname(beside.url) if beside is not None else ""
    return Location(os.path.abspath(os.path.join(folder, path)).replace(os.sep, "/"))


def split_url(url: str) -> tuple[str, str, str]:
    """Cut a URL into its protocol, its path, and its query or chained URL (zip://a.csv::b.zip). They add up to it."""
    if "://" not in url:
        return "", url, ""
    protocol, _, rest = url.partition("://")
    head = f"{protocol}://"
    if protocol in ("http", "https"):
        path, separator, tail = rest.partition("?")
    elif rest.startswith("["):
        # The "::" of an IPv6 address chains nothing.
        return head, rest, ""
    else:
        path, separator, tail = rest.partition("::")
    return head, path, separator + tail


def file_system(location: Location) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system and the path in it. Listings are never cached, because other processes write while we read."""
    if location.is_local:
        return fsspec.filesystem("file"), location.url
    uncached = {} if re.search(r"(^|::)https?://", location.url) else {"use_listings_cache": False}
    try:
        return fsspec.url_to_fs(location.url, **{**location.storage_options, **uncached})
    except (ImportError, ValueError, TypeError) as error:
        remedy = "; install rnsgp-pipe[s3]" if "s3fs" in str(error) else ""
        raise InputError(scrub(f"{location}: cannot open this URL ({error}){remedy}", location)) from None


def is_folder(location: Location) -> bool:
    fs, path = file_system(location)
    return not location.is_web and fs.isdir(path)


def open_seekable(location: Location, stack: ExitStack) -> IO[bytes]:
    """The file, for reading more than once. What must be closed afterwards is left on `stack`."""
    fs, path = file_system(location)
    if location.is_web:
        # Many web servers cannot seek, so the file is copied to disk.
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="rnsgp-", ignore_cleanup_errors=True))
        copy = os.path.join(scratch, "download")
        fs.get_file(path, copy)
        return stack.enter_context(open(copy, "rb"))
    if not location.is_local:
        return stack.enter_context(fs.open(path, "rb"))
    if os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path):
        raise InputError("this is a pipe or a device, which cannot be read twice; save it to a file")
    return stack.enter_context(open(path, "rb"))


@contextmanager
def reading(location: Location) -> Iterator[None]:
    """Turn any failure to list or read `location` into an `InputError` that names it, without credentials."""
    try:
        yield
    except (RnsgpError, MemoryError):
        raise
    except FileNotFoundError:
        raise InputError(f"{location}: no such file or folder; check the path") from None
    except Exception as error:  # Each fsspec back end has exceptions of its own.
        cause = scrub(str(getattr(error, "strerror", None) or error) or type(error).__name__, location)
        raise InputError(f"{location}: cannot be read ({cause}); check the path and the access rights") from None

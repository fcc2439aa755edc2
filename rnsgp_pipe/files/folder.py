"""Whole files in a local folder or under any fsspec URL, each written atomically."""

import errno
import glob
import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from fsspec.asyn import AsyncFileSystem

from rnsgp_pipe.errors import RnsgpError
from rnsgp_pipe.files.busy import when_free
from rnsgp_pipe.files.clutter import is_clutter
from rnsgp_pipe.files.credentials import scrub
from rnsgp_pipe.files.location import Location, PathLike, file_system, locate

# The folder in a store that holds all that is unfinished.
WORK = ".work"

# Another shard may remove a folder as empty just when a file is to go into it. That is rare, and very rare twice.
_WRITE_ATTEMPTS = 8
_JSON = json.JSONEncoder(separators=(",", ":"), default=str)


class StoreError(RnsgpError):
    """The store cannot be read or written. It stops the run, which can be resumed."""


def to_json(document: Any) -> bytes:
    """Compact JSON, in which a value of a type that JSON lacks becomes its text."""
    return _JSON.encode(document).encode()


class Folder:
    """The files of a store, on any file system. `open_folder` picks the subclass that suits a location.

    Keys are relative paths with forward slashes. Every failure is a `StoreError`. Listings omit the files that
    operating systems leave behind.
    """

    def __init__(self, location: Location) -> None:
        self.location = location
        self._fs, root = file_system(location)
        self._root = root.rstrip("/")
        # Azure and many web servers cannot give the end of a file unless they are told where that starts.
        self._counts_from_end = location.is_local or location.url.startswith(("s3://", "s3a://"))

    def __reduce__(self) -> tuple[Any, ...]:
        return open_folder, (self.location,)

    def get(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        """A file's bytes, or None if it does not exist. A negative `start` counts from the end."""
        with self._reporting("read"), suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
            if start is not None and start < 0 and not self._counts_from_end:
                start = max(0, self._fs.size(self._path(key)) + start)
            data = self._read_file(self._path(key), start, stop)
            return data[start:stop] if self._ignored_range(key, start, stop, len(data)) else data
        return None

    def _ignored_range(self, key: str, start: int | None, stop: int | None, length: int) -> bool:
        """Whether a web server has sent the whole file in place of the part that was asked for, as HTTP allows."""
        if not self.location.is_web:
            return False
        if stop is not None:
            return length > stop - (start or 0)
        return bool(start) and length == self._fs.size(self._path(key))

    def read(self, key: str, start: int | None = None, stop: int | None = None) -> bytes:
        """Like `get`, for a file that must exist."""
        if (data := self.get(key, start, stop)) is None:
            raise FileNotFoundError(f"{key} has disappeared from the store")
        return data

    def get_json(self, key: str) -> Any:
        return None if (data := self.get(key)) is None else json.loads(data)

    def stamp(self, key: str) -> str | None:
        """A value that changes whenever the file does, or None if it does not exist."""
        with self._reporting("read"), suppress(FileNotFoundError, NotADirectoryError):
            return str(self._describe(self._path(key)))
        return None

    def exists(self, key: str) -> bool:
        return self.stamp(key) is not None

    def is_file(self) -> bool:
        """Whether the location is a file, and so cannot be a store."""
        with self._reporting("read"):
            return self._fs.isfile(self._root)

    def names(self, key: str = "") -> list[str]:
        """The names directly inside a folder, which need not exist."""
        with self._reporting("list"), suppress(FileNotFoundError, NotADirectoryError):
            entries = {entry.rstrip("/") for entry in self._fs.ls(self._path(key), detail=False)}
            entries.discard(self._path(key))
            return sorted(entry.rpartition("/")[2] for entry in entries if not is_clutter(entry))
        return []

    def walk(self, key: str) -> list[str]:
        """The keys of all files below a folder."""
        with self._reporting("list"):
            paths = self._fs.find(self._path(key))
            return [key + path.removeprefix(self._path(key)) for path in paths if not is_clutter(path)]

    def write(self, files: Mapping[str, bytes]) -> None:
        """Each file appears whole or not at all, in no set order."""
        with self._reporting("write to"):
            for key, data in files.items():
                self._put(self._path(key), data)

    def remove(self, keys: Iterable[str]) -> None:
        """Delete files, which need not exist."""
        with self._reporting("delete from"):
            for key in keys:
                with suppress(FileNotFoundError):
                    self._remove_file(self._path(key))

    def copy(self, targets: Mapping[str, str]) -> None:
        """Copy files, each to the key that it maps to."""
        for key, target in targets.items():
            if (data := self.get(key)) is not None:
                self.write({target: data})

    def prune_above(self, keys: Iterable[str]) -> None:
        """Remove the folders that removing these files has left empty."""
        folders = set()
        for key in keys:
            while "/" in key:
                key = key.rpartition("/")[0]
                folders.add(key)
        # In reverse order, a folder comes after all that is inside it.
        for folder in sorted(folders, reverse=True):
            with suppress(OSError):
                self._remove_empty(self._path(folder))

    def remove_tree(self, key: str) -> None:
        """Delete a folder with all that is in it."""
        self.remove(self.walk(key))
        self.prune(key)

    def prune(self, key: str) -> None:
        """Remove the empty folders at and below a key."""
        with suppress(OSError):
            for folder, _, _ in reversed(list(self._fs.walk(self._path(key)))):
                with suppress(OSError):
                    self._fs.rmdir(folder)

    def _path(self, key: str) -> str:
        return f"{self._root}/{key}" if key else self._root

    def _read_file(self, path: str, start: int | None, stop: int | None) -> bytes:
        return self._fs.cat_file(path, start=start, end=stop)

    def _describe(self, path: str) -> dict[str, Any]:
        return self._fs.info(path)

    def _remove_file(self, path: str) -> None:
        self._fs.rm_file(path)

    def _remove_empty(self, path: str) -> None:
        self._fs.rmdir(path)

    def _put(self, path: str, data: bytes) -> None:
        """Write one file under a temporary name, and then move it into place."""
        partial = self._path(f"{WORK}/partial/{uuid.uuid4().hex}")
        for target in (partial, path):
            self._fs.makedirs(target.rpartition("/")[0], exist_ok=True)
        self._fs.pipe_file(partial, data)
        self._fs.mv(partial, path)

    @contextmanager
    def _reporting(self, verb: str) -> Iterator[None]:
        """Turn any failure into a `StoreError` that says "cannot `verb` the store", without credentials."""
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # Each fsspec backend has exceptions of its own.
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                cause = "the disk is full. Free some space and run the same command again; finished work is kept"
            else:
                cause = f"{error}. Once that is mended, run the same command again"
            raise StoreError(scrub(f"{self.location}: cannot {verb} the store: {cause}", self.location)) from None


class _LocalFolder(Folder):
    """A folder on a disk, where any file may be busy for a moment."""

    def _read_file(self, path: str, start: int | None, stop: int | None) -> bytes:
        def read() -> bytes:
            try:
                return _read_part(path, start, stop)
            except PermissionError:
                # This is how Windows refuses to open a folder.
                if os.path.isdir(path):
                    raise IsADirectoryError(path) from None
                raise

        return when_free(read)

    def _describe(self, path: str) -> dict[str, Any]:
        return when_free(lambda: self._fs.info(path))

    def _remove_file(self, path: str) -> None:
        when_free(lambda: self._fs.rm_file(path))

    def _remove_empty(self, path: str) -> None:
        """Remove a folder that holds at most clutter. Zarr's readers would take such a folder for a broken member."""
        names = os.listdir(path)
        if all(map(is_clutter, names)):
            for name in names:
                os.remove(os.path.join(path, name))
            os.rmdir(path)

    def _put(self, path: str, data: bytes) -> None:
        # Partial files stay out of the Zarr hierarchy, so that a killed run leaves nothing there.
        partial = self._path(f"{WORK}/partial/{uuid.uuid4().hex}")
        try:
            for attempt in range(1, _WRITE_ATTEMPTS + 1):
                try:
                    return _write_through(partial, path, data)
                except (FileNotFoundError, FileExistsError):
                    if attempt == _WRITE_ATTEMPTS:
                        raise
        except BaseException:
            with suppress(OSError):
                os.remove(partial)
            raise

    def names(self, key: str = "") -> list[str]:
        # fsspec would look at each entry too, and may give up on the folder if another process removes one meanwhile.
        with self._reporting("list"), suppress(FileNotFoundError, NotADirectoryError):
            names = when_free(lambda: os.listdir(self._path(key)))
            return sorted(name for name in names if not is_clutter(name))
        return []

    def walk(self, key: str) -> list[str]:
        keys = []
        for path, _, names in os.walk(self._path(key)):
            folder = path[len(self._root) + 1 :].replace(os.sep, "/")
            keys += [f"{folder}/{name}".lstrip("/") for name in names if not is_clutter(name)]
        return keys

    def copy(self, targets: Mapping[str, str]) -> None:
        """Copy by hard links where the disk has them. They are as good, since files are only ever replaced whole."""
        for key, target in targets.items():
            try:
                os.makedirs(os.path.dirname(self._path(target)), exist_ok=True)
                os.link(self._path(key), self._path(target))
            except OSError:
                super().copy({key: target})

    def remove_tree(self, key: str) -> None:
        shutil.rmtree(self._path(key), ignore_errors=True)
        # Whatever is left was busy.
        with suppress(StoreError):
            super().remove_tree(key)

    def prune(self, key: str) -> None:
        for folder, _, files in os.walk(self._path(key), topdown=False):
            if all(map(is_clutter, files)):
                with suppress(OSError):
                    self._remove_empty(folder)


def _read_part(path: str, start: int | None, stop: int | None) -> bytes:
    """A slice of a local file. fsspec's own file objects take longer to make than a chunk takes to read."""
    with open(path, "rb") as file:
        if start is None and stop is None:
            return file.read()
        first, end, _ = slice(start, stop).indices(os.fstat(file.fileno()).st_size)
        file.seek(first)
        return file.read(max(end - first, 0))


def _write_file(path: str, data: bytes) -> None:
    with open(path, "wb") as file:
        file.write(data)


def _write_through(partial: str, path: str, data: bytes) -> None:
    """Write a file under another name and rename it. Folders are made only when they turn out to be missing."""
    try:
        _write_file(partial, data)
    except FileNotFoundError:
        when_free(lambda: os.makedirs(os.path.dirname(partial), exist_ok=True))
        _write_file(partial, data)
    try:
        when_free(lambda: os.replace(partial, path))
    except FileNotFoundError:
        when_free(lambda: os.makedirs(os.path.dirname(path), exist_ok=True))
        when_free(lambda: os.replace(partial, path))


class _ObjectFolder(Folder):
    """An object store: a put is atomic, requests can go out together, and there are no folders."""

    def write(self, files: Mapping[str, bytes]) -> None:
        if files:
            with self._reporting("write to"):
                self._fs.pipe({self._path(key): data for key, data in files.items()})

    def remove(self, keys: Iterable[str]) -> None:
        keys = list(keys)
        if len(keys) > 1 and not glob.has_magic(self._root):
            with self._reporting("delete from"), suppress(FileNotFoundError):
                self._fs.rm([self._path(key) for key in keys])
                return
        super().remove(keys)

    def prune(self, key: str) -> None:
        pass

    def prune_above(self, keys: Iterable[str]) -> None:
        pass


def open_folder(location: Location) -> Folder:
    """The `Folder` for a location: on a disk, in an object store, or on any other file system of fsspec's."""
    if location.is_local:
        return _LocalFolder(location)
    is_object_store = isinstance(file_system(location)[0], AsyncFileSystem)
    return _ObjectFolder(location) if is_object_store else Folder(location)


def folder_at(store: PathLike, storage_options: Mapping[str, Any] | None = None) -> Folder:
    """The `Folder` for a path or URL as the user gave it."""
    return open_folder(locate(store, storage_options))

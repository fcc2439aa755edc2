"""The files that macOS and Windows leave in folders of their own accord."""

_FOLDER_SETTINGS = {".DS_Store", "Thumbs.db", "desktop.ini"}
# On exFAT drives and network shares, macOS keeps the attributes of each file `name` in `._name`.
_ATTRIBUTES_PREFIX = "._"


def is_clutter(path: str) -> bool:
    """Whether a name, or a path with forward slashes, is of such a file."""
    name = path.rpartition("/")[2]
    return name in _FOLDER_SETTINGS or name.startswith(_ATTRIBUTES_PREFIX)

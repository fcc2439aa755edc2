import pytest

from rnsgp_pipe.readers.formats.text import lines
from rnsgp_pipe.readers.repair import spill


@pytest.fixture
def write(tmp_path):
    def write(content, name="recording.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture(params=["one block", "many blocks"])
def any_blocks(request, monkeypatch):
    """A result must not depend on where the file is cut into blocks."""
    if request.param == "many blocks":
        monkeypatch.setattr(lines, "CHUNK_BYTES", 1777)
        monkeypatch.setattr(spill, "SORT_BYTES", 4096)

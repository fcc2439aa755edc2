import re
import shutil
import tomllib
from pathlib import Path

import fsspec
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

import rnsgp_pipe as rp
from rnsgp_pipe.files.credentials import scrub
from rnsgp_pipe.files.folder import folder_at
from rnsgp_pipe.files.location import Location, locate, reading
from rnsgp_pipe.files.output import published


@pytest.mark.parametrize(
    ("url", "name", "sibling"),
    [
        ("/data/a?.csv", "a?.csv", "/data/b"),
        ("s3://bucket/data/a.zarr/", "a.zarr", "s3://bucket/data/b"),
        ("https://ann:pw@example.org/data/a.csv?sig=x/y", "a.csv", "https://ann:pw@example.org/data/b?sig=x/y"),
        ("zip://data/a.csv::s3://bucket/all.zip", "a.csv", "zip://data/b::s3://bucket/all.zip"),
    ],
)
def test_the_parts_of_a_location(url, name, sibling):
    assert (Location(url).name, Location(url).parent.child("b").url) == (name, sibling)


def test_a_token_in_a_query_stays_out_of_messages():
    location = Location("https://example.org/a.csv?se=2030&sig=hunter2")
    with pytest.raises(rp.InputError) as raised, reading(location):
        raise RuntimeError(f"403 for url='{location.url}': the signature hunter2 is wrong")
    assert "403 for url='https://example.org/a.csv'" in str(raised.value) and "hunter2" not in str(raised.value)
    assert scrub("see s3://bucket/a?.csv, or ask ann@example.org") == "see s3://bucket/a?.csv, or ask ann@example.org"


@pytest.mark.parametrize("place", ["{}", "memory://{}"])
def test_a_file_appears_whole_or_not_at_all(tmp_path, place):
    folder = locate(place.format(tmp_path))
    with published(folder.child("a.csv")) as partial:
        Path(partial).write_text("whole")
    with pytest.raises(ZeroDivisionError), published(folder.child("a.csv")) as partial:
        Path(partial).write_text("half")
        raise ZeroDivisionError
    assert (folder_at(folder.url).names(), folder_at(folder.url).get("a.csv")) == (["a.csv"], b"whole")


def test_the_end_of_a_file_is_read_without_a_suffix_range(web_server):
    (web_server.root / "a").write_bytes(b"0123456789")
    folder = folder_at(web_server.url)
    assert (folder.get("a", -3), folder.get("a", -30), folder.get("b", -3)) == (b"789", b"0123456789", None)


class AzureLike(MemoryFileSystem):
    protocol = "azurelike"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("azurelike://"))

    def cat_file(self, path, start=None, end=None, **options):
        if (start or 0) < 0:
            raise OSError("the range is not valid")
        return super().cat_file(path, start, end, **options)


def test_a_store_is_written_and_read_without_suffix_ranges(web_server, tmp_path, pinned):
    fsspec.register_implementation("azurelike", AzureLike, clobber=True)
    # This length makes a shard of two chunks, whose index is at its end.
    (catalog := tmp_path / "c.yaml").write_text("version: 1\nentries: {a: {simulated: {seed: 1, duration: 170}}}")
    places = [web_server.root, f"azurelike://{tmp_path.name}"]
    for place in places:
        assert rp.run(catalog, f"{place}/out.zarr", model=pinned, threads=1) == (1, 0, {})
    local, *remote = (
        rp.open_results(f"{place}/out.zarr", "subjects/a/simulated").to_dataset().isel(time=slice(70, 90)).load()
        for place in [*places, web_server.url]
    )
    for each in remote:
        xr.testing.assert_equal(each, local)


def test_a_source_on_a_web_server(web_server, small_study, tmp_path, pinned):
    shutil.copytree(small_study.sources / "ann", web_server.root / "ann")
    url = f"{web_server.url}/ann/walk.csv?token=hunter2"
    assert rp.run(url, tmp_path / "out.zarr", model=pinned, threads=1) == (1, 0, {})
    stored = rp.open_results(tmp_path / "out.zarr", "subjects/ann/walk")
    assert stored.attrs["source"] == url.partition("?")[0]
    assert stored.sizes["time"] == rp.read(small_study.sources / "ann/walk.csv").sizes["time"]
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert "aiohttp" in [re.match(r"[\w-]+", each)[0] for each in project["dependencies"]]

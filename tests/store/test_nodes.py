from hypothesis import given
from hypothesis import strategies as st

from rnsgp_pipe.store.nodes import Names, safe_name


@given(st.lists(st.tuples(st.text("aAß./_~ é\u0301\0:", max_size=3), st.text("aA./", max_size=2)), unique=True))
def test_names_neither_escape_nor_collide(keys):
    names = Names([])
    paths = [names.path(key) for key in keys]
    assert len({path.casefold() for path in paths}) == len(keys)
    for path in paths:
        assert len(parts := path.split("/")) == 3
        assert not any(part == "" or part.startswith((".", "__")) or part.endswith((".", " ")) for part in parts)
    later = Names(zip(keys[::2], paths[::2], strict=True))
    assert [later.path(key) for key in keys[::2]] == paths[::2]


def test_ordinary_names_are_kept_and_reserved_ones_are_not():
    ordinary = ["1A-User10", "José Ñ", "walk_100.000Hz_1.4.5", "被験者1", "trial (2)"]
    assert [safe_name(name) for name in ordinary] == ordinary
    for name in ("NUL", "com1.csv", "zarr.json", "x" * 300):
        assert safe_name(name) != name and len(safe_name(name)) < 255

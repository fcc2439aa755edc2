"""Every public function and class has a NumPy-style docstring, with an example that runs."""

import doctest
import inspect
import re

import pytest

import rnsgp_pipe as rp

PUBLIC = [name for name in rp.__all__ if not name.startswith("__")]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def sections(thing):
    pieces = re.split(r"^([A-Z][\w ]+)\n-{3,}\n", inspect.cleandoc(thing.__doc__ or ""), flags=re.M)
    return dict(zip(pieces[1::2], pieces[2::2], strict=True))


def parameters(thing):
    if inspect.isclass(thing) and (issubclass(thing, BaseException) or inspect.isabstract(thing)):
        return set()
    listed = inspect.signature(thing).parameters.values()
    # A base class takes whatever fields its subclasses have.
    is_base = inspect.isclass(thing) and all(each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD) for each in listed)
    return set() if is_base else {each.name for each in listed if not each.name.startswith("_")}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_whole(name):
    thing = getattr(rp, name)
    found = sections(thing)
    listed = found.get("Parameters", "") + found.get("Other Parameters", "") + found.get("Attributes", "")
    described = {word for line in re.findall(r"^\S[^:\n]*", listed, re.M) for word in re.findall(r"\w+", line)}
    assert not parameters(thing) - described, "these parameters are not described"
    if not inspect.isclass(thing) and inspect.signature(thing).return_annotation not in (None, "None"):
        assert {"Returns", "Yields"} & set(found)
    assert ">>> " in found.get("Examples", "")


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>> " in (getattr(rp, name).__doc__ or "")])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(optionflags=FLAGS, verbose=False), []
    for example in doctest.DocTestFinder().find(getattr(rp, name), name, globs={}):
        runner.run(example, out=report.append)
    assert runner.tries and not runner.failures, "".join(report)

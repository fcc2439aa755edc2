"""Sequences of what the owner of a study does to it over the months."""

import errno
import random
import shutil
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import numpy as np
import pytest
import xarray as xr

import rnsgp_pipe as rp
from rnsgp_pipe.files import folder as storage
from rnsgp_pipe.store.lock import CLAIMS, TURNS


class Owner:
    """Each action is a method. A source's length, which no other has, tells its result under any name."""

    def __init__(self, lab, rng, rnsgp):
        self.lab, self.rng, self.rnsgp = lab, rng, rnsgp
        self.numbers, self.sources, self.added, self.solved, self.replaced = count(20), {}, set(), set(), set()
        self.is_killed, self.ages = False, 0

    def add_source(self, name=None, rows=None):
        name = name or f"S{self.rng.randrange(4)}/r{next(self.numbers)}.csv"
        self.sources[name] = self.lab.write(name, next(self.numbers), rows or next(self.numbers)).read_bytes()

    def change_source(self):
        name = self.rng.choice(sorted(self.sources))
        self.replaced.add(rows(self.sources[name]))
        self.add_source(name)

    def remove_source(self):
        if len(self.sources) > 1:
            name = self.rng.choice(sorted(self.sources))
            (self.lab.study / name).unlink()
            del self.sources[name]

    def rename_subject(self):
        old, new = self.rng.choice(sorted(self.sources)).partition("/")[0], f"P{next(self.numbers)}"
        (self.lab.study / old).rename(self.lab.study / new)
        self.sources = {name.replace(f"{old}/", f"{new}/"): data for name, data in self.sources.items()}

    def copy_source(self):
        name, copy = self.rng.choice(sorted(self.sources)), f"C{next(self.numbers)}/copy.csv"
        (self.lab.study / copy).parent.mkdir()
        self.sources[copy] = shutil.copy(self.lab.study / name, self.lab.study / copy).read_bytes()

    def move_study(self):
        self.lab.study = self.lab.study.rename(self.lab.folder / f"study{next(self.numbers)}")

    def export(self):
        source = self.lab.study / self.rng.choice(sorted(self.sources))
        target = self.rng.choice([self.lab.study, self.lab.study / "exports", source, source.with_name("all.csv")])
        self.rnsgp("export", self.lab.store, "-o", target, "--format", "csv", "--overwrite")

    def add_variable(self):
        if not self.is_killed:
            summary, mark = self.lab.open("summary"), next(self.numbers)
            group = self.rng.choice(["summary", "mine", self.rng.choice(summary.path.values.tolist())])
            dimension, size = ("k", 1) if group == "mine" else ("recording", len(summary.path))
            if group.startswith("subjects"):
                dimension, size = "time", len(self.lab.open(group).time)
            # The summary's rows come and go, so each value says whose it is.
            values = summary.samples.values if group == "summary" else np.full(size, mark)
            self.lab.add(xr.Dataset({f"v{mark}": (dimension, values)}), group)
            self.added.add((f"v{mark}", values.sum()))

    def run_part(self):
        self.run(self.lab.study / self.rng.choice(sorted(self.sources)).partition("/")[0])

    def run_all(self):
        self.run(self.lab.study)
        table = self.lab.open("summary").to_dataframe()
        lengths = {f"{name.removesuffix('.csv')}": rows(data) for name, data in self.sources.items()}
        assert {name: table.samples.get(name) for name in lengths} == lengths
        assert not table.source.str.contains("exports|all.csv").any()

    def run_catalog(self):
        """A spreadsheet has spoilt the first subject's age."""
        subjects = sorted({name.partition("/")[0] for name in self.sources})
        cells = [f"{subject},{40 if number else '#DIV/0!'}" for number, subject in enumerate([*subjects, "absent"])]
        (self.lab.folder / "people.csv").write_text("\n".join(["subject,age", *cells]))
        catalog = self.lab.folder / "catalog.yaml"
        catalog.write_text(f"version: 1\nsubjects: people.csv\nentries: {{all: {{path: {self.lab.study.name}}}}}")
        self.run(catalog)
        table = self.lab.open("summary").to_dataframe()
        aged = [name.removesuffix(".csv") for name in self.sources if not name.startswith(f"{subjects[0]}/")]
        assert all(table.age[name] == 40.0 for name in aged)
        self.ages = len(aged)

    def kill(self):
        self.killed(lambda: self.lab.run(overwrite=True))

    def kill_shard(self):
        total = self.rng.randint(1, 3)
        self.killed(lambda: self.lab.run(overwrite=True, shard=(self.rng.randint(1, total), total)))

    def run_shards(self):
        """All shards at once, some of them twice. A plain run then finds nothing to do."""
        total = self.rng.randint(2, 4)
        numbers = self.rng.sample(range(1, total + 1), total)

        def run_shard(number):
            options = {"model": self.lab.model, "threads": 1, "overwrite": True}
            return rp.run(self.lab.study, self.lab.store, shard=(number, total), **options)

        with ThreadPoolExecutor(total) as pool:
            outcomes = list(pool.map(run_shard, numbers))
        assert sum(outcome.solved + outcome.kept for outcome in outcomes) == len(self.sources)
        assert run_shard(numbers[0]).solved == 0
        assert self.lab.run().solved == 0
        self.run_all()

    def merge(self):
        """A new subject is solved in a store of its own. The first attempt to merge that may be killed."""
        subject, other = f"M{next(self.numbers)}", self.lab.folder / f"other{next(self.numbers)}.zarr"
        self.add_source(f"{subject}/walk.csv")
        rp.run(self.lab.study / subject / "walk.csv", other, model=self.lab.model, threads=1)
        self.killed(lambda: self.rnsgp("merge", other, "-o", self.lab.store))
        assert self.rnsgp("merge", other, "-o", self.lab.store).code == 0
        assert self.lab.labels().count(f"{subject}/walk") == 1
        assert self.lab.run(self.lab.study / subject / "walk.csv") == (0, 1, {})
        self.solved.add(rows(self.sources[f"{subject}/walk.csv"]))

    def killed(self, command):
        """After some changes to the store, no more succeed."""
        left, put, remove = count(self.rng.randrange(300), -1), storage._LocalFolder._put, storage.Folder.remove

        def mortal(change):
            def call(*arguments):
                if next(left) <= 0:
                    raise OSError(errno.EIO, "killed")
                change(*arguments)

            return call

        with pytest.MonkeyPatch.context() as patch, suppress(rp.RnsgpError, OSError):
            patch.setattr(storage._LocalFolder, "_put", mortal(put))
            patch.setattr(storage.Folder, "remove", mortal(remove))
            command()
        # The claims of a process that is really dead would be known as such.
        for claims in (CLAIMS, TURNS):
            shutil.rmtree(self.lab.store / claims, ignore_errors=True)
        self.is_killed = True

    def run(self, source):
        try:
            self.lab.run(source)
        except rp.InputError as error:
            assert "source has changed" in str(error)
            self.lab.run(source, overwrite=True)
        table = self.lab.open("summary").to_dataframe()
        self.is_killed = (table.status != "done").any()
        lengths = Counter(table.samples.dropna())
        assert ("the same data is counted twice" in self.lab.said) == (max(lengths.values()) > 1) or self.is_killed
        assert self.is_killed or self.solved - self.replaced <= set(lengths)
        assert table.filter(["age"]).count().sum() >= self.ages
        self.solved |= set(lengths)
        self.check_additions()

    def check_additions(self):
        with warnings.catch_warnings(action="ignore"):
            nodes = rp.open_results(self.lab.store).subtree
            found = {
                (name, np.nansum(each)) for node in nodes for name, each in node.data_vars.items() if name[0] == "v"
            }
        assert self.added <= found

    def check_sources(self):
        assert {name: (self.lab.study / name).read_bytes() for name in self.sources} == self.sources


def rows(data):
    return data.count(b"\n")


ACTIONS = (
    "add_source", "change_source", "remove_source", "rename_subject", "copy_source", "move_study", "export",
    "add_variable", "add_variable", "run_part", "run_all", "run_catalog", "kill", "kill",
    "run_shards", "kill_shard", "kill_shard", "merge",
)  # fmt: skip


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(5))
def test_nothing_is_lost_and_nothing_counted_twice_in_silence(lab, rnsgp, seed):
    owner = Owner(lab, rng := random.Random(seed), rnsgp)
    for action in ["add_source", "add_source", "run_all", *rng.sample(ACTIONS, len(ACTIONS)), "run_all"]:
        print(action)
        getattr(owner, action)()
        owner.check_sources()
    lab.tree()
    assert rnsgp("verify", lab.store).code == 0

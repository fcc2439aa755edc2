"""Files with the faults that users of other tools have reported, against their stated right readings."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rnsgp_pipe as rp
from rnsgp_pipe.catalog.study import load_study
from rnsgp_pipe.errors import InputError
from tests.readers.helpers import read, seconds

FOLDER = Path(os.environ.get("RNSGP_DATA", "data")) / "reported"
STATED = FOLDER / "expected.json"
ENTRIES = json.loads(STATED.read_text(encoding="utf-8")) if STATED.exists() else {}
NUMBERS = {"three": 3, "six": 6, "nine": 9}
# A key that is not checked below must not pass unnoticed.
KNOWN_KEYS = {
    *("note", "kind", "options", "files", "refusal_naming", "labels", "truth", "max_rmse", "partial"),
    *("rows", "channels", "first", "last", "span_s", "span_tolerance_s", "start", "units", "gaps", "min_step_s"),
}

pytestmark = pytest.mark.skipif(not ENTRIES, reason=f"needs the stated values in {STATED}")


@pytest.mark.parametrize("name", ENTRIES)
def test_a_reported_file_reads_as_stated(name, tmp_path):
    facts = ENTRIES[name]
    assert set(facts) <= KNOWN_KEYS
    if "labels" in facts:
        check_labels(FOLDER / name, facts["labels"], tmp_path)
        return
    source = [FOLDER / file for file in facts["files"]] if "files" in facts else FOLDER / name
    try:
        recording = read(source, **facts.get("options", {}))
    except InputError as refusal:
        if "refusal_naming" in facts and facts["refusal_naming"] in str(refusal):
            return
        raise
    check_times(recording, facts)
    check_channels(recording, facts)
    if "truth" in facts:
        truth = pd.read_csv(FOLDER / facts["truth"])
        signal = rp.smooth(recording).signal.transpose("time", "channel").values
        errors = signal[truth["row"], truth["channel"]] - truth["value"].to_numpy()
        assert np.sqrt(np.mean(errors**2)) <= facts["max_rmse"]


def check_times(recording, facts):
    time = seconds(recording)
    assert len(time) == facts["rows"]
    assert time[-1] == pytest.approx(facts["span_s"], abs=facts.get("span_tolerance_s", 0.01))
    if "start" in facts:
        assert recording.time.values[0] == np.datetime64(facts["start"])
    if "gaps" in facts:
        assert recording.attrs["gaps"] == facts["gaps"]
    if "min_step_s" in facts:
        assert np.diff(time).min() >= facts["min_step_s"]


def check_channels(recording, facts):
    names = facts["channels"]
    if names[0].startswith("any "):
        assert recording.sizes["channel"] == NUMBERS[names[0].split()[1]]
    else:
        assert list(recording.channel.values) == names
    if "units" in facts:
        assert set(recording.units.values) <= set(facts["units"])
    for key, row in zip(("first", "last"), recording.values[[0, -1]], strict=True):
        values = row[~np.isnan(row)] if facts.get("partial") else row
        np.testing.assert_allclose(values, facts[key], rtol=0, atol=1e-9, err_msg=key)


def check_labels(table, counts, folder):
    """Load a study with this table of subjects, and count the labels that it has."""
    entry = {"simulated": {"seed": 1, "duration": 1}, "subject": pd.read_csv(table).iloc[0, 0]}
    catalog = folder / "study.yaml"
    catalog.write_text(json.dumps({"version": 1, "subjects": str(table.resolve()), "entries": {"walk": entry}}))
    subjects = load_study(catalog).subjects
    for column, count in counts.items():
        assert len({row[column] for row in subjects.values()}) == count

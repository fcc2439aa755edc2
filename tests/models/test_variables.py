from pathlib import Path

import rnsgp_pipe as rp
from rnsgp_pipe.models import variables


def test_the_docs_hold_the_registrys_table():
    page = (Path(__file__).parents[2] / "docs/results.md").read_text(encoding="utf-8")
    assert variables.table() in page, "paste the text of rnsgp_pipe.models.variables.table() into docs/results.md"


def test_a_stored_recording_is_as_the_registry_says(small_study):
    stored = rp.open_results(small_study.store, "subjects/ann/walk").to_dataset()
    assert {"signal", "nu", "converged"} < set(stored.variables)
    for name in set(stored.variables) - {"time"}:
        variable = variables.VARIABLES[name]
        assert stored[name].dims[0] == variable.axis.replace(variables.MEASURED, variables.TIME)
        assert variable.dtype is object or stored[name].dtype == variable.dtype
        assert stored[name].attrs == variables.attributes(name, stored.units.values)

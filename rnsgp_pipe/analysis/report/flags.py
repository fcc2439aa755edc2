"""Why a recording is worth a look. The thresholds are rules of thumb, and change no result."""

import pandas as pd

from rnsgp_pipe.store.summary import DONE

FEW_SAMPLES = 100
MISSING = 0.05
GAP_SHARE = 0.1
REPAIRED = 0.01
CONVERGED = 0.95
SEAM = 0.5
WHITENESS = 0.5
NOISE_RATIO = 3.0
NOISE_PEERS = 5


def flags(table: pd.DataFrame) -> list[dict[str, str]]:
    """For each row of the summary, the columns that stand out and what to say of each."""
    done = table["status"] == DONE
    peers = table["noise_std"].where(done).groupby(table["units"])
    noise = (table["noise_std"] / peers.transform("median")).where(peers.transform("count") >= NOISE_PEERS)
    rules = (
        ("duration", table["samples"] < FEW_SAMPLES, "very short"),
        ("missing", table["missing"] > MISSING, "many missing values"),
        ("longest_gap", table["longest_gap"] > GAP_SHARE * table["duration"], "long gap"),
        ("repairs", table["repairs"] > REPAIRED * table["samples"], "many repairs"),
        ("noise_std", noise > NOISE_RATIO, "noisier than the cohort"),
        ("noise_std", noise < 1 / NOISE_RATIO, "quieter than the cohort"),
        ("converged", table["converged"] < CONVERGED, "not converged"),
        ("seam_disagreement", table["seam_disagreement"] > SEAM, "windows disagree"),
        ("whiteness", table["whiteness"].abs() > WHITENESS, "residuals not white"),
    )
    found: list[dict[str, str]] = []
    for row, (status, reason) in enumerate(zip(table["status"], table["reason"], strict=True)):
        state = {} if status == DONE and not reason else {"status": reason or status}
        found.append(state | {column: text for column, broken, text in rules if broken.iloc[row]})
    return found

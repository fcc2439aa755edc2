"""A paragraph for a paper's methods, which says what was done to the recordings of a store and claims nothing else."""

import json
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from rnsgp_pipe.activity.seconds import EPOCH
from rnsgp_pipe.activity.wear import STILL_RANGE, TOO_SHORT
from rnsgp_pipe.analysis.cycle import VALID_HOURS
from rnsgp_pipe.analysis.selection import Selection
from rnsgp_pipe.analysis.summarise import THRESHOLDS
from rnsgp_pipe.analysis.times import SECOND
from rnsgp_pipe.calibration.gravity import STILL
from rnsgp_pipe.damage.shares import percent
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.location import Location
from rnsgp_pipe.files.output import head, published

Attributes = Mapping[str, Any]

# Only a file that begins with this line is ever replaced.
_MARK = "<!-- Written by rnsgp-pipe, and replaced by the next `rnsgp restore`. Edit a copy. -->"
_LINE_LETTERS = 100
# Results from before this version of the method had their gaps bridged in another way.
_BLEND_SINCE = 3
# Each is listed only if the paragraph cites it.
_REFERENCES = {
    "Migueles et al., 2019": (
        "Migueles JH, Rowlands AV, Huber F, Sabia S, van Hees VT (2019). GGIR: a research community-driven open source "
        "R package for generating physical activity and sleep outcomes from multi-day raw accelerometer data. "
        "Journal for the Measurement of Physical Behaviour 2(3), 188–196. doi:10.1123/jmpb.2018-0063"
    ),
    "Vähä-Ypyä et al., 2015": (
        "Vähä-Ypyä H, Vasankari T, Husu P, Suni J, Sievänen H (2015). A universal, accurate intensity-based "
        "classification of different physical activities using raw data of accelerometer. "
        "Clinical Physiology and Functional Imaging 35(1), 64–70. doi:10.1111/cpf.12127"
    ),
    "van Hees et al., 2013": (
        "van Hees VT, Gorzelniak L, Dean León EC, et al. (2013). Separating movement and gravity components in an "
        "acceleration signal and implications for the assessment of human daily physical activity. "
        "PLoS ONE 8(4), e61691. doi:10.1371/journal.pone.0061691"
    ),
    "van Hees et al., 2014": (
        "van Hees VT, Fang Z, Langford J, et al. (2014). Autocalibration of accelerometer data for free-living "
        "physical activity assessment using local gravity and temperature: an evaluation on four continents. "
        "Journal of Applied Physiology 117(7), 738–744. doi:10.1152/japplphysiol.00421.2014"
    ),
    "Zhao et al., 2021": (
        "Zhao Z, Gao R, Särkkä S (2021). Hierarchical non-stationary temporal Gaussian processes with "
        "L1-regularization. arXiv:2105.09695"
    ),
}


def write_methods(selection: Selection, people: pd.DataFrame, target: Location) -> None:
    """Write the paragraph as Markdown. `people` is what `summarise` gives for the selection with its defaults."""
    if head(target, len(_MARK)) not in (None, _MARK.encode()):
        raise InputError(f"{target}: rnsgp-pipe did not write this, so it is left as it is; move it, and run again")
    text = methods_text(selection, people)
    with published(target) as partial, open(partial, "w", encoding="utf-8", newline="\n") as file:
        file.write(text)


def methods_text(selection: Selection, people: pd.DataFrame) -> str:
    """The paragraph, and the references that it cites."""
    rows = selection.finished()
    recordings = [selection.open(path).attrs for path in rows["path"]]
    sentences = [
        *_study(rows, recordings, left_out=len(selection.table) - len(rows)),
        *_smoothing(recordings),
        *_losses(recordings, people),
        *_holdout(rows),
        *_saturation(rows, people),
        *_activity(people),
        *_enmo_interval(people),
        *_wear(people),
    ]
    paragraph = " ".join(sentences)
    references = [f"- {reference}" for citation, reference in _REFERENCES.items() if citation in paragraph]
    wrapped = textwrap.fill(paragraph, _LINE_LETTERS, break_on_hyphens=False)
    return "\n".join([_MARK, "", "# Methods", "", wrapped, "", "## References", "", *references, ""])


def _study(rows: pd.DataFrame, recordings: Sequence[Attributes], left_out: int) -> Iterator[str]:
    """Sentences on how much was processed, by which version, and what was joined or repaired on reading.

    Here and below, `rows` is the summary of the finished recordings, and `recordings` has their attributes.
    """
    versions = _listed(f"{attrs['rnsgp_version']} (method {attrs['results_version']})" for attrs in recordings)
    rates = rows["rate"].dropna()
    sampled = f", sampled at {_span(f'{rate:.3g}' for rate in sorted(rates))} Hz" if len(rates) else ""
    yield (
        f"We processed {_count(len(rows), 'recording')} of {_count(rows['subject'].nunique(), 'participant')} "
        f"({_duration(rows['duration'].sum())} in all{sampled}) with rnsgp-pipe {versions}."
    )
    if left_out:
        yield f"We left out {_count(left_out, 'further recording')} that could not be processed."
    if joined := sum("channel_rates" in attrs["reader"] for attrs in recordings):
        yield f"Several sensors were joined in {_among(joined, recordings)}, each with its own time stamps."
    repairs = sum((Counter(attrs["repairs"]) for attrs in recordings), Counter[str]())
    if repairs:
        kinds = "; ".join(f"{kind.replace('_', ' ')}, {count:,}" for kind, count in sorted(repairs.items()))
        yield f"The files were repaired as they were read ({kinds})."


def _models(recordings: Sequence[Attributes]) -> Iterator[Attributes]:
    """The model of each channel of these recordings."""
    for attrs in recordings:
        yield from attrs["models"].values()


def _smoothing(recordings: Sequence[Attributes]) -> Iterator[str]:
    """Sentences on the model, how its parameters were set, and any even grid."""
    models = list(_models(recordings))
    smoothness = _listed(f"{round(2 * model['nu'])}/2" for model in models)
    windows = _listed(attrs["window"] for attrs in recordings)
    distinct = {json.dumps(attrs["models"], sort_keys=True) for attrs in recordings}
    are_shared = len(recordings) > 1 and len(distinct) == 1
    yield (
        "Each channel was smoothed with a Gaussian process whose length-scale and magnitude vary in time "
        f"(Zhao et al., 2021; Matérn, ν = {smoothness}; windows of {windows} samples), "
        "which gives a standard deviation for every sample."
    )
    if are_shared:
        yield "The model's parameters were the same for all recordings."
    elif len({model["noise_variance"] for model in models}) > 1:
        yield "The model's parameters, such as the noise level, were set channel by channel."
    if with_outliers := sum(map(_models_outliers, recordings)):
        yield f"Wild samples were down-weighted in {_among(with_outliers, recordings)}."
    if on_grid := [attrs for attrs in recordings if "rate" in attrs]:
        rates = _listed(f"{attrs['rate']:g}" for attrs in on_grid)
        gaps = _listed(f"{attrs['max_gap']:g}" for attrs in on_grid)
        yield (
            f"In {_among(len(on_grid), recordings)} the signal was given on an even grid of {rates} Hz, and gaps of "
            f"over {gaps} s were left missing."
        )


def _models_outliers(attrs: Attributes) -> bool:
    """Whether the model of any of a recording's channels allows for wild samples."""
    return any("outliers" in model for model in attrs["models"].values())


def _losses(recordings: Sequence[Attributes], people: pd.DataFrame) -> Iterator[str]:
    """Sentences on how many samples were lost, and how they were put back and estimated."""
    if not (people["lost_share"] > 0).any():
        yield "No lost samples were found."
        return
    yield f"The files had lost {_shares(people['lost_share'])} of their samples, not counting breaks of over a minute."
    if filled := [attrs for attrs in recordings if "filled_up_to" in attrs and attrs["summary"].get("gaps")]:
        longest = _listed(f"{attrs['filled_up_to']:g}" for attrs in filled)
        yield (
            f"In {_among(len(filled), recordings)}, absent samples were put back at the sensor's own sample times, "
            f"in gaps of up to {longest} s."
        )
    if (people["bridged_share"] > 0).any():
        is_default_restorer = {model.get("restore") is True for model in _models(recordings)} == {True}
        source = "from the recording itself" if is_default_restorer else "as each channel's model specified"
        yield f"Lost values were estimated {source}, and make up {_shares(people['bridged_share'])} of the signal."
        if is_default_restorer and all(attrs["results_version"] >= _BLEND_SINCE for attrs in recordings):
            yield (
                "Each estimate is a weighted mean of linear interpolation, a vector autoregression, a Gaussian process "
                "regression on similar stretches of the recording and, where other sensors went on measuring, one on "
                "those sensors."
            )


def _holdout(rows: pd.DataFrame) -> Iterator[str]:
    """Sentences on the hold-out trial, if any recording had one."""
    if not {"holdout_error", "holdout_coverage"} <= set(rows):
        return
    tried = rows.dropna(subset=["holdout_error", "holdout_coverage"])
    if len(tried):
        median = ", as medians over the recordings" if len(tried) > 1 else ""
        yield (
            f"As a check, in {_among(len(tried), rows)} intact stretches were hidden in the pattern of the real "
            f"losses and restored. The error was {tried['holdout_error'].median():.2f} times that of linear "
            f"interpolation, and the 95% interval covered {tried['holdout_coverage'].median():.0%} of the hidden "
            f"samples{median}."
        )


def _saturation(rows: pd.DataFrame, people: pd.DataFrame) -> Iterator[str]:
    """A sentence on saturated samples. It says that there were none only if every recording was searched."""
    if saturated := int((rows["clipped"] > 0).sum()):
        yield (
            f"Saturated samples were found and rebuilt in {_among(saturated, rows)}, and were "
            f"{_shares(people['rebuilt_share'])} of the measured values."
        )
    elif rows["clipped"].notna().all():
        yield "No saturated samples were found."


def _activity(people: pd.DataFrame) -> Iterator[str]:
    """Sentences on the calibration against gravity, and on the figures of activity that could be computed."""
    verdicts = people["gravity_calibration"]
    if calibrated := int(verdicts.str.startswith("applied").sum()):
        yield (
            "The accelerometer's gain and offset were calibrated against gravity (van Hees et al., 2014) in recordings "
            f"of {_among(calibrated, people, 'participant')}."
        )
    elif verdicts.str.startswith("declined").any():
        yield "The accelerometer's gain and offset were not corrected, as the recordings did not allow it."
    epochs = f"in epochs of {EPOCH / SECOND:g} s"
    if people["enmo_mg"].notna().any():
        yield (
            "From the restored acceleration we computed the Euclidean norm minus one (ENMO; van Hees et al., 2013) and "
            f"the mean amplitude deviation (Vähä-Ypyä et al., 2015) {epochs}, and the time at an ENMO of at least "
            f"{_listed(THRESHOLDS)} mg."
        )
    elif people["mad_mg"].notna().any():
        yield f"We computed the acceleration's mean amplitude deviation (Vähä-Ypyä et al., 2015) {epochs}."


def _enmo_interval(people: pd.DataFrame) -> Iterator[str]:
    """Sentences on how ENMO's interval was made, if damage left anyone's ENMO in doubt."""
    if (people["enmo_mg_high"] > people["enmo_mg_low"]).any():
        yield (
            "A 95% interval of mean ENMO, for the damage alone, was made by drawing plausible values for the restored "
            "samples. It spans the ENMO of the restored signal and the mean ENMO of the draws, and reaches beyond them "
            "by twice the draws' standard deviation."
        )


def _wear(people: pd.DataFrame) -> Iterator[str]:
    """Sentences on non-wear, valid days and the figures over 24 hours, as far as the recordings allowed them."""
    worn = people[people["wear_hours"].notna()]
    if not len(worn):
        return
    if (worn["recorded_hours"] < 1).all() or worn["wear_note"].str.contains(TOO_SHORT).all():
        yield "The recordings were too short to judge non-wear, so all recorded time counts as worn."
        return
    yield (
        "As in GGIR (Migueles et al., 2019), an hour counted as non-wear if at least two axes had a standard deviation "
        f"under {1000 * STILL:g} mg and a range under {1000 * STILL_RANGE:g} mg."
    )
    if len(valid_days := worn["valid_days"].dropna()):
        yield (
            f"A day was valid with at least {VALID_HOURS:g} hours of wear, which gave "
            f"{_span(f'{days:g}' for days in sorted(valid_days))} valid days for each participant."
        )
    if cycles := int(worn["enmo_24h_mg"].notna().sum()):
        yield (
            f"For {_among(cycles, people, 'participant')}, figures over 24 hours were computed, with unworn time taken "
            "from the same time of day on their other days."
        )


def _shares(by_person: pd.Series) -> str:
    """One person's share, or the median and the range of several."""
    shares = by_person.dropna()
    if shares.nunique() == 1:
        return percent(shares.iloc[0])
    extremes = f"{percent(shares.min())} to {percent(shares.max())}"
    return f"{percent(shares.median())} (median over participants; range {extremes})"


def _count(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def _among(number: int, whole: Any, noun: str = "recording") -> str:
    """So many of a table's or a list's items, in words."""
    if number < len(whole):
        return f"{number:,} of {_count(len(whole), noun)}"
    return {1: f"the {noun}", 2: f"both {noun}s"}.get(number, f"all {_count(number, noun)}")


def _listed(values: Iterable[Any]) -> str:
    """The different values, as in "a, b and c"."""
    *others, last = map(str, sorted(set(values)))
    return f"{', '.join(others)} and {last}" if others else last


def _span(in_order: Iterable[str]) -> str:
    """The range of some sorted values, as in "50 to 100", or the one value if they are all the same."""
    values = list(in_order)
    return values[0] if values[0] == values[-1] else f"{values[0]} to {values[-1]}"


def _duration(seconds: float) -> str:
    """A duration in words, in the largest unit of which it has at least two."""
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:,.1f} hours"

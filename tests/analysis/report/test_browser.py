"""The report in headless Chromium, on a laptop's screen."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rnsgp_pipe as rp
from tests.analysis.made import result_of, stamps
from tests.analysis.report.browsing import (
    assert_fits_the_screen,
    click,
    column,
    drawn,
    facts,
    opened,
    show,
    spans,
    y_range,
)

MARKUP = "<script>window.ran = true</script>"


@pytest.fixture(scope="module")
def report(store, tmp_path_factory):
    return rp.write_report(store, tmp_path_factory.mktemp("page") / "report.html")


def test_names_stay_text_and_the_table_sorts_and_filters(chromium, report):
    with opened(chromium, report) as page:
        assert column(page, "Subject") == ["007", "007", MARKUP, "=SUM(A1)", "grid"]
        assert page.locator("#plot .ytitle").text_content() == "<b>load</b> (N)"
        show(page, 2)
        assert page.locator("#recording h2").text_content() == f"{MARKUP} · simulated"
        assert page.evaluate("window.ran") is None
        show(page, 0)
        assert "broken.csv" in page.locator("#message").text_content()

        for expected in (["9", "10", "70", "", ""], ["70", "10", "9", "", ""]):
            page.get_by_role("button", name=re.compile("^age")).click()
            assert column(page, "age") == expected
        page.check("#only-flagged")
        assert {"broken", "plain"} <= set(column(page, "Recording"))
        assert all(column(page, "Worth a look"))
        page.uncheck("#only-flagged")
        page.fill("#search", "GRID")
        assert column(page, "Subject") == ["grid"]


def test_the_plot_shows_the_stored_values_with_their_peaks_gap_and_events(chromium, report, results):
    result = results[MARKUP].sel(channel="acc_z")
    with opened(chromium, report) as page:
        show(page, 2)
        click(page, page.get_by_role("button", name="acc_z", exact=True))
        traces = drawn(page)
    step = float(result.noise_std) / 8
    for name, values in (("data", result.observed), ("signal", result.signal)):
        assert np.nanmax(traces[name][1]) == pytest.approx(float(values.max()), abs=step)
        assert np.nanmin(traces[name][1]) == pytest.approx(float(values.min()), abs=step)
    upper = rp.interval(results[MARKUP]).high.sel(channel="acc_z")
    assert np.nanmax(traces["95% band"][1]) == pytest.approx(float(upper.max()), abs=1.01 * step)
    assert np.nanmax(traces["σ(t)"][1]) == pytest.approx(float(result.magnitude.max()), rel=0.03)
    assert np.nanmax(traces["residual"][1]) == pytest.approx(float((result.observed - result.signal).max()), abs=step)
    for name in ("data", "95% band", "signal", "residual", "ℓ(t)", "σ(t)"):
        assert np.nanmax(abs(np.diff(traces[name][0]))) < 1, "a stroke crosses the gap of 3 s"
    events = rp.events(results[MARKUP]).query("channel == 'acc_z'")
    first = (events.start.min() - result.time.values[0]).total_seconds()
    assert np.nanmin(traces["events"][0]) == pytest.approx(first, abs=0.01)


@pytest.fixture(scope="module")
def three_days():
    """At 2 Hz from 09:00 UTC, with a bout, a loss and a saturated peak on day 2 and four hours on a shelf on day 3."""
    rng = np.random.default_rng(0)
    signal = rng.normal([0, 0, 1], 0.1, (48 * 7200, 3))
    signal[42 * 7200 : 46 * 7200] = 0, 0, 1
    signal[200_000, 2] = 9
    observed = (signal + rng.normal(0, 0.002, signal.shape)).clip(max=8)
    observed[150_000:150_020, 1] = np.nan
    rhythmic = np.zeros(signal.shape, bool)
    rhythmic[180_000:183_601] = True
    marks = {"bridged": np.isnan(observed), "clipped": observed == 8, "rhythmic": rhythmic}
    return result_of(signal, stamps(len(signal), 2), observed=observed, frequency=rhythmic * 0.5, **marks)


def test_a_long_result_in_memory_shows_what_was_done_and_zooms_to_its_samples(chromium, three_days, tmp_path):
    with opened(chromium, three_days.rename(time="clock").rnsgp.report(tmp_path / "days.html")) as page:
        assert_fits_the_screen(page)
        assert (column(page, "Changed"), column(page, "Bridged")) == (["2.3%"], ["<0.01%"])
        assert (facts(page)["Bridged"], facts(page)["Bouts"]) == ("nothing", "1, 30.0 min in all, mostly near 0.50 Hz")
        whole = drawn(page)
        np.testing.assert_allclose(spans(whole, "bouts"), [[90_000, 91_800]], atol=0.5)
        np.testing.assert_allclose(spans(whole, "not worn"), [[42 * 3600, 46 * 3600]], atol=0.5)
        assert 0 <= np.nanmax(whole["signal"][1]) - three_days.signal[:, 0].max() < 0.002

        days = [row.locator("td").all_text_contents()[:-1] for row in page.locator("#days tbody tr").all()]
        assert days == [
            ["Mon 2025-01-06", "15.0 h", "0 s", "0 s", "0%", "0%", "0%"],
            ["Tue 2025-01-07", "24.0 h", "0 s", "30.0 min", "<0.01%", "<0.01%", "<0.01%"],
            ["Wed 2025-01-08", "9.0 h", "4.0 h", "0 s", "0%", "0%", "0%"],
        ]

        click(page, page.get_by_role("button", name="acc_y bridged for 10 s at 05:50:00, 7 Jan"))
        near, rows = drawn(page), slice(149_960, 150_060)
        assert facts(page)["Bridged"].endswith("20 in one place, for up to 10 s")
        assert page.locator("#drawn").text_content() == "Every sample"
        np.testing.assert_allclose(spans(near, "bridged"), [[75_000, 75_009.5]])
        assert np.nanmin(near["bridged signal"][0]) == pytest.approx(74_999.5)
        t, y = np.arange(rows.start, rows.stop) / 2, three_days.observed.values[rows, 1]
        inside = (near["data"][0] >= t[0]) & (near["data"][0] <= t[-1])
        np.testing.assert_allclose(near["data"][:, inside], np.array([t, y])[:, np.isfinite(y)], atol=0.002)

        click(page, page.get_by_role("button", name="acc_z rebuilt by 1 g"))
        np.testing.assert_allclose(spans(drawn(page), "rebuilt"), [[100_000, 100_000]])
        assert 9 < y_range(page)[1] < 10
        click(page, page.locator("#days tbody tr").first)
        assert 1.3 < y_range(page)[1] < 2


def test_dragging_rescales_the_y_axis(chromium, three_days, tmp_path):
    result = three_days.isel(time=slice(190_000, 210_000), channel=2)
    with opened(chromium, rp.write_report(result, tmp_path / "part.html")) as page:
        assert y_range(page)[1] > 9
        box = page.locator("#plot .nsewdrag").first.bounding_box()
        page.mouse.move(box["x"] + 100, box["y"] + 50)
        page.mouse.down()
        page.mouse.move(box["x"] + 130, box["y"] + 50, steps=3)
        page.mouse.up()
        page.wait_for_selector("#drawn:text('Every sample')")
        assert y_range(page)[1] < 2
        click(page, page.locator("#plot [data-title=Autoscale]"))
        page.wait_for_selector("#drawn:text('Drag to zoom')")
        assert y_range(page)[1] > 9


def test_days_follow_summer_time(chromium, tmp_path):
    time = pd.date_range("2025-10-25", "2025-10-28", freq="10s", tz="Europe/Berlin", inclusive="left")
    result = result_of(np.random.default_rng(0).normal(size=(len(time), 3)), time)
    with opened(chromium, rp.write_report(result, tmp_path / "days.html")) as page:
        assert page.locator("#days td:nth-child(2)").all_text_contents() == ["24.0 h", "25.0 h", "24.0 h"]


def test_odd_recordings_draw_export_and_summarise(chromium, tmp_path):
    (tmp_path / "S").mkdir()
    (tmp_path / "S/one.csv").write_text("time (s),acc_x\n0.5,1.5\n")
    (tmp_path / "S/flat.csv").write_text("time (s),acc_x,acc_y\n" + "".join(f"{k / 10},0.5,\n" for k in range(9)))
    store = tmp_path / "out.zarr"
    rp.run(tmp_path / "S", store, threads=1)
    with opened(chromium, rp.write_report(store)) as page:
        for row, level in enumerate((0.5, 1.5)):
            show(page, row)
            np.testing.assert_allclose(drawn(page)["data"][1], level, rtol=0.1)
    assert len(rp.export(store, format="netcdf")) == 3
    np.testing.assert_allclose(rp.epochs(store).level.sel(channel="acc_x", epoch=0), [0.5, 1.5], rtol=1e-3)


def test_the_comparison_of_groups_on_the_public_cohort(chromium, imu, tmp_path, monkeypatch, rnsgp):
    monkeypatch.chdir(tmp_path)
    manual_page = (Path(__file__).parents[3] / "docs/compare-groups.md").read_text("utf-8")
    for line in re.findall(r"^\$ rnsgp (.*)", manual_page, re.M):
        finished = rnsgp(*(imu / "cohort" if word == "data/cohort" else word for word in line.split()))
        assert finished.code == 0, finished.err
    people = pd.read_csv("cohort/people.csv", index_col="subject")
    assert len(people) == 13
    # These recordings last minutes, and so have no figures over 24 hours.
    assert np.isfinite(people.select_dtypes("number").filter(regex="^(?!.*(24h|per_day))")).all(axis=None)

    assert Path("cohort/report.html").stat().st_size < 12e6
    with opened(chromium, tmp_path / "cohort/report.html") as page:
        assert column(page, "Status") == ["done"] * 24
        assert any("warning: pressure" in reasons for reasons in column(page, "Worth a look"))
        names = column(page, "Recording")
        (joined,) = (row for row, name in enumerate(names) if name.startswith("117_"))
        for row in (23, 18, joined):
            show(page, row)
            assert_fits_the_screen(page)
            assert page.locator("#recording h2").text_content().endswith(names[row])
            assert page.locator("#plot .scatterlayer .trace").count() >= 5
        assert page.locator("#channels button").count() == 10

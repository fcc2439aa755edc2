"""The report in headless Chromium."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import rnsgp_pipe as rp

playwright = pytest.importorskip("playwright.sync_api", reason="needs playwright, from the test extra")

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
MARKUP = "<script>window.ran = true</script>"


@pytest.fixture(scope="module")
def chromium():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("needs chromium on PATH")
    return path


@contextmanager
def opened(chromium, report):
    """The page, which must log no error and request nothing but itself."""
    url, faults = Path(report).as_uri(), []
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium, args=OFFLINE).new_page(offline=True)
        page.set_default_timeout(120_000)
        page.on("console", lambda message: message.type in ("error", "warning") and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: request.url == url or faults.append(request.url))
        page.goto(url)
        page.wait_for_selector("#recording[aria-busy=false]")
        yield page
    assert faults == []


def column(page, heading):
    index = page.locator("#cohort th").all_text_contents().index(heading)
    return page.locator(f"#cohort tbody tr:visible td:nth-child({index + 1})").all_text_contents()


def show(page, row):
    page.locator("#cohort tbody tr").nth(row).locator("td").first.click()
    page.wait_for_selector("#recording[aria-busy=false]")


def drawn(page):
    traces = page.evaluate("document.querySelector('#plot').data.map(({name, x, y}) => ({name, x, y}))")
    return {trace["name"]: np.array([trace["x"], trace["y"]], float) for trace in traces}


@pytest.fixture(scope="module")
def report(store, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rnsgp_pipe.analysis.report.page.MOST_BINS_ALONE", 0)
        return rp.write_report(store, tmp_path_factory.mktemp("page") / "report.html")


def test_names_stay_text_and_the_table_sorts_and_filters(chromium, report):
    with opened(chromium, report) as page:
        assert column(page, "Subject") == ["007", "007", MARKUP, "=SUM(A1)", "grid"]
        assert page.locator("#plot .ytitle").text_content() == "<b>load</b> (N)"
        show(page, 2)
        assert page.locator("h2").text_content() == f"{MARKUP} · simulated"
        assert page.evaluate("window.ran") is None
        show(page, 0)
        assert "broken.csv" in page.locator("#message").text_content()

        for expected in (["9", "10", "70", "", ""], ["70", "10", "9", "", ""]):
            page.get_by_role("button", name="age").click()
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
        page.get_by_role("button", name="acc_z").click()
        traces = drawn(page)
    step = float(result.noise_std) / 8
    for name, values in (("data", result.observed), ("signal", result.signal)):
        assert 0 <= np.nanmax(traces[name][1]) - values.max() <= step
        assert 0 <= values.min() - np.nanmin(traces[name][1]) <= step
    upper = result.signal + 1.96 * result.signal_std
    assert np.nanmax(traces["95% band"][1]) == pytest.approx(float(upper.max()), abs=1.01 * step)
    assert np.nanmax(traces["σ(t)"][1]) == pytest.approx(float(result.magnitude.max()), rel=0.03)
    for name in ("data", "95% band", "signal", "ℓ(t)", "σ(t)"):
        assert np.nanmax(abs(np.diff(traces[name][0]))) < 1, "a stroke crosses the gap of 3 s"
    events = rp.events(results[MARKUP]).query("channel == 'acc_z'")
    first = (events.start.min() - result.time.values[0]).total_seconds()
    assert np.nanmin(traces["events"][0]) == pytest.approx(first, abs=0.01)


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


def test_the_real_cohort(chromium, imu, tmp_path):
    rp.run(imu / "cohort", tmp_path / "out.zarr", threads=1)
    report = rp.write_report(tmp_path / "out.zarr")
    assert Path(report).stat().st_size < 8e6
    with opened(chromium, report) as page:
        assert column(page, "Status") == ["done"] * 27
        for row, name in enumerate(column(page, "Recording")):
            show(page, row)
            assert page.locator("h2").text_content().endswith(name)
            assert page.locator("#plot .scatterlayer .trace").count() >= 5

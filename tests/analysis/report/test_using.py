"""What a user of the report looks for and does. The tests share one page, which each finds as it was opened."""

import functools
import http.server
import queue
import re
import shutil
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import rnsgp_pipe as rp
from tests.analysis.made import moving, result_of, stamps
from tests.analysis.report.browsing import SCREEN, click, column, drawn, facts, opened

WARNING = "acc_x: the noise could not be told from the motion"


def damaged():
    """A tenth is lost, one peak is saturated, and the trial has its results."""
    signal = moving(2000)
    signal[700, 0] = 2.3
    observed = signal.clip(max=2.0)
    observed[np.arange(2000) % 100 // 10 == 5] = np.nan
    marks = {"bridged": np.isnan(observed), "clipped": observed == 2, "signal_std": 0.01 + 0.29 * (observed == 2)}
    trial = {"holdout_error": ("channel", [0.5, 0.6, 0.7]), "holdout_coverage": ("channel", [0.94] * 3)}
    return result_of(signal, stamps(2000, 50), observed=observed, **marks).assign(trial)


def day():
    """Eight hours at 1 Hz, with two blips at 1.2 Hz just before ten minutes at 1.8 Hz."""
    frequency = np.full((8 * 3600, 3), np.nan)
    frequency[[3590, 3591, 3595, 3596]] = 1.2
    frequency[3600:4201] = 1.8
    return result_of(moving(len(frequency)), stamps(len(frequency), 1), rhythmic=frequency > 0, frequency=frequency)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    small = result_of(moving(200), stamps(200, 50))
    recordings = {
        "José/fall": damaged(),
        "S042/day": day(),
        "S042/walk": small.assign_attrs(warnings=[WARNING], reader={"warnings": ["the last row is cut short"]}),
        "S043/walk": small.assign_attrs(metadata={"time_zone": "Europe/Helsinky"}),
        **{f"T{number}/rest": small for number in range(10, 20)},
    }
    with pytest.warns(UserWarning, match="S043/walk: time_zone .*Helsinky"):
        return rp.write_report(xr.DataTree.from_dict(recordings), tmp_path_factory.mktemp("page") / "report.html")


@pytest.fixture(scope="module")
def shared_page(chromium, report):
    with opened(chromium, report) as page:
        yield page


@pytest.fixture
def page(shared_page):
    shared_page.set_viewport_size(SCREEN)
    go(shared_page, "recording=José/fall&channel=acc_x")
    return shared_page


def settle(page):
    page.wait_for_selector("#recording[aria-busy=false]")


def go(page, address):
    """Change the address, as a user does who pastes one."""
    script = """(hash) => new Promise((done) => {
        history.replaceState(null, "", "#elsewhere");
        addEventListener("hashchange", done, { once: true });
        location.hash = hash;
    }).then(() => {})"""
    page.evaluate(script, address)
    settle(page)


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)
    settle(page)


def x_range(page):
    return page.evaluate("document.querySelector('#plot').layout.xaxis.range")


def tooltip(page, x, y, axis="yaxis"):
    """What is said when the pointer rests on a place in the plot."""
    script = """([x, y, axis]) => {
        const plot = document.querySelector("#plot");
        const [box, across, up] = [plot.getBoundingClientRect(), plot._fullLayout.xaxis, plot._fullLayout[axis]];
        return [box.x + across._offset + across.l2p(x), box.y + up._offset + up.l2p(y)];
    }"""
    page.mouse.move(*page.evaluate(script, [x, y, axis]))
    return " ".join(
        page.wait_for_selector(".hovertext").eval_on_selector_all("tspan", "s => s.map(t => t.textContent)")
    )


def test_the_table_leads_with_the_damage_and_says_how_well_it_was_mended(page):
    leading = page.locator("#cohort th").all_text_contents()[2:7]
    assert leading == ["Lost", "Rebuilt", "How well", "Band covers", "Worth a look"]
    assert [column(page, heading)[0] for heading in leading] == ["10%", "0.019%", "0.60 × line", "94%", "samples lost"]
    assert "bridged with 0.60 of a line's error, and the band covers 94%" in page.text_content("#verdict")
    assert "0.50 of a line's error" in facts(page)["How well"]
    assert facts(page)["Not worn"] == "the recording is too short to judge"


def test_the_diagnostics_are_behind_a_switch(page):
    noise = page.locator("#cohort th", has_text="Noise")
    assert noise.is_hidden()
    page.check("#diagnostics")
    assert noise.is_visible()


def test_the_band_at_a_rail_is_that_of_interval(page):
    go(page, "recording=José/fall&channel=acc_x&range=13.9_14.1")
    t, band = drawn(page)["95% band"]
    expected = rp.interval(damaged()).isel(time=700, channel=0)
    assert sorted(band[np.abs(t - 14) < 1e-3]) == pytest.approx([float(expected.low), float(expected.high)], abs=0.01)
    assert expected.low > 2


def test_warnings_mark_a_recording_and_are_shown_whole(page):
    assert column(page, "Worth a look")[2] == f"2 warnings: {WARNING}"
    go(page, "recording=S042/walk")
    assert page.text_content("#message") == f"Warning: {WARNING}\nWarning: the last row is cut short"


def test_a_mistyped_time_zone_marks_its_recording_which_is_still_drawn(page):
    go(page, "recording=S043/walk")
    assert "Europe/Helsinky" in page.text_content("#message")
    assert np.isfinite(drawn(page)["data"][1]).sum() == 200


def test_the_cadence_is_that_of_summarise_in_the_panel_and_for_merged_bouts(page):
    go(page, "recording=S042/day")
    row = rp.summarise(day(), gravity_calibration=False).iloc[0]
    assert (row.bouts, row.cadence_hz) == (3, 1.8)
    assert facts(page)["Bouts"] == f"3, {row.bout_minutes:.1f} min in all, mostly near 1.80 Hz"
    assert tooltip(page, 3900, -2, "yaxis5") == "3 bouts, mostly near 1.80 Hz from 09:59:50, 6 Jan to 10:10:00, 6 Jan"


def test_a_samples_tooltip_gives_the_clock_time(page):
    go(page, "recording=José/fall&channel=acc_x&range=13.9_14.1")
    assert tooltip(page, 14, 2).endswith("09:00:14.000, 6 Jan")


def test_the_address_brings_a_view_back(page):
    page.fill("#search", "jos")
    click(page, page.get_by_role("button", name="acc_y", exact=True))
    page.evaluate("Plotly.relayout('plot', {'xaxis.range': [3, 5.5]}).then(() => {})")
    settle(page)
    page.reload()
    settle(page)
    assert (page.text_content("#recording h2"), page.text_content("#channel")) == ("José · fall", "acc_y")
    assert (x_range(page), column(page, "Subject")) == ([3, 5.5], ["José"])
    go(page, "recording=S042/walk&channel=nothing&range=9e9_x&repair=99")
    assert x_range(page) == pytest.approx([0, 4], abs=0.03)


@pytest.mark.parametrize(
    ("typed", "subjects"),
    [("jose", ["José"]), ("  s043 ", ["S043"]), ("S042/walk", ["S042"]), ("walk  s04", ["S042", "S043"]), ("xyz", [])],
)
def test_the_filter(page, typed, subjects):
    page.fill("#search", typed)
    assert column(page, "Subject") == subjects
    assert page.get_by_text(f"No recording matches “{typed}”.").is_visible() == (not subjects)


def test_arrow_keys_move_through_the_rows_which_stay_in_view(page):
    page.focus("#cohort tr[aria-current]")
    for keys, subject in ((["End", "ArrowUp"], "T18"), (["ArrowUp"] * 9 + ["ArrowDown"], "T10")):
        press(page, *keys)
        assert page.text_content("#recording h2") == f"{subject} · rest"
        row, heading, frame = (page.locator(name).first.bounding_box() for name in (":focus", "#cohort th", ".scroll"))
        assert heading["y"] + heading["height"] <= row["y"] <= frame["y"] + frame["height"] - row["height"] + 1


def test_arrow_keys_move_along_the_plot(page):
    go(page, "recording=José/fall&range=10_14")
    page.focus("#plot")
    for key, expected in (("ArrowRight", [11, 15]), ("ArrowUp", [12, 14]), ("ArrowLeft", [11.5, 13.5])):
        press(page, key)
        assert x_range(page) == expected
    press(page, "Home")
    assert x_range(page) == pytest.approx([0, 40], abs=0.03)


def test_the_chosen_repair_stays_marked_and_a_hidden_trace_stays_hidden(page):
    band = page.locator("#plot .legend .traces", has_text="95% band").locator(".legendtoggle")
    is_hidden = "document.querySelector('#plot').data.find(({name}) => name === '95% band').visible === 'legendonly'"

    def toggle_band(hides):
        band.click()
        # Plotly waits to see whether a second click follows.
        for _ in range(200):
            if page.evaluate(is_hidden) == hides:
                return
            page.wait_for_timeout(50)
        pytest.fail("the legend did not answer")

    toggle_band(hides=True)
    click(page, repair := page.get_by_role("button", name="acc_x rebuilt"))
    page.focus("#plot")
    press(page, "ArrowRight")
    assert page.locator("#repairs [aria-pressed=true]").all_text_contents() == [repair.text_content()]
    go(page, "recording=S042/walk")
    assert page.evaluate(is_hidden)
    assert not page.locator("#repairs [aria-pressed=true]").count()
    toggle_band(hides=False)


def test_the_page_and_the_plot_follow_dark_mode(page):
    def brightness(selector, style):
        colour = page.eval_on_selector(selector, f"(shown) => getComputedStyle(shown).{style}")
        return np.mean([int(level) for level in re.findall(r"\d+", colour)[:3]])

    for scheme in ("dark", "light"):
        page.emulate_media(color_scheme=scheme)
        page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
        settle(page)
        grounds = [brightness(name, "backgroundColor") for name in ("body", "#plot .main-svg")]
        letters = [brightness("h1", "color"), brightness("#plot .xtick text", "fill")]
        dim, bright = (grounds, letters) if scheme == "dark" else (letters, grounds)
        assert max(dim) < 60 < 200 < min(bright)


def test_the_day_rows_fit_a_narrow_window(page):
    page.set_viewport_size({"width": 400, "height": 800})
    go(page, "recording=S042/day")
    picture = page.locator("#days svg").bounding_box()
    assert 340 < picture["width"] < 400 - picture["x"]
    assert page.eval_on_selector("#days", "(days) => days.scrollWidth") < 400


def test_a_page_of_some_subjects_says_so_and_gives_a_failures_reason_and_one_figure_for_change(
    chromium, store, tmp_path
):
    with opened(chromium, rp.write_report(store, tmp_path / "part.html", subjects=["007", "grid"])) as page:
        assert page.text_content("#part") == "This page shows only 007, grid: 3 of the study's 5 recordings."
        reason = page.locator("td.why div").first
        assert re.match(r"broken.csv: .*no data rows", reason.text_content())
        assert reason.evaluate("(text) => text.scrollHeight <= text.clientHeight")

        changes = []
        for channel in ("acc_x", "acc_y", "acc_z"):
            go(page, f"recording=grid/{column(page, 'Recording')[2]}&channel={channel}")
            changes.append(float(facts(page)["Changed"].partition("%")[0]))
        assert float(column(page, "Changed")[2][:-1]) == pytest.approx(np.mean(changes), abs=1)


# This page frames the report, and tells the test's server what it drew, and of any error.
WITNESS = """<!doctype html><iframe width="1300" height="700" src="report.html#recording=S042/day"></iframe><script>
const frame = document.querySelector("iframe");
const errors = [];
let watched = null;
const timer = setInterval(() => {
  const page = frame.contentDocument;
  if (page !== watched) {
    watched = page;
    frame.contentWindow.addEventListener("error", (event) => errors.push(event.message));
    frame.contentWindow.addEventListener("unhandledrejection", (event) => errors.push(`${event.reason}`));
  }
  if (errors.length || page.querySelector("#recording[aria-busy=false]")) {
    clearInterval(timer);
    const counts = ["#plot .scatterlayer .trace", "#days svg"].map((name) => page.querySelectorAll(name).length > 0);
    setTimeout(() => fetch(`seen?${counts}&${errors}`), 200);
  }
}, 5);
</script>"""


def test_the_page_opens_without_an_error_in_firefox(report, tmp_path):
    firefox = shutil.which("firefox-esr") or shutil.which("firefox") or pytest.skip("needs firefox on PATH")
    shutil.copy(report, tmp_path / "report.html")
    Path(tmp_path, "witness.html").write_text(WITNESS)
    Path(tmp_path, "profile").mkdir()
    seen = queue.Queue()

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            if self.path.startswith("/seen"):
                seen.put(self.path)

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        # Firefox's own requests, such as for updates, are sent to this server too, and so stay on the machine.
        proxy = {"type": 1, "http": '"127.0.0.1"', "ssl": '"127.0.0.1"', "failover_direct": "false"}
        proxy |= {"http_port": server.server_port, "ssl_port": server.server_port, "allow_bypass": "false"}
        settings = "".join(f'user_pref("network.proxy.{name}", {value});\n' for name, value in proxy.items())
        Path(tmp_path, "profile/user.js").write_text(settings)
        address = f"http://127.0.0.1:{server.server_port}/witness.html"
        command = [firefox, "--headless", "--no-remote", "--profile", tmp_path / "profile", address]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as browser:
            try:
                assert seen.get(timeout=120) == "/seen?true,true&"
            finally:
                browser.terminate()
                server.shutdown()

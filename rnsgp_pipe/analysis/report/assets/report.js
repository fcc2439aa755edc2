"use strict";

const find = (selector) => document.querySelector(selector);
const body = find("#cohort tbody");
const colours = JSON.parse(find("#plot").dataset.colours);
let chosenChannel = null;

function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

// Plotly reads tags in its labels.
function plain(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function unpack(holder) {
  const bytes = Uint8Array.from(atob(holder.textContent), (character) => character.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).text();
}

function decode({ step, moves }, convert = (value) => value) {
  let level = 0;
  return moves.map((move) => (move === null ? null : convert((level += move) * step)));
}

// The table

function sortBy(heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const collator = new Intl.Collator(undefined, { numeric: true });
  const compare = (a, b) => {
    if (!a.textContent || !b.textContent) return !a.textContent - !b.textContent;
    return sign * (a.dataset.order ? a.dataset.order - b.dataset.order : collator.compare(a.textContent, b.textContent));
  };
  const rows = [...body.rows].sort((a, b) => compare(a.cells[heading.cellIndex], b.cells[heading.cellIndex]));
  body.replaceChildren();
  rows.forEach((row) => body.append(row));
  find("th[aria-sort]")?.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
}

function filter() {
  const wanted = find("#search").value.toLowerCase();
  const onlyFlagged = find("#only-flagged").checked;
  for (const row of body.rows) {
    const matches = [...row.cells].some((cell) => cell.textContent.toLowerCase().includes(wanted));
    row.hidden = !matches || (onlyFlagged && !row.classList.contains("flagged"));
  }
}

// The plot

// One closed outline for each stretch between gaps: along the upper bound and back along the lower.
function outlines(x, low, high) {
  const path = { x: [], y: [] };
  let stretch = [];
  for (let bin = 0; bin <= x.length; bin++) {
    if (bin < x.length && low[bin] !== null && high[bin] !== null) {
      stretch.push(bin);
    } else if (stretch.length) {
      for (const each of stretch) path.x.push(x[each]), path.y.push(high[each]);
      for (const each of stretch.reverse()) path.x.push(x[each]), path.y.push(low[each]);
      path.x.push(null), path.y.push(null);
      stretch = [];
    }
  }
  return path;
}

function trace(name, x, [low, high], colour, yaxis) {
  const common = { name, yaxis, mode: "lines", line: { color: colour, width: 1 }, showlegend: yaxis === "y" };
  if (high) return { ...common, ...outlines(x, low, high), fill: "toself", fillcolor: colour, hoveron: "points" };
  const isDots = name === "data" || x.length === 1;
  return { ...common, x, y: low, ...(isDots && { mode: "markers", marker: { color: colour, size: 3 } }) };
}

function eventTrace(events, scale) {
  const edges = decode(events.edges, (seconds) => seconds / scale);
  const x = edges.flatMap((edge, index) => (index % 2 ? [edge, edge, edges[index - 1], null] : [edge, edge]));
  const y = x.map((_, index) => [0, 1, 1, 0, 0, null][index % 6]);
  const style = { mode: "lines", line: { color: "#8a4fa8", width: 1 }, fill: "toself", fillcolor: "#8a4fa8" };
  return { name: "events", x, y, yaxis: "y4", showlegend: false, hoverinfo: "skip", ...style };
}

function extremes(series) {
  const values = series.flat().filter((value) => value !== null);
  return [values.reduce((a, b) => Math.min(a, b), Infinity), values.reduce((a, b) => Math.max(a, b), -Infinity)];
}

// At least a decade, so that the axis has ticks and a constant looks constant.
function logarithmicAxis(logarithms) {
  const [least, most] = extremes(logarithms);
  if (least > most) return { type: "log" };
  const margin = Math.max(0.08 * (most - least), (1.1 - (most - least)) / 2);
  const halfDecades = [0, 1, 2, 3].flatMap((k) => [1, 3].map((digit) => digit * 10 ** (Math.floor(least) - 1 + k)));
  const ticks = most - least < 2 ? { tickvals: halfDecades } : { dtick: Math.ceil((most - least) / 4) };
  return { type: "log", range: [least - margin, most + margin], tickformat: "~g", ...ticks };
}

// Across missing samples the band can dwarf the data, so the data and the signal set the range.
function signalRange(series) {
  const [least, most] = extremes(series);
  return most > least ? [least - 0.1 * (most - least), most + 0.1 * (most - least)] : undefined;
}

function draw(view, channel, range) {
  const times = (name) => decode(view.times[name], (seconds) => seconds / view.axis.scale);
  const values = (name, convert) => channel.series[name].map((coded) => decode(coded, convert));
  const [fitted, observed, signal] = [times("fitted"), values("observed"), values("signal")];
  const power = (logarithm) => 10 ** logarithm;
  const traces = [
    trace("data", times("data"), observed, "#b4b4b4", "y"),
    trace("95% band", fitted, values("band"), `${colours.band}cc`, "y"),
    trace("signal", fitted, signal, colours.signal, "y"),
    trace("ℓ(t)", fitted, values("length_scale", power), colours.length_scale, "y2"),
    trace("σ(t)", fitted, values("magnitude", power), colours.magnitude, "y3"),
    eventTrace(channel.events, view.axis.scale),
  ];
  const unit = channel.unit ? ` (${plain(channel.unit)})` : "";
  const axis = (text, domain, more) => ({ title: { text }, domain, zeroline: false, hoverformat: ".4~g", ...more });
  const layout = {
    margin: { l: 75, r: 15, t: 30, b: 45 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    xaxis: { title: { text: view.axis.label }, anchor: "y4", zeroline: false, range },
    yaxis: axis(plain(channel.name) + unit, [0.48, 1], { range: signalRange([...observed, ...signal]) }),
    yaxis2: axis("ℓ(t) (s)", [0.28, 0.45], logarithmicAxis(values("length_scale"))),
    yaxis3: axis(`σ(t)${unit}`, [0.08, 0.25], logarithmicAxis(values("magnitude"))),
    yaxis4: axis("", [0, 0.04], { range: [0, 1], tickvals: [0.5], ticktext: ["events"], fixedrange: true }),
  };
  const buttons = [["zoom2d", "pan2d", "zoomOut2d", "resetScale2d", "toImage"]];
  return Plotly.newPlot("plot", traces, layout, { responsive: true, displaylogo: false, modeBarButtons: buttons });
}

// One recording

function facts(view, channel) {
  const { count, longest } = channel.events;
  const at = (seconds) => +(seconds / view.axis.scale).toPrecision(5);
  const spans = longest.map(([start, end]) => `${at(start)}–${at(end)}`).join(", ");
  const drawn = view.samplesPerBin > 1
    ? `the least and greatest value of every ${view.samplesPerBin.toLocaleString("en")} samples`
    : "every sample";
  const events = count.toLocaleString("en") + (spans && `; longest at ${spans} ${view.axis.unit}`);
  return [["Model", channel.model], ["Events", events], ["Drawn", drawn], ...view.facts];
}

function showChannel(view, channel, range) {
  chosenChannel = channel.name;
  const buttons = view.channels.map((each) => {
    const button = element("button", each.name);
    button.setAttribute("aria-pressed", each === channel);
    button.addEventListener("click", () => showChannel(view, each, [...find("#plot").layout.xaxis.range]));
    return button;
  });
  find("#channels").replaceChildren(...buttons);
  const lines = facts(view, channel).flatMap(([term, text]) => [element("dt", term), element("dd", text)]);
  find("#facts").replaceChildren(...lines);
  return draw(view, channel, range);
}

const library = unpack(find("#library")).then((source) => document.head.append(element("script", source)));
const holderOf = (row) => find(`#view-${row.dataset.index}`);

async function show(row) {
  const [subject, name, status, why] = [...row.cells].map((cell) => cell.textContent);
  const [section, holder] = [find("#recording"), holderOf(row)];
  const leftOut = !holder && status === "done" && "Not drawn, to keep this page small: see it with rnsgp report --subject";
  find("tr[aria-current]")?.removeAttribute("aria-current");
  row.setAttribute("aria-current", "true");
  section.hidden = false;
  section.setAttribute("aria-busy", "true");
  find("#recording h2").textContent = `${subject} · ${name}`;
  find("#message").textContent = [why, leftOut].filter(Boolean).join(". ");
  find("#drawing").hidden = !holder;
  if (holder) {
    const [text] = await Promise.all([unpack(holder), library]);
    if (!row.hasAttribute("aria-current")) return;
    const view = JSON.parse(text);
    await showChannel(view, view.channels.find((each) => each.name === chosenChannel) ?? view.channels[0]);
  }
  section.setAttribute("aria-busy", "false");
}

document.querySelectorAll("#cohort th").forEach((heading) => heading.addEventListener("click", () => sortBy(heading)));
find("#search").addEventListener("input", filter);
find("#only-flagged").addEventListener("change", filter);
body.addEventListener("click", (event) => show(event.target.closest("tr")));
body.addEventListener("keydown", (event) => event.key === "Enter" && show(event.target));
if (body.rows.length) show([...body.rows].find(holderOf) ?? body.rows[0]);

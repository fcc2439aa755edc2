// The plot of one channel over one range of time. It is drawn anew at each zoom, so that every axis fits what it shows.

const plotArea = document.querySelector("#plot");
// The colours of the theme in force, by their names in report.css.
const colours = new Proxy({}, { get: (_, name) => getComputedStyle(plotArea).getPropertyValue(`--${name.replace(" ", "-")}`).trim() });
// A tooltip needs a point nearby, so a span has one at each of this many places across the plot.
const TOOLTIP_PLACES = 100;
const isSample = (bin) => bin.first === bin.last;

// Plotly reads tags in its labels.
function plain(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

// A closed outline for each stretch: along the upper bounds and back along the lower.
function outline(name, parts, colour, yaxis) {
  const [x, y] = [[], []];
  const add = (times, value) => new Set(times).forEach((time) => (x.push(time), y.push(value)));
  for (const part of parts) {
    for (const bin of part) add([bin.first, bin.last], bin.high);
    for (const bin of part.toReversed()) add([bin.last, bin.first], bin.low);
    add([null], null);
  }
  const line = { color: colour, width: 1 };
  return { name, x, y, yaxis, mode: "lines", line, fill: "toself", fillcolor: colour, hoveron: "points" };
}

function line(name, parts, colour, yaxis, width = 1.3) {
  const points = parts.flatMap((part) => [...part, { first: null, low: null }]);
  const size = parts.flatMap((part) => [...part.map(() => (part.length > 1 ? 0 : 4)), 0]);
  const [x, y] = [points.map((bin) => bin.first), points.map((bin) => bin.low)];
  const marker = { color: colour, size, opacity: 1, line: { width: 0 } };
  return { name, x, y, yaxis, mode: size.includes(4) ? "lines+markers" : "lines", line: { color: colour, width }, marker };
}

function dots(name, bins, colour, yaxis) {
  const [x, y] = [bins.map((bin) => bin.first), bins.map((bin) => bin.low)];
  return { name, x, y, yaxis, mode: "markers", marker: { color: colour, size: bins.length > 400 ? 3 : 5 } };
}

// The median frequency of some spans, weighted by their length, as `usual_cadence` in bouts.py takes it.
function usualCadence(spans) {
  const known = spans.filter(({ hertz }) => hertz > 0).sort((a, b) => a.hertz - b.hertz);
  let left = known.reduce((sum, { seconds }) => sum + seconds, 0) / 2;
  return known.find(({ seconds }) => (left -= seconds) <= 0)?.hertz;
}

function spellSpans(view, name, { first, last, members }) {
  const when = `from ${spellMoment(view, first, 0)}<br>to ${spellMoment(view, last, 0)}`;
  if (name !== "bouts") return `${name}<br>${when}`;
  const count = members.reduce((sum, span) => sum + span.count, 0);
  const hertz = usualCadence(members);
  const cadence = hertz ? `${count > 1 ? ", mostly near" : " at"} ${hertz.toFixed(2)} Hz` : "";
  return `${count > 1 ? `${count} bouts` : "bout"}${cadence}<br>${when}`;
}

// Spans of time as a row of the strip under the plot, and its tooltips. Those that touch on the screen are drawn as one.
function lane(view, name, spans, row, [start, end]) {
  const touching = Math.max(1.5 * view.step, (end - start) / COLUMNS);
  const groups = [];
  for (const span of spans.filter(({ first, last }) => last >= start && first <= end)) {
    if (!(span.first - groups.at(-1)?.last <= touching)) groups.push({ first: span.first, members: [] });
    groups.at(-1).last = span.last;
    groups.at(-1).members.push(span);
  }
  const x = groups.flatMap(({ first, last }) => [first, last, last, first, first, null]);
  const y = groups.flatMap(() => [row - 0.3, row - 0.3, row + 0.3, row + 0.3, row - 0.3, null]);
  const colour = colours[name];
  const bars = { name, x, y, yaxis: "y5", hoverinfo: "skip", mode: "lines", line: { color: colour, width: 1 }, fill: "toself", fillcolor: colour };
  const tips = { name: `${name} tooltips`, x: [], y: [], text: [], yaxis: "y5", hoverinfo: "text", mode: "markers", marker: { color: colour, opacity: 0 } };
  for (const group of groups) {
    const [first, last] = [Math.max(group.first, start), Math.min(group.last, end)];
    const places = Math.max(1, Math.round((TOOLTIP_PLACES * (last - first)) / (end - start)));
    const text = spellSpans(view, name, group);
    for (let k = 0; k < places; k++) {
      tips.x.push(first + ((k + 0.5) * (last - first)) / places);
      tips.y.push(row);
      tips.text.push(text);
    }
  }
  return [bars, tips];
}

// Gives traces their tooltips. They share their times, so each is spelt once.
function withTooltips(view, traces) {
  const spelt = new Map([[null, ""]]);
  const moment = (seconds) => spelt.get(seconds) ?? spelt.set(seconds, spellMoment(view, seconds, 3)).get(seconds);
  return traces.map((trace) => ({ ...trace, text: trace.x.map(moment), hovertemplate: `${trace.name} %{y}<br>%{text}<extra></extra>` }));
}

// The signal across bridged or rebuilt samples, joined to its neighbours.
function marked(signal, flags, step) {
  const parts = [];
  let k = 0;
  for (const part of stretches(flags.filter((bin) => bin.high && isSample(bin)), step)) {
    while (k + 1 < signal.length && signal[k + 1].first < part[0].first - step / 20) k++;
    let end = k;
    while (end + 1 < signal.length && signal[end].first < part.at(-1).last + step / 20) end++;
    const near = (bin) => isSample(bin) && bin.first > part[0].first - 5 * step && bin.last < part.at(-1).last + 5 * step;
    parts.push(signal.slice(k, end + 1).filter(near));
  }
  return parts;
}

function padded([least, most], share) {
  const margin = share * (most - least) || 0.05 * Math.abs(most) || 1;
  return most >= least ? [least - margin, most + margin] : [-1, 1];
}

// Plotly would write 0.000001 in full, which leaves no room for the axis's title.
const tickFormat = (size) => (size < 1e-3 || size >= 1e5 ? ".0e" : "~g");

function symmetricAxis([least, most]) {
  const reach = (most >= least && Math.max(-least, most)) || 1;
  const tick = +(0.7 * reach).toPrecision(1);
  return { range: [-1.1 * reach, 1.1 * reach], tickvals: [-tick, 0, tick], tickformat: tickFormat(tick) };
}

// At least a decade, so that the axis has ticks and a constant looks constant.
function logarithmicAxis(bounds) {
  const [least, most] = bounds[1] >= bounds[0] ? bounds.map(Math.log10) : [0, 0];
  const margin = Math.max(0.08 * (most - least), (1.1 - (most - least)) / 2);
  const halfDecades = [0, 1, 2, 3].flatMap((k) => [1, 3].map((digit) => digit * 10 ** (Math.floor(least) - 1 + k)));
  const ticks = most - least < 1.5 ? { tickvals: halfDecades } : { dtick: Math.ceil((most - least) / 3) };
  return { type: "log", range: [least - margin, most + margin], tickformat: tickFormat(10 ** least), ...ticks };
}

// Across a long loss the band can dwarf the data, so it may add only so much to their range.
function signalRange(shown, range) {
  const [least, most] = extremes([shown.observed, shown.signal], range);
  const [low, high] = extremes([shown.band], range);
  const reach = 0.3 * (most - least) || Infinity;
  return padded([Math.min(least, Math.max(low, least - reach)), Math.max(most, Math.min(high, most + reach))], 0.04);
}

function tracesOf(view, channel, series, shown, range) {
  const parts = (name, step) => stretches(shown[name], Math.max(step, (range[1] - range[0]) / COLUMNS));
  const inRange = (name) => shown[name].filter((bin) => bin.last >= range[0] && bin.first <= range[1]);
  const areSamples = (name) => inRange(name).every(isSample);
  const measured = (label, name, colour, yaxis) =>
    areSamples(name)
      ? dots(label, shown[name].filter(isSample), colours.observed, yaxis)
      : outline(label, parts(name, 1.5 * channel.step), colour, yaxis);
  const fitted = (label, name, yaxis) =>
    (areSamples(name) ? line : outline)(label, parts(name, view.longestStep), colours[name], yaxis);
  const repaired = (name, step) =>
    line(`${name} signal`, areSamples("signal") ? marked(shown.signal, shown[name], 1.5 * step) : [], colours[name], "y", 2.2);
  const set = (name) => series[name].filter((bin) => bin.high);
  const lanes = { bridged: set("bridged"), rebuilt: set("rebuilt"), ...view.spans, events: set("events") };
  const [data, band] = [measured("data", "observed", colours.envelope, "y"), outline("95% band", parts("band", view.longestStep), `${colours.band}aa`, "y")];
  const curves = [
    ...(areSamples("observed") ? [band, data] : [data, band]),
    fitted("signal", "signal", "y"),
    repaired("bridged", view.step),
    repaired("rebuilt", channel.step),
    measured("residual", "residual", colours.observed, "y2"),
    fitted("ℓ(t)", "length_scale", "y3"),
    { ...fitted("σ(t)", "magnitude", "y4"), opacity: 0.7 },
  ];
  const strip = Object.entries(lanes).flatMap(([name, spans], row) => lane(view, name, spans, -row, range));
  const traces = [...withTooltips(view, curves), ...strip];
  const hidden = (plotArea.data ?? []).filter(({ visible }) => visible === "legendonly").map(({ name }) => name);
  const ranked = (trace) => ({
    ...trace,
    visible: hidden.includes(trace.name) ? "legendonly" : true,
    showlegend: trace.yaxis === "y",
    legendrank: trace.name === "data" ? 1 : 2,
  });
  return { traces: traces.map(ranked), lanes: Object.keys(lanes), samples: inRange("signal").filter(isSample).length, bins: inRange("signal").length };
}

// Resolves to how many of the bins in view are single samples.
async function draw(view, channel, series, range) {
  const shown = Object.fromEntries(Object.entries(series).map(([name, bins]) => [name, within(bins, range)]));
  const { traces, lanes, samples, bins } = tracesOf(view, channel, series, shown, range);
  const unit = channel.unit ? ` (${plain(channel.unit)})` : "";
  const axis = (text, domain, more, color) => ({
    title: { text, font: { size: 12, color }, standoff: 6 },
    ...{ domain, zeroline: false, gridcolor: colours.rule, fixedrange: true, hoverformat: ".5~g", exponentformat: "e", ...more },
  });
  const logarithmic = (name) => logarithmicAxis(extremes([shown[name]], range));
  const layout = {
    margin: { l: 70, r: 55, t: 24, b: view.hasClockAxis ? 52 : 38 },
    font: { size: 11, color: colours.text },
    paper_bgcolor: colours.paper,
    plot_bgcolor: colours.paper,
    modebar: { bgcolor: colours.paper, color: colours.border, activecolor: colours.text },
    dragmode: plotArea.layout?.dragmode ?? "zoom",
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    xaxis: {
      ...{ title: { text: view.timeLabel, font: { size: 12 }, standoff: 4 }, anchor: "y5", zeroline: false, range: [...range] },
      ...{ gridcolor: colours.rule, ...(view.hasClockAxis && clockTicks(view, range, plotArea.offsetWidth)) },
    },
    yaxis: axis(plain(channel.name) + unit, [0.5, 1], { range: signalRange(shown, range) }),
    yaxis2: axis("residual", [0.34, 0.48], symmetricAxis(extremes([shown.residual], range))),
    yaxis3: axis("ℓ (s)", [0.18, 0.32], logarithmic("length_scale"), colours.length_scale),
    yaxis4: axis(`σ${unit}`, undefined, { ...logarithmic("magnitude"), overlaying: "y3", side: "right", showgrid: false }, colours.magnitude),
    yaxis5: axis("", [0, 0.165], { range: [0.5 - lanes.length, 0.5], tickvals: lanes.map((_, row) => -row), ticktext: lanes }),
  };
  const modeBarButtons = [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "autoScale2d", "toImage"]];
  await Plotly.react(plotArea, traces, layout, { responsive: true, displaylogo: false, doubleClick: "autosize", modeBarButtons });
  return { samples, bins };
}

// The plot of one channel over one range of time. It is drawn anew at each zoom, so that every axis fits what it shows.

const plotArea = document.querySelector("#plot");
const colours = JSON.parse(plotArea.dataset.colours);
const CLOCK_STEPS = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 172800, 604800];
const isSample = (bin) => bin.first === bin.last;

// Plotly reads tags in its labels.
function plain(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function clockOffset({ offsets, changes }, seconds) {
  return offsets[changes.filter((change) => change <= seconds).length];
}

// Seconds, or in a long recording the day and the time of day.
function spellTime(view, seconds, decimals, between = " ") {
  if (!view.clock) return `${seconds.toFixed(decimals)} s`;
  const date = new Date(Math.round(1000 * (clockOffset(view.clock, seconds) + seconds)));
  const stamp = date.toISOString();
  const day = view.clock.dated ? date.toUTCString().slice(5, 11).replace(/^0/, "") : `day ${Math.floor(date / 86400e3) + 1}`;
  return stamp.slice(11, decimals < 0 ? 16 : decimals ? 20 + decimals : 19) + between + day;
}

function clockTicks(view, [start, end]) {
  const least = (end - start) / 8;
  const steps = [0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, ...CLOCK_STEPS];
  const step = steps.find((each) => each >= least) ?? 86400 * Math.ceil(least / 86400);
  const offset = clockOffset(view.clock, start);
  const first = Math.ceil((offset + start) / step) * step - offset;
  const tickvals = Array.from({ length: Math.floor((end - first) / step) + 1 }, (_, k) => first + k * step);
  const decimals = step >= 60 ? -1 : Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
  return { tickvals, ticktext: tickvals.map((seconds) => spellTime(view, seconds, decimals, "<br>")) };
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

// Spans of time as a row of the strip under the plot. Those that touch on the screen are drawn as one.
function lane(name, spans, row, [start, end], step) {
  const merged = [];
  for (const span of spans.filter(({ first, last }) => last >= start && first <= end)) {
    if (span.first - merged.at(-1)?.last <= Math.max(1.5 * step, (end - start) / COLUMNS)) merged.at(-1).last = span.last;
    else merged.push({ ...span });
  }
  const x = merged.flatMap(({ first, last }) => [first, last, last, first, first, null]);
  const y = merged.flatMap(() => [row - 0.3, row - 0.3, row + 0.3, row + 0.3, row - 0.3, null]);
  const text = merged.flatMap(({ text }) => Array(6).fill(text ?? name));
  const style = { mode: "lines", line: { color: colours[name], width: 1 }, fill: "toself", fillcolor: colours[name] };
  return { name, x, y, text, yaxis: "y5", hoverinfo: "text", hoveron: "points", ...style };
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
  const [data, band] = [measured("data", "observed", "#b4b4b4", "y"), outline("95% band", parts("band", view.longestStep), `${colours.band}aa`, "y")];
  const traces = [
    ...(areSamples("observed") ? [band, data] : [data, band]),
    fitted("signal", "signal", "y"),
    repaired("bridged", view.step),
    repaired("rebuilt", channel.step),
    measured("residual", "residual", colours.observed, "y2"),
    fitted("ℓ(t)", "length_scale", "y3"),
    { ...fitted("σ(t)", "magnitude", "y4"), opacity: 0.7 },
    ...Object.entries(lanes).map(([name, spans], row) => lane(name, spans, -row, range, view.step)),
  ];
  const ranked = (trace) => ({ ...trace, showlegend: trace.yaxis === "y", legendrank: trace === data ? 1 : 2 });
  return { traces: traces.map(ranked), lanes: Object.keys(lanes), samples: inRange("signal").filter(isSample).length, bins: inRange("signal").length };
}

// Resolves to how many of the bins in view are single samples.
async function draw(view, channel, series, range) {
  const shown = Object.fromEntries(Object.entries(series).map(([name, bins]) => [name, within(bins, range)]));
  const { traces, lanes, samples, bins } = tracesOf(view, channel, series, shown, range);
  const unit = channel.unit ? ` (${plain(channel.unit)})` : "";
  const axis = (text, domain, more, color) => ({
    title: { text, font: { size: 12, color }, standoff: 6 },
    ...{ domain, zeroline: false, fixedrange: true, hoverformat: ".5~g", exponentformat: "e", ...more },
  });
  const logarithmic = (name) => logarithmicAxis(extremes([shown[name]], range));
  const layout = {
    margin: { l: 70, r: 55, t: 24, b: view.clock ? 52 : 38 },
    font: { size: 11 },
    dragmode: plotArea.layout?.dragmode ?? "zoom",
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    xaxis: {
      ...{ title: { text: view.timeLabel, font: { size: 12 }, standoff: 4 }, anchor: "y5", zeroline: false, range: [...range] },
      ...{ hoverformat: ".3f", ...(view.clock && clockTicks(view, range)) },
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

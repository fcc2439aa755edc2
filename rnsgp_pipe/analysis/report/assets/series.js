// A recording's series: unpacked, and cut down to what one range of time can show.
// A series is a list of bins in order of time, {first, last, low, high}; a single sample has first === last.

// A plot is taken to be this many pixels wide, so there is no use in drawing many more bins.
const COLUMNS = 1500;
const LOGARITHMIC = ["signal_std", "length_scale", "magnitude"];

async function inflate(holder) {
  const text = atob(holder.textContent);
  const bytes = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

// The inverse of Packer in coding.py.
async function unpackView(holder) {
  const bytes = await inflate(holder);
  const endOfJson = bytes.indexOf("\n".charCodeAt(0));
  const body = bytes.subarray(endOfJson + 1);
  const decode = ({ at, count, width, level, step }) =>
    Float64Array.from({ length: count }, (_, k) => {
      let code = 0;
      for (let place = width - 1; place >= 0; place--) code = 256 * code + body[at + place * count + k];
      // 0 is a missing value; 1, 2, 3, 4, ... are the moves 0, -1, 1, -2, ...
      if (!code) return NaN;
      level += code % 2 ? (code - 1) / 2 : -code / 2;
      return level * step;
    });
  return { ...JSON.parse(new TextDecoder().decode(bytes.subarray(0, endOfJson))), decode };
}

// One channel of the overview or of a close-up, as {name: [low, high]}, with what follows from the other series.
function boundsOf(view, layer, channel) {
  const bounds = {};
  for (const [name, coded] of Object.entries(layer.channels[channel])) {
    const sides = coded.map(view.decode).map((side) => (LOGARITHMIC.includes(name) ? side.map((v) => 10 ** v) : side));
    bounds[name] = [sides[0], sides.at(-1)];
  }
  const signalPlus = (factor, name) => bounds.signal[0].map((value, k) => value + factor * bounds[name][0][k]);
  bounds.band ??= [signalPlus(-view.z, "signal_std"), signalPlus(view.z, "signal_std")];
  bounds.observed ??= Array(2).fill(signalPlus(1, "residual"));
  delete bounds.signal_std;
  return bounds;
}

function layerSeries(view, layer, channel) {
  const times = (coded) => coded.map(view.decode);
  const fit = times(layer.fit);
  const data = layer.data ? times(layer.data) : fit;
  const series = {};
  for (const [name, [low, high]] of Object.entries(boundsOf(view, layer, channel))) {
    const sides = ["observed", "residual", "rebuilt"].includes(name) ? data : fit;
    const [first, last] = [sides[0], sides.at(-1)];
    series[name] = [];
    for (let k = 0; k < low.length; k++) {
      if (!Number.isNaN(low[k] + high[k])) series[name].push({ first: first[k], last: last[k], low: low[k], high: high[k] });
    }
  }
  return { series, start: fit[0][0], end: fit.at(-1).at(-1) };
}

// The overview, with the samples of each close-up in place of the bins that they cover.
function seriesOf(view, channel) {
  const [{ series }, ...closeUps] = view.layers.map((layer) => layerSeries(view, layer, channel));
  for (const { series: samples, start, end } of closeUps) {
    const [before, after] = [start - view.step, end + view.step];
    for (const [name, bins] of Object.entries(series)) {
      const left = bins.filter((bin) => bin.first < before).map((bin) => (bin.last > before ? { ...bin, last: before } : bin));
      const right = bins.filter((bin) => bin.last > after).map((bin) => (bin.first < after ? { ...bin, first: after } : bin));
      series[name] = left.concat(samples[name], right);
    }
  }
  return series;
}

// Bouts or non-wear. One span may stand for a `count` of them that lie close together and last `seconds` in all.
function spansOf(view, coded) {
  const [first, last, seconds, count, hertz] = coded.map(view.decode);
  return Array.from(first, (_, k) => ({ first: first[k], last: last[k], seconds: seconds[k], count: count[k], hertz: hertz[k] }));
}

// The bins within the range and one to each side, merged so that they are no more than the screen can show.
function within(bins, [start, end]) {
  const from = bins.findIndex((bin) => bin.last >= start);
  const to = bins.findLastIndex((bin) => bin.first <= end);
  const part = from < 0 || to < 0 ? [] : bins.slice(Math.max(from - 1, 0), to + 2);
  if (part.length <= 2 * COLUMNS) return part;
  const merged = [];
  let column = NaN;
  for (const bin of part) {
    const own = Math.floor(((bin.first - start) / (end - start)) * COLUMNS);
    const into = merged.at(-1);
    if (own !== column) merged.push({ ...bin });
    else Object.assign(into, { last: bin.last, low: Math.min(into.low, bin.low), high: Math.max(into.high, bin.high) });
    column = own;
  }
  return merged;
}

// Lists of bins that are drawn without lifting the pen.
function stretches(bins, longestStep) {
  const parts = [];
  bins.forEach((bin, k) => {
    const goesOn = k > 0 && bin.first - bins[k - 1].last <= longestStep;
    if (goesOn) parts.at(-1).push(bin);
    else parts.push([bin]);
  });
  return parts;
}

function extremes(lists, [start, end]) {
  let [least, most] = [Infinity, -Infinity];
  for (const bin of lists.flat()) {
    if (bin.last >= start && bin.first <= end) [least, most] = [Math.min(least, bin.low), Math.max(most, bin.high)];
  }
  return [least, most];
}

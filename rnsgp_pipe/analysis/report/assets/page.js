// The recording that is chosen in the table, and the address that holds what is shown.

// A key moves the plot by this share of its range, or zooms it by this factor.
const PAN = 0.25;
const ZOOM = 2;
const FEWEST_STEPS_IN_VIEW = 4;

// The row that is chosen; and of the recording that is drawn, its view, channel number, series, range and repair.
let chosenRow = null;
let current = null;

const library = inflate(find("#library")).then((bytes) => document.head.append(element("script", new TextDecoder().decode(bytes))));
const holderOf = (row) => find(`#view-${row.dataset.index}`);

function list(selector, facts) {
  find(selector).replaceChildren(...facts.flatMap(([term, text]) => [element("dt", term), element("dd", text)]));
}

function press(selector, pressed) {
  find(selector).querySelectorAll("button").forEach((button, k) => button.setAttribute("aria-pressed", k === pressed));
}

// Marks the recording as busy until `work` is done.
let pending = 0;
async function busy(work) {
  find("#recording").setAttribute("aria-busy", ++pending > 0);
  try {
    await work();
  } finally {
    find("#recording").setAttribute("aria-busy", --pending > 0);
    if (!pending) writeAddress();
  }
}

// Without a range it shows the whole, where no repair is chosen any longer.
function zoom(range) {
  if (!range) current.repair = null;
  current.range = range ?? current.view.range;
  const { view, index, series, range: shownRange } = current;
  press("#repairs", current.repair);
  return busy(async () => {
    const { samples, bins } = await draw(view, view.channels[index], series, shownRange);
    const ranges = view.layers.length > 1 ? "Least and greatest values; single samples around the repairs" : "Drag to zoom in to single samples";
    find("#drawn").textContent = samples === bins ? "Every sample" : ranges;
    plotArea.removeAllListeners("plotly_relayout");
    plotArea.on("plotly_relayout", (change) => {
      if (change["xaxis.autorange"]) zoom();
      else if (Object.keys(change).some((key) => key.startsWith("xaxis.range"))) zoom([...plotArea.layout.xaxis.range]);
    });
  });
}

function showChannel(view, index, range, repair) {
  const channel = view.channels[index];
  const series = current?.view === view && current.index === index ? current.series : seriesOf(view, index);
  current = { view, index, series, repair };
  press("#channels", index);
  find("#channels").children[index].scrollIntoView({ block: "nearest" });
  find("#channel").textContent = channel.name;
  list("#done", channel.done);
  list("#facts", [...view.facts, ...channel.facts].sort(([a], [b]) => (a === "Source") - (b === "Source")));
  return zoom(range);
}

// `wanted` may name a channel, a range and a repair. The channel is otherwise the one before, or the most damaged.
function showView(view, wanted) {
  view.spans = Object.fromEntries(Object.entries(view.spans).map(([name, coded]) => [name, spansOf(view, coded)]));
  const channels = view.channels.map(({ name }, index) =>
    element("button", name, { onclick: () => showChannel(view, index, current.range, current.repair) }),
  );
  find("#channels").replaceChildren(...channels);
  const repairs = view.repairs.map(({ kind, text, channel, at, range }, repair) =>
    element("button", `${text} at ${spellOnAxis(view, at)}`, {
      onclick: () => showChannel(view, channel, range, repair),
      style: `border-color: var(--${kind}, var(--observed))`,
    }),
  );
  find("#repairs").replaceChildren(...(repairs.length ? repairs : ["none"]));
  showDays(view, (range) => {
    current.repair = null;
    zoom(range);
    scrollTo(0, 0);
    plotArea.focus();
  });
  const name = wanted.channel ?? current?.view.channels[current.index].name;
  const named = view.channels.findIndex((channel) => channel.name === name);
  const index = named < 0 ? view.mostDamaged : named;
  const overlaps = wanted.range && wanted.range[0] < view.range[1] && wanted.range[1] > view.range[0];
  return showChannel(view, index, overlaps ? wanted.range : undefined, view.repairs[wanted.repair] ? wanted.repair : null);
}

function show(row, wanted = {}) {
  const { verdict, reasons, is_done } = JSON.parse(row.dataset.words);
  const holder = holderOf(row);
  if (!holder && is_done) reasons.push("Not drawn, to keep this page small: see it with rnsgp report --subject");
  chosenRow?.removeAttribute("aria-current");
  chosenRow = row;
  row.setAttribute("aria-current", "true");
  leaveOneTabStop(cohort, row);
  find("#recording").hidden = false;
  find("#recording h2").textContent = [row.cells[0].textContent, row.cells[1].textContent].filter(Boolean).join(" · ");
  find("#verdict").textContent = verdict;
  find("#message").textContent = reasons.join("\n");
  find("#drawing").hidden = !holder;
  find("#days").hidden ||= !holder;
  return busy(async () => {
    if (!holder) return;
    const [view] = await Promise.all([unpackView(holder), library]);
    if (row === chosenRow) await showView(view, wanted);
  });
}

function moveAlongPlot(event) {
  const [start, end] = current.range;
  const [first, last] = current.view.range;
  const shift = { ArrowLeft: -PAN, ArrowRight: PAN }[event.key] ?? 0;
  const factor = { ArrowUp: 1 / ZOOM, "+": 1 / ZOOM, ArrowDown: ZOOM, "-": ZOOM, Home: Infinity }[event.key] ?? 1;
  if ((!shift && factor === 1) || event.altKey || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  const width = Math.max((end - start) * factor, FEWEST_STEPS_IN_VIEW * current.view.step);
  if (width >= last - first) return zoom();
  const from = Math.min(Math.max((start + end - width) / 2 + shift * width, first), last - width);
  return zoom([from, from + width]);
}

function writeAddress() {
  const isDrawn = current && chosenRow && holderOf(chosenRow);
  const isZoomed = isDrawn && current.range !== current.view.range;
  const parts = {
    recording: chosenRow && labelOf(chosenRow),
    channel: isDrawn && current.view.channels[current.index].name,
    range: isZoomed && current.range.map((seconds) => +seconds.toFixed(4)).join("_"),
    repair: isDrawn && current.repair !== null && current.repair + 1,
    filter: find("#search").value,
    marked: find("#only-flagged").checked && 1,
    diagnostics: find("#diagnostics").checked && 1,
  };
  const address = `#${new URLSearchParams(Object.entries(parts).filter(([, value]) => value))}`;
  try {
    if (address !== location.hash) history.replaceState(null, "", address);
  } catch {
    // A preview in a sandbox has no address to change, and Safari limits how often it may be.
  }
}

function applyControls() {
  find("#cohort").classList.toggle("with-diagnostics", find("#diagnostics").checked);
  filter();
}

// Whatever the address names that this page does not have is passed over.
function followAddress() {
  const address = new URLSearchParams(location.hash.slice(1));
  find("#search").value = address.get("filter") ?? "";
  find("#only-flagged").checked = address.has("marked");
  find("#diagnostics").checked = address.has("diagnostics");
  applyControls();
  const named = [...cohort.rows].find((row) => labelOf(row) === address.get("recording"));
  const row = named ?? [...shownRows(cohort), ...cohort.rows].find(holderOf) ?? cohort.rows[0];
  if (!row) return;
  const range = (address.get("range") ?? "").split("_").map(Number);
  const isRange = range.length === 2 && range[0] < range[1] && range.every((seconds) => Math.abs(seconds) < 1e11);
  show(row, named && { channel: address.get("channel"), range: isRange && range, repair: address.get("repair") - 1 });
  bringIntoView(row);
}

for (const control of ["#search", "#only-flagged", "#diagnostics"]) {
  find(control).addEventListener("input", () => (applyControls(), writeAddress()));
}
find("#whole").addEventListener("click", () => zoom());
cohort.addEventListener("click", (event) => event.target.closest("tr") && show(event.target.closest("tr")));
moveByKeys(cohort, show);
plotArea.addEventListener("keydown", moveAlongPlot);
// Plotly keeps the browser from giving the focus to what is dragged across.
plotArea.addEventListener("pointerdown", () => plotArea.focus({ preventScroll: true }));
addEventListener("hashchange", followAddress);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => current && zoom(current.range));
// A message or a second line of channels takes room from the plot.
new ResizeObserver(() => plotArea.data && plotArea.offsetHeight && Plotly.Plots.resize(plotArea)).observe(plotArea);
followAddress();

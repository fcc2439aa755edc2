// The table, the recording that is chosen in it, and that recording's days.

const find = (selector) => document.querySelector(selector);
const body = find("#cohort tbody");
let current = null;

function element(tag, text, properties) {
  return Object.assign(document.createElement(tag), { textContent: text, ...properties });
}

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

function list(selector, facts) {
  find(selector).replaceChildren(...facts.flatMap(([term, text]) => [element("dt", term), element("dd", text)]));
}

// Marks the recording as busy until `work` is done.
let pending = 0;
async function busy(work) {
  find("#recording").setAttribute("aria-busy", ++pending > 0);
  try {
    await work();
  } finally {
    find("#recording").setAttribute("aria-busy", --pending > 0);
  }
}

function zoom(range = current.view.range) {
  const { view, index, series } = Object.assign(current, { range });
  return busy(async () => {
    const { samples, bins } = await draw(view, view.channels[index], series, range);
    const ranges = view.layers.length > 1 ? "Least and greatest values; single samples around the repairs" : "Drag to zoom in to single samples";
    find("#drawn").textContent = samples === bins ? "Every sample" : ranges;
    plotArea.removeAllListeners("plotly_relayout");
    plotArea.on("plotly_relayout", (change) => {
      if (change["xaxis.autorange"]) zoom();
      else if (Object.keys(change).some((key) => key.startsWith("xaxis.range"))) zoom([...plotArea.layout.xaxis.range]);
    });
  });
}

function showChannel(view, index, range) {
  const channel = view.channels[index];
  current = { view, index, series: current?.view === view && current.index === index ? current.series : seriesOf(view, index) };
  [...find("#channels").children].forEach((button, k) => button.setAttribute("aria-pressed", k === index));
  find("#channel").textContent = channel.name;
  list("#done", channel.done);
  list("#facts", [...view.facts, ...channel.facts].sort(([a], [b]) => (a === "Source") - (b === "Source")));
  return zoom(range);
}

function shape(tag, attributes) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}

function dayRow(view, day) {
  const strips = Object.entries(day.strips).map(([name, coded]) => [name, view.decode(coded)]);
  const picture = shape("svg", { viewBox: `0 0 ${strips[0][1].length} 34`, preserveAspectRatio: "none" });
  // The foot and the full height of each strip's bars. A repair is marked however short it is.
  const bars = { recorded: [34, 34], "not worn": [34, 34], movement: [30, 23], bouts: [34, 3], bridged: [3, 3], rebuilt: [6, 3] };
  const fills = { ...colours, recorded: "#f1f5f9", "not worn": "#c3c9cf", movement: colours.signal };
  for (const [name, shares] of strips) {
    const [foot, height] = bars[name];
    const d = Array.from(shares, (share, k) => (share > 0 ? `M${k} ${foot}v${-share * height}h1V${foot}z` : "")).join("");
    picture.append(shape("path", { d, fill: fills[name], "shape-rendering": "crispEdges" }));
  }
  const row = element("tr", "", { tabIndex: 0 });
  row.append(...day.cells.map((text, k) => element("td", text, k && { className: "figure" })), element("td", ""));
  row.lastChild.append(picture);
  row.addEventListener("click", () => (zoom(day.range), scrollTo(0, 0)));
  return row;
}

function showView(view) {
  view.spans = Object.fromEntries(
    Object.entries(view.spans).map(([name, coded]) => {
      const [first, last, hertz] = coded.map(view.decode);
      const text = (k) => (hertz?.[k] ? `bout at ${hertz[k].toFixed(2)} Hz` : name);
      return [name, Array.from(first, (_, k) => ({ first: first[k], last: last[k], text: text(k) }))];
    }),
  );
  const button = (text, onclick, style = "") => element("button", text, { onclick, style });
  find("#channels").replaceChildren(...view.channels.map(({ name }, k) => button(name, () => showChannel(view, k, current.range))));
  const repairs = view.repairs.map(({ kind, text, channel, at, range }) =>
    button(`${text} at ${spellTime(view, at, view.clock ? 0 : 1, ", ")}`, () => showChannel(view, channel, range), `border-color: ${colours[kind] ?? colours.observed}`),
  );
  find("#repairs").replaceChildren(...(repairs.length ? repairs : ["none"]));
  find("#days").hidden = find("#to-days").hidden = !view.days.length;
  find("#days tbody").replaceChildren(...view.days.map((day) => dayRow(view, day)));
  const chosen = current?.view.channels[current.index].name;
  return showChannel(view, Math.max(0, view.channels.findIndex(({ name }) => name === chosen)));
}

const library = inflate(find("#library")).then((bytes) => document.head.append(element("script", new TextDecoder().decode(bytes))));
const holderOf = (row) => find(`#view-${row.dataset.index}`);

function show(row) {
  const [subject, name, status, why] = [...row.cells].map((cell) => cell.textContent);
  const holder = holderOf(row);
  const leftOut = !holder && status === "done" && "Not drawn, to keep this page small: see it with rnsgp report --subject";
  find("tr[aria-current]")?.removeAttribute("aria-current");
  row.setAttribute("aria-current", "true");
  find("#recording").hidden = false;
  find("#recording h2").textContent = [subject, name].filter(Boolean).join(" · ");
  find("#message").textContent = [why, leftOut].filter(Boolean).join(". ");
  find("#drawing").hidden = !holder;
  find("#days").hidden ||= !holder;
  return busy(async () => {
    if (!holder) return;
    const [view] = await Promise.all([unpackView(holder), library]);
    if (row.hasAttribute("aria-current")) await showView(view);
  });
}

document.querySelectorAll("#cohort th").forEach((heading) => heading.addEventListener("click", () => sortBy(heading)));
find("#search").addEventListener("input", filter);
find("#only-flagged").addEventListener("change", filter);
find("#whole").addEventListener("click", () => zoom());
body.addEventListener("click", (event) => show(event.target.closest("tr")));
document.addEventListener("keydown", (event) => event.key === "Enter" && event.target.matches("tr") && event.target.click());
// A message or a second line of channels takes room from the plot.
new ResizeObserver(() => plotArea.data && plotArea.offsetHeight && Plotly.Plots.resize(plotArea)).observe(plotArea);
if (body.rows.length) show([...body.rows].find(holderOf) ?? body.rows[0]);

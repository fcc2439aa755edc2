// A long recording's days: a row of figures and a picture for each.

const DAY_HEIGHT = 34;
// The foot and the full height of each strip's bars, and its colour in report.css. A repair is marked however short it is.
const STRIPS = {
  recorded: [34, 34, "faint"],
  "not worn": [34, 34, "unworn"],
  movement: [30, 23, "signal"],
  bouts: [34, 3, "bouts"],
  bridged: [3, 3, "bridged"],
  rebuilt: [6, 3, "rebuilt"],
};

function shape(tag, attributes) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}

function dayPicture(view, day) {
  const strips = Object.entries(day.strips).map(([name, coded]) => [name, view.decode(coded)]);
  const picture = shape("svg", { viewBox: `0 0 ${strips[0][1].length} ${DAY_HEIGHT}`, preserveAspectRatio: "none" });
  for (const [name, shares] of strips) {
    const [foot, height, fill] = STRIPS[name];
    const d = Array.from(shares, (share, k) => (share > 0 ? `M${k} ${foot}v${-share * height}h1V${foot}z` : "")).join("");
    picture.append(shape("path", { d, style: `fill: var(--${fill})`, "shape-rendering": "crispEdges" }));
  }
  return picture;
}

// `plotRange` is called with the range of a day that is clicked.
function showDays(view, plotRange) {
  const rows = view.days.map((day) => {
    const row = element("tr", "", { onclick: () => plotRange(day.range) });
    row.append(...day.cells.map((text, k) => element("td", text, k && { className: "figure" })), element("td", ""));
    row.lastChild.append(dayPicture(view, day));
    return row;
  });
  find("#days").hidden = find("#to-days").hidden = !rows.length;
  find("#days tbody").replaceChildren(...rows);
  leaveOneTabStop(find("#days tbody"));
}

moveByKeys(find("#days tbody"), () => {});
find("#to-days").addEventListener("click", () => {
  find("#days").scrollIntoView();
  find("#days tbody tr[tabindex='0']").focus({ preventScroll: true });
});

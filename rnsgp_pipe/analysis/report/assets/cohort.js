// The table of recordings: sorting, filtering, and moving through its rows by keys.

const find = (selector) => document.querySelector(selector);
const cohort = find("#cohort tbody");
// Letters that Unicode does not take apart into a plain letter and an accent.
const PLAIN_LETTERS = { ø: "o", ł: "l", đ: "d", ð: "d", ı: "i", ß: "ss", æ: "ae", œ: "oe", þ: "th" };

function element(tag, text, properties) {
  return Object.assign(document.createElement(tag), { textContent: text, ...properties });
}

const labelOf = (row) => `${row.cells[0].textContent}/${row.cells[1].textContent}`;

function sortBy(heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const collator = new Intl.Collator(undefined, { numeric: true });
  const compare = (a, b) => {
    if (!a.textContent || !b.textContent) return !a.textContent - !b.textContent;
    return sign * (a.dataset.order ? a.dataset.order - b.dataset.order : collator.compare(a.textContent, b.textContent));
  };
  const rows = [...cohort.rows].sort((a, b) => compare(a.cells[heading.cellIndex], b.cells[heading.cellIndex]));
  cohort.replaceChildren();
  rows.forEach((row) => cohort.append(row));
  find("th[aria-sort]")?.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
}

// Text without its case and accents.
function folded(text) {
  const letters = text.normalize("NFKD").toLowerCase().replace(/[\p{M}\p{Cf}]/gu, "");
  return letters.replace(/[^\x00-\x7f]/g, (letter) => PLAIN_LETTERS[letter] ?? letter);
}

// Shows the rows in which every word of the filter is found.
function filter() {
  const typed = find("#search").value.trim();
  const words = folded(typed).replace(/\s*\/\s*/g, "/").split(/\s+/);
  const onlyFlagged = find("#only-flagged").checked;
  for (const row of cohort.rows) {
    const cells = [...row.querySelectorAll("td:not(.diagnostic)")].map((cell) => cell.textContent);
    row.searchable ??= folded([labelOf(row), ...cells].join(" "));
    const matches = words.every((word) => row.searchable.includes(word));
    row.hidden = !matches || (onlyFlagged && !row.classList.contains("flagged"));
  }
  const among = onlyFlagged ? "No recording that is worth a look" : "No recording";
  find("#no-match").textContent = typed ? `${among} matches “${typed}”.` : "No recording is worth a look.";
  find("#no-match").hidden = shownRows(cohort).length > 0;
  leaveOneTabStop(cohort, find("#cohort tr[aria-current]"));
}

const shownRows = (body) => [...body.rows].filter((row) => !row.hidden);

// Tab reaches a table's rows in one stop, and the arrow keys go on from there.
function leaveOneTabStop(body, preferred) {
  const stop = preferred && !preferred.hidden ? preferred : shownRows(body)[0];
  for (const row of body.rows) row.tabIndex = row === stop ? 0 : -1;
}

// Calls `arrive` with each row that a key leads to. Enter and the space bar click a row.
function moveByKeys(body, arrive) {
  body.addEventListener("keydown", (event) => {
    const rows = shownRows(body);
    const now = rows.indexOf(event.target);
    const next = { ArrowDown: now + 1, ArrowUp: now - 1, Home: 0, End: rows.length - 1 }[event.key];
    const clicks = ["Enter", " "].includes(event.key);
    if (now < 0 || event.altKey || (next === undefined && !clicks)) return;
    event.preventDefault();
    if (clicks) return event.target.click();
    if (!rows[next] || next === now) return;
    leaveOneTabStop(body, rows[next]);
    rows[next].focus({ preventScroll: true });
    bringIntoView(rows[next]);
    arrive(rows[next]);
  });
}

// By its first cell, so that a wide table does not move sideways.
const bringIntoView = (row) => row.cells[0].scrollIntoView({ block: "nearest" });

document.querySelectorAll("#cohort th").forEach((heading) => heading.addEventListener("click", () => sortBy(heading)));

// Times in words. The plot's x is seconds after the recording's origin, and `view.clock` turns them into local time.

const TICK_STEPS = [
  ...[0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 30],
  ...[60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 172800, 604800],
];
const TO_THE_MINUTE = -1;
const PIXELS_FOR_A_TICK = 110;

function clockOffset({ offsets, changes }, seconds) {
  return offsets[changes.filter((change) => change <= seconds).length];
}

// The time of day, with so many decimals of a second, and the day.
function spellClock(clock, seconds, decimals, between = ", ") {
  const date = new Date(Math.round(1000 * (clockOffset(clock, seconds) + seconds)));
  // Where to cut "2025-01-06T09:30:00.000Z": after the minutes, the seconds, or some decimals.
  let end = decimals ? 20 + decimals : 19;
  if (decimals === TO_THE_MINUTE) end = 16;
  const day = clock.dated ? date.toUTCString().slice(5, 11).replace(/^0/, "") : `day ${Math.floor(date / 86400e3) + 1}`;
  return date.toISOString().slice(11, end) + between + day;
}

// A time as the axis gives it: by the clock in a long recording, and else in seconds.
function spellOnAxis(view, seconds) {
  return view.hasClockAxis ? spellClock(view.clock, seconds, 0) : `${seconds.toFixed(1)} s`;
}

// A time for a tooltip: by the clock wherever there is one.
function spellMoment(view, seconds, decimals) {
  if (view.clock.dated || view.hasClockAxis) return spellClock(view.clock, seconds, decimals);
  return `${seconds.toFixed(decimals || 1)} s`;
}

function clockTicks(view, [start, end], pixels) {
  const least = (end - start) / Math.max(2, Math.min(8, pixels / PIXELS_FOR_A_TICK));
  const step = TICK_STEPS.find((seconds) => seconds >= least) ?? 86400 * Math.ceil(least / 86400);
  const offset = clockOffset(view.clock, start);
  const first = Math.ceil((offset + start) / step) * step - offset;
  const tickvals = Array.from({ length: Math.floor((end - first) / step) + 1 }, (_, k) => first + k * step);
  const decimals = step >= 60 ? TO_THE_MINUTE : Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
  return { tickvals, ticktext: tickvals.map((seconds) => spellClock(view.clock, seconds, decimals, "<br>")) };
}

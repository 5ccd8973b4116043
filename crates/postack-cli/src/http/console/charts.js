// Charts of recent activity.

/** @typedef {{side: string, at: string, settled: number, rejected: number, failed: number, round_trip_ms: number | null}} Activity */

/** How far the charts reach back: `count` stretches of `seconds`. @type {Record<string, {seconds: number, count: number}>} */
const REACHES = {
  "2 minutes": { seconds: 2, count: 60 },
  "1 hour": { seconds: 60, count: 60 },
  "1 day": { seconds: 900, count: 96 },
};
let chosenReach = "2 minutes";

/** Summing up a day is costly, so the sums are reused for half a stretch, and for a minute at most. */
let lastActivity = { reach: "", staleAt: 0, stretches: /** @type {Activity[]} */ ([]) };

async function charts() {
  const reach = chosenReach;
  const { seconds, count } = REACHES[reach];
  if (lastActivity.reach !== reach || lastActivity.staleAt < performance.now()) {
    const stretches = await api("activity", { seconds, count });
    lastActivity = { reach, stretches, staleAt: performance.now() + 1000 * Math.min(seconds / 2, 60) };
  }
  const { stretches } = lastActivity;
  const picker = tabs(Object.keys(REACHES), reach, (picked) => {
    chosenReach = picked;
    return render();
  });
  return [
    h("div", { "data-key": "reach" }, picker, h("h2", {}, "Activity")),
    h(
      "div",
      { class: "pair" },
      chart("Verdicts per second", reach, stretches, (stretch) => stretch.settled / seconds),
      chart("Milliseconds from posting to verdict", reach, stretches, (stretch) => stretch.round_trip_ms),
      chart("Failing and dead, by last failure", reach, stretches, (stretch) => stretch.failed),
      chart(`Rejections per ${span(seconds)}`, reach, stretches, (stretch) => stretch.rejected),
    ),
  ];
}

/** @param {number} seconds */
function span(seconds) {
  /** @type {[number, string][]} */
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.max(0, Math.floor(seconds / size))} ${unit}`;
}

/** @param {string} tag @param {Values} attributes @param {...Child} children */
const svg = (tag, attributes, ...children) => fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** One line for each side that has had verdicts or failures.
 * @param {string} title @param {string} reach @param {Activity[]} activity @param {(stretch: Activity) => number | null} value */
function chart(title, reach, activity, value) {
  const { seconds, count } = REACHES[reach];
  const sides = ["outbox", "inbox"].filter((side) => activity.some((it) => it.side === side && (it.settled || it.failed)));
  const highest = Math.max(0, ...activity.map((stretch) => value(stretch) ?? 0));
  const step = 10 ** Math.floor(Math.log10(highest || 1));
  const top = Math.ceil((highest || 1) / step) * step;
  const [left, right, bottom, height] = [62, 550, 130, 120];
  /** @param {number} level */
  const y = (level) => (bottom - height * Math.max(0, level) / top).toFixed(1);
  const figure = new Intl.NumberFormat(undefined, { notation: "compact", maximumSignificantDigits: 3 });
  const grid = [0, top / 2, top].flatMap((level) => [
    svg("line", { x1: `${left}`, x2: `${right}`, y1: y(level), y2: y(level) }),
    svg("text", { x: `${left - 6}`, y: y(level), dy: "4", "text-anchor": "end" }, figure.format(level)),
  ]);
  const lines = sides.map((side) => {
    const levels = activity.filter((stretch) => stretch.side === side).map(value);
    const points = levels.map((level, at) => {
      const place = `${(left + (right - left) * at / (count - 1)).toFixed(1)} ${y(level ?? 0)}`;
      return level === null ? "" : (levels[at - 1] ?? null) === null ? `M${place}h0` : `L${place}`;
    });
    return svg("path", { class: side, d: points.join("") });
  });
  // Only whole stretches are summed up, so the chart ends before now.
  const end = new Date(Date.parse(activity[activity.length - 1].at) + 1000 * seconds);
  const ends = [
    svg("text", { x: `${left}`, y: "149" }, `${reach} earlier`),
    svg("text", { x: `${right}`, y: "149", "text-anchor": "end" }, `${end.toISOString().slice(11, 19)} UTC`),
  ];
  const legend = h("div", { class: "tabs" }, ...sides.map((side) => h("span", { class: side }, `━ ${side}`)));
  const label = `${title}, over ${reach}: at most ${figure.format(highest)}`;
  return h("section", {}, legend, h("h2", {}, title), svg("svg", { viewBox: "0 0 560 154", role: "img", "aria-label": label }, ...grid, ...lines, ...ends));
}

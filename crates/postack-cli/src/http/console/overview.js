// The overview: peers, instances, and the last two minutes.

/** @typedef {{side: string, peer: string, pending: number, scheduled: number, dead_letters: number, open_issues: number, oldest_pending: string | null}} Backlog */
/** @typedef {{id: string, role: string, host: string, version: string, started_at: string}} LiveInstance */
/** @typedef {{participant: string, at: string, open_issues: number, peers: Backlog[], instances: LiveInstance[]}} Status */
/** @typedef {{side: string, settled: number, round_trip_ms: number | null}} Activity */

const STRETCH_SECONDS = 2;
const STRETCHES = 60;

/** Milliseconds that the last overview took to load. A slow one is refreshed less often. */
let overviewTook = 0;

views[""] = async () => {
  const began = performance.now();
  /** @type {[Status, Activity[]]} */
  const [status, activity] = await Promise.all([api("status"), api("activity", { seconds: STRETCH_SECONDS, count: STRETCHES })]);
  overviewTook = performance.now() - began;
  the("#participant").textContent = status.participant;

  /** @param {string} since */
  const age = (since) => span((Date.parse(status.at) - Date.parse(since)) / 1000);
  /** @param {number} count @param {string} path @param {Query} query */
  const alarm = (count, path, query) => count ? fill(link(path, query, count.toLocaleString()), { class: "bad" }, []) : 0;
  const peers = status.peers.map(({ side, peer, ...backlog }) => [
    link("messages", { side, peer }, `${side === "outbox" ? "to" : "from"} ${peer}`),
    backlog.pending && link("messages", { side, peer, status: "pending" }, backlog.pending.toLocaleString()),
    backlog.oldest_pending ? age(backlog.oldest_pending) : "–",
    backlog.scheduled.toLocaleString(),
    alarm(backlog.dead_letters, "messages", { side, peer, status: "dead-letter" }),
    alarm(backlog.open_issues, "issues", {}),
  ]);
  const instances = status.instances.map((it) => [it.id, it.role, it.host, it.version, age(it.started_at)]);
  return [
    h("h1", {}, "Overview"),
    status.open_issues > 0 && h("p", {}, link("issues", {}, `Open issues: ${status.open_issues}`)),
    card("Peers", table(["Peer", "Pending", "Oldest pending", "Scheduled", "Dead letters", "Issues"], peers, "Nothing has been posted or received.")),
    h(
      "div",
      { class: "pair" },
      chart("Verdicts per second", activity, (stretch) => stretch.settled / STRETCH_SECONDS),
      chart("Milliseconds from posting to verdict", activity, (stretch) => stretch.round_trip_ms),
    ),
    card("Live instances", table(["Instance", "Role", "Host", "Version", "Up"], instances, "None is running.")),
  ];
};

/** @param {number} seconds */
function span(seconds) {
  /** @type {[number, string][]} */
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.max(0, Math.floor(seconds / size))} ${unit}`;
}

/** @param {string} tag @param {Record<string, string>} attributes @param {...Child} children */
const svg = (tag, attributes, ...children) => fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** One line for each side that has had verdicts.
 * @param {string} title @param {Activity[]} activity @param {(stretch: Activity) => number | null} value */
function chart(title, activity, value) {
  const sides = ["outbox", "inbox"].filter((side) => activity.some((stretch) => stretch.side === side && stretch.settled));
  const highest = Math.max(1, ...activity.map((stretch) => value(stretch) ?? 0));
  const step = 10 ** Math.floor(Math.log10(highest));
  const top = Math.ceil(highest / step) * step;
  const [left, right, bottom, height] = [52, 550, 130, 120];
  /** @param {number} level */
  const y = (level) => (bottom - height * Math.max(0, level) / top).toFixed(1);
  const grid = [0, top / 2, top].flatMap((level) => [
    svg("line", { x1: `${left}`, x2: `${right}`, y1: y(level), y2: y(level) }),
    svg("text", { x: `${left - 6}`, y: y(level), dy: "4", "text-anchor": "end" }, level.toLocaleString()),
  ]);
  const lines = sides.map((side) => {
    const levels = activity.filter((stretch) => stretch.side === side).map(value);
    const points = levels.map((level, at) => {
      const place = `${(left + (right - left) * at / (STRETCHES - 1)).toFixed(1)} ${y(level ?? 0)}`;
      return level === null ? "" : (levels[at - 1] ?? null) === null ? `M${place}h0` : `L${place}`;
    });
    return svg("path", { class: side, d: points.join("") });
  });
  const ends = [
    svg("text", { x: `${left}`, y: "148" }, "2 minutes ago"),
    svg("text", { x: `${right}`, y: "148", "text-anchor": "end" }, "now"),
  ];
  const legend = h("div", { class: "tabs" }, ...sides.map((side) => h("span", { class: side }, `━ ${side}`)));
  const label = `${title} over the last two minutes: at most ${Math.round(highest)}`;
  return h("section", {}, legend, h("h2", {}, title), svg("svg", { viewBox: "0 0 560 152", role: "img", "aria-label": label }, ...grid, ...lines, ...ends));
}

// The overview: what is wrong now, peers, activity and instances.

/** @typedef {Waiting & {count: number, side: string | null, peer: string | null, example: string | null}} Problem */
/** @typedef {{side: string, peer: string, pending: number, scheduled: number, deferred: number, dead_letters: number, unhandled_results: number, open_issues: number, oldest_pending: string | null}} Backlog */
/** @typedef {{id: string, role: string, host: string, version: string, started_at: string, trouble: string | null}} LiveInstance */
/** @typedef {{participant: string, at: string, problems: Problem[], peers: Backlog[], instances: LiveInstance[], pauses: Pause[], limits: Limit[], agreements: {peer: string, agreed_until: string}[]}} Status */

/** The view in which a problem is mended, by its code. @type {Record<string, [path: string, title: string]>} */
const MENDED_IN = {
  open_issues: ["issues", "Open issues"],
  paused: ["flow", "Pauses and limits"],
  failing: ["failures", "Failures by cause"],
  dead_letter: ["failures", "Failures by cause"],
  dead_at_consumer: ["failures", "Failures by cause"],
};

/** @param {string | null} side @param {string | null} peer */
const direction = (side, peer) => `${side === "outbox" ? "to" : "from"} ${peer}`;

/** @param {Problem} problem @param {Status} status */
function problemEntry(problem, { pauses }) {
  const { code, count, side, peer, example } = problem;
  // A consumer's pause is not among ours.
  const [path, title] = code === "paused" && !pauses.length ? [] : MENDED_IN[code] ?? [];
  const held = example && [`${quantity(count, "message")} ${direction(side, peer)}${count > 1 ? ", such as" : ":"} `, link("message", { side, peer, id: example }, example)];
  return h(
    "div",
    { class: "problem", "data-key": url(code, { side, peer }) },
    explanation(problem, peer, false),
    h("p", {}, ...held || [], held && path && " · ", path && link(path, {}, title)),
  );
}

/** @param {Status} status */
function problemsCard(status) {
  const { problems } = status;
  if (!problems.length) return h("section", {}, h("h2", { class: "good" }, "Nothing is wrong now"));
  return fill(card("What is wrong now", ...problems.map((problem) => problemEntry(problem, status))), { class: "fault" }, []);
}

views[""] = async () => {
  /** @type {[Status, Child[]]} */
  const [status, activity] = await Promise.all([api("status"), charts().catch((error) => [card("Activity", h("p", { class: "bad" }, causeOf(error)))])]);
  the("#participant").textContent = status.participant;

  /** @param {string} since */
  const age = (since) => span((Date.parse(status.at) - Date.parse(since)) / 1000);
  /** @param {number} count @param {string} path @param {Query} query */
  const tally = (count, path, query, style = "") => count && fill(link(path, query, count.toLocaleString()), { class: style }, []);
  const peers = status.peers.map(({ side, peer, ...backlog }) => [
    link("messages", { side, peer }, direction(side, peer)),
    tally(backlog.pending, "messages", { side, peer, status: "pending" }),
    backlog.oldest_pending ? age(backlog.oldest_pending) : "–",
    backlog.scheduled.toLocaleString(),
    tally(backlog.deferred, "messages", { side, peer, status: "deferred" }),
    backlog.unhandled_results.toLocaleString(),
    tally(backlog.dead_letters, "messages", { side, peer, status: "dead-letter" }, "bad"),
    tally(backlog.open_issues, "issues", {}, "bad"),
  ]);
  const peerColumns = ["Peer", "Pending", "Oldest pending", "Scheduled", "Deferred", "Unhandled results", "Dead letters", "Issues"];
  const instances = status.instances.map((it) => [
    it.id,
    it.role,
    it.host,
    it.version,
    age(it.started_at),
    it.trouble ? h("div", { class: "bad" }, prose(it.trouble, false)) : "–",
  ]);
  const { pauses, limits } = status;
  return [
    h("h1", {}, "Overview"),
    problemsCard(status),
    card(
      "Peers",
      table(peerColumns, peers, "Nothing has been posted or received.", status.peers.map(({ side, peer }) => direction(side, peer))),
      pauses.length + limits.length > 0 && h("p", {}, link("flow", {}, `In force: ${quantity(pauses.length, "pause")} and ${quantity(limits.length, "limit")}`)),
    ),
    ...activity,
    card("Live instances", table(["Instance", "Role", "Host", "Version", "Up", "Trouble"], instances, "None is running.")),
  ];
};

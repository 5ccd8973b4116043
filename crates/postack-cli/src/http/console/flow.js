// Pauses and limits.

/** @typedef {{side?: string, peer?: string | null, type?: string | null}} Scope */
/** @typedef {Scope & {since: string}} Pause */
/** @typedef {Scope & {at_once: number | null, rate: string | null, since: string}} Limit */

/** @param {Scope} scope */
const scopeWords = ({ peer, type }) => `postings of ${type ? `the type ${type}` : "any type"}, with ${peer || "any peer"}`;

/** @param {Scope} scope */
const pauseWords = (scope) =>
  `${scope.side === "outbox" ? "publishing" : scope.side === "inbox" ? "handling" : "publishing and handling"} ${scopeWords(scope)}`;

/** @param {Scope} scope */
const scopeKey = ({ side, peer, type }) => url("", { side, peer, type });

/** @param {Scope} scope */
async function pause(scope) {
  if (!await ask("Pause", `Pause ${pauseWords(scope)}?`, h("p", {}, "They wait until the pause is ended. All else flows."))) return;
  await post("pause", scope);
  await report("Paused.");
}

/** Resuming also ends the narrower pauses within the scope, so the question names them all. @param {Scope} scope */
async function resume({ side, peer, type }) {
  /** @type {Pause[]} */
  const overlapping = await api("pauses", { side, peer, type });
  const within = overlapping.filter((it) => (!peer || it.peer === peer) && (!type || it.type === type));
  const list = h("ul", {}, ...within.map((it) => h("li", {}, pauseWords(it))));
  if (!await ask("Resume", `End ${quantity(within.length, "pause")}?`, list)) return;
  const { count } = await post("resume", { side, peer, type });
  await report(`${quantity(count, "pause")} ended.`);
}

/** @param {Values} limit */
async function setLimit(limit) {
  const bounds = [limit.at_once && `${limit.at_once} at once`, limit.rate].filter(Boolean).join(" and ");
  if (!bounds) throw new Error("A limit needs a number at once, a rate, or both.");
  const effect = h("p", {}, `It holds for handling ${scopeWords(limit)}, and replaces the limit of exactly that peer and type.`);
  if (!await ask("Set limit", `Set a limit of ${bounds}?`, effect)) return;
  await post("limits", limit);
  await report("The limit is set.");
}

/** @param {Scope} scope */
async function clearLimit({ peer, type }) {
  if (!await ask("Clear", `Clear the limit on ${scopeWords({ peer, type })}?`)) return;
  await post("limits/clear", { peer, type });
  await report("The limit is cleared.");
}

views.flow = async () => {
  /** @type {[Pause[], Limit[]]} */
  const [pauses, limits] = await Promise.all([api("pauses"), api("limits")]);
  const scopeFields = () => [field("Peer", "peer", { placeholder: "any" }), field("Type", "type", { placeholder: "any" })];
  const pauseRows = pauses.map((it) => [it.side, it.peer ?? "any", it.type ?? "any", time(it.since), commandButton("Resume", () => resume(it))]);
  const limitRows = limits.map((it) => [
    it.peer ?? "any",
    it.type ?? "any",
    it.at_once ?? "–",
    it.rate ?? "–",
    time(it.since),
    commandButton("Clear", () => clearLimit(it)),
  ]);
  const boundFields = [field("At once", "at_once", { type: "number", min: "1" }), field("Rate", "rate", { placeholder: "10/s" })];
  return [
    h("h1", {}, "Pauses and limits"),
    card(
      "Pauses",
      table(["Side", "Peer", "Type", "Since (UTC)", ""], pauseRows, "Nothing is paused.", pauses.map(scopeKey)),
      mayAct() && rowForm("Pause…", [choice("Side", "side", ["", "outbox", "inbox"]), ...scopeFields()], pause),
    ),
    card(
      "Limits on handling",
      table(["Peer", "Type", "At once", "Rate", "Since (UTC)", ""], limitRows, "Nothing is limited.", limits.map(scopeKey)),
      mayAct() && rowForm("Set limit…", [...scopeFields(), ...boundFields], setLimit),
    ),
  ];
};

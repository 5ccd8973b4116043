// Comparing the outbox with what its consumers hold.

/** @typedef {{peer: string, id: string, kind: string, at_producer: string | null, at_consumer: string | null, repairable: boolean}} Difference */
/** @typedef {{peer: string, outcome: string, error: string | null, compared: number, consumer_forgot: number, producer_forgot: number, content_differs: number, verdict_differs: number, replayed: number, left: Difference[]}} PeerReport */
/** @typedef {{range: Query, repair: boolean, outcome: string, peers: PeerReport[], differences: Difference[]}} Comparison */

/** @type {Values} */
const OUTCOMES = { agree: "Both sides agree", differ: "The sides differ", unknown: "Cannot tell whether the sides agree" };

/** @param {Query} range @param {boolean} repair */
async function compare(range, repair) {
  const thisVisit = visit;
  notify(repair ? "Repairing…" : "Comparing…");
  const comparison = { range, repair, ...await post("reconcile", { ...range, repair }) };
  thisVisit.comparison = comparison;
  await report(`${OUTCOMES[comparison.outcome]}.`, comparison.outcome !== "agree");
}

/** @param {Query} range */
async function repair(range) {
  const effect = "The sides are compared again. Every posting that a consumer has forgotten by then is replayed, and the consumer handles it again.";
  if (await ask("Repair", "Replay what the consumers have forgotten?", h("p", {}, effect))) await compare(range, true);
}

/** @param {Comparison} comparison */
function comparisonCards(comparison) {
  const { range, outcome, peers } = comparison;
  const reports = peers.map((it) => [
    it.peer,
    it.outcome,
    ...[it.compared, it.consumer_forgot, it.producer_forgot, it.content_differs, it.verdict_differs, it.replayed].map((count) => count.toLocaleString()),
  ]);
  const columns = ["Consumer", "Outcome", "Compared", "Consumer forgot", "Producer forgot", "Other content", "Other verdict", "Replayed"];
  const differences = comparison.repair ? peers.flatMap((it) => it.left) : comparison.differences;
  const rows = differences.map(({ peer, id, kind, at_producer, at_consumer }) => [
    at_producer ? link("message", { side: "outbox", peer, id }, id) : id,
    peer,
    kind.replaceAll("_", " "),
    at_producer ?? "nothing",
    at_consumer ?? "nothing",
  ]);
  return [
    card(
      OUTCOMES[outcome],
      table(columns, reports, "There is no consumer to compare with."),
      ...peers.map(({ error }) => error && h("p", { class: "prose bad" }, error)),
      row(differences.some((it) => it.repairable) && commandButton("Repair", () => repair(range))),
    ),
    rows.length > 0 && card(comparison.repair ? "Differences that are left" : "The first differences", table(["Id", "Consumer", "Difference", "Here", "There"], rows, "")),
  ];
}

views.reconcile = async () => {
  /** @type {Status} */
  const { agreements } = await api("status");
  const fields = [field("Consumer", "peer", { placeholder: "any" }), field("Since", "since", { placeholder: "1h" })];
  const agreed = agreements.map(({ peer, agreed_until }) => [peer, time(agreed_until)]);
  return [
    h("h1", {}, "Reconcile"),
    faint("A comparison checks that each consumer holds the same postings and verdicts as this producer."),
    mayAct() && rowForm("Compare", fields, (range) => compare(range, false)),
    ...visit.comparison ? comparisonCards(visit.comparison) : [],
    card("Known to agree", table(["Consumer", "On what was settled before (UTC)"], agreed, "No consumer has answered a check yet.")),
  ];
};

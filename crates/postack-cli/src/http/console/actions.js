// What can be done to messages.

/**
 * @typedef {object} Action
 * @property {string} verb
 * @property {string} done
 * @property {string} route
 * @property {Query} [query] What the route needs besides the filter.
 * @property {string} effect
 * @property {string} [risk] The person must accept it.
 * @property {(message: Summary) => boolean} suits Whether to offer it. The server decides what it applies to.
 */

/** @param {Summary} message */
const awaitsVerdict = ({ side, status }) => side === "outbox" && status.processing === "PENDING";

/** @param {Summary} message */
const awaitsAnswer = ({ side, status, deferred_at }) => side === "inbox" && status.processing === "PENDING" && deferred_at !== null;

/** @param {Summary} message */
const isDeadHere = (message) => message.delivery === "DEAD_LETTER" && !awaitsAnswer(message);

/** @satisfies {Record<string, Action>} */
const ACTIONS = {
  retry: {
    verb: "Retry now",
    done: "due for a retry",
    route: "redrive",
    query: { status: "failed" },
    effect: "Messages that wait for a retry here are tried at once, and keep their count of attempts.",
    suits: (message) => message.delivery === "FAILED",
  },
  redrive: {
    verb: "Redrive",
    done: "redriven",
    route: "redrive",
    effect: "This participant's own dead letters get a fresh set of attempts.",
    suits: isDeadHere,
  },
  reject: {
    verb: "Reject",
    done: "rejected",
    route: "reject",
    effect: "This participant's own dead letters are ended for good: REJECTED as abandoned, or left without their result handler.",
    suits: isDeadHere,
  },
  replay: {
    verb: "Replay",
    done: "replayed",
    route: "replay",
    effect: "Postings are published again. A consumer that has handled one only answers it again.",
    suits: ({ side, status, delivery, reason }) => side === "outbox" && status.ack !== "NACKED" && reason !== "forced" && delivery !== "DEAD_LETTER",
  },
  cancel: {
    verb: "Cancel",
    done: "cancelled",
    route: "cancel",
    effect: "Postings that were never claimed are withdrawn for good: REJECTED as cancelled.",
    suits: (message) => awaitsVerdict(message) && message.status.ack === "NACKED",
  },
  recall: {
    verb: "Recall",
    done: "cancelled or asked back",
    route: "recall",
    effect: "Postings that were never claimed are cancelled. For the others the consumer is asked: it rejects as recalled what it has not acted on, and gives the rest their ordinary verdict.",
    suits: (message) => awaitsVerdict(message) && !message.recall_asked_at,
  },
  force: {
    verb: "Reject by force",
    done: "rejected by force",
    route: "reject",
    query: { force: true },
    effect: "Pending postings are ended for good without their consumer: REJECTED as forced. Their copies are removed from the broker where it allows that.",
    risk: "The consumer may have handled a posting already, or may yet. Its work then stands although the posting is REJECTED here, and its verdict raises an issue.",
    suits: awaitsVerdict,
  },
};

/** Counts, asks, and acts on the very messages that were counted. @param {Action} action @param {Query[]} filters */
async function act({ verb, done, route, query, effect, risk }, filters) {
  /** @param {Query} filter @param {Query} more */
  const call = (filter, more) => post(`messages/${route}`, { ...filter, ...query, all: true, ...more });
  const askedIn = visit;
  const counts = await Promise.all(filters.map(async (filter) => ({ filter, ...await call(filter, { dry_run: true, remember: true }) })));
  // Over another view, the question would seem to be about other messages.
  if (visit !== askedIn) return;
  const total = counts.reduce((sum, { count }) => sum + count, 0);
  if (!total) return notify(`"${verb}" applies to none of these messages. ${effect}`);

  const warning = risk ? [h("p", { class: "bad" }, risk), h("label", { class: "tick" }, h("input", { type: "checkbox", required: "" }), "I accept this risk")] : [];
  const note = await askWhy(verb, `${verb} ${quantity(total, "message")}?`, h("p", {}, effect), ...warning);
  if (note === null) return;

  let changed = 0;
  try {
    for (const { filter, counted } of counts.filter(({ count }) => count)) changed += (await call(filter, { counted, note })).count;
  } catch (error) {
    return report(`At least ${changed.toLocaleString()} of ${total.toLocaleString()} ${done}, and then it failed: ${causeOf(error)}`, true);
  }
  visit.chosen.clear();
  const missed = changed < total ? ` ${quantity(total - changed, "message")} had changed since the count.` : "";
  await report(`${changed.toLocaleString()} ${done}.${missed}`);
}

/** @param {Action} action @param {Query[]} filters */
const actionButton = (action, filters) => commandButton(action.verb, () => act(action, filters));

/** The buttons that suit any of `messages`, each acting on those that it suits. @param {Summary[]} messages */
const actionButtons = (messages) =>
  Object.values(ACTIONS).map((action) => messages.some(action.suits) && actionButton(action, messages.filter(action.suits).map(identity)));

/** Gives the verdict on a deferred posting. @param {Summary} message */
async function answer({ header: { producer }, id }) {
  const given = await ask(
    "Answer",
    `Answer ${id}?`,
    h("p", {}, `The verdict is final, and goes to ${producer}.`),
    choice("Verdict", "verdict", ["OK", "REJECTED"]),
    h("label", {}, "Result, sent as it is typed", h("textarea", { name: "result", rows: "4" })),
  );
  if (!given) return;
  await post("answers", { producer, id, ok: `${given.verdict === "OK"}` }, given.result);
  await report(`Answered ${given.verdict}.`);
}

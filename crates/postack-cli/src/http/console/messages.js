// The list of messages, one message, and what can be done to them.

/** @typedef {{side: string, header: {producer: string, consumer: string}, id: string, type: string | null, key: string | null, status: {ack: string, processing: string}, reason: string | null, delivery: string, replays: number, attempts: number, inception_datum: string, settled_at: string | null, next_retry_at: string | null, last_error: string | null, cursor: string}} Summary */
/** @typedef {{at: string, by: string, action: string, detail?: string, count?: number}} AuditEntry */
/** @typedef {Summary & {metadata: Record<string, string>, not_before: string | null, expires_at: string | null, payload_base64: string, result_base64?: string, result_pruned?: boolean, audit: AuditEntry[]}} Message */

const PAGE = 50;

/** @type {Record<string, {verb: string, done: string, effect: string}>} */
const ACTIONS = {
  redrive: { verb: "Redrive", done: "redriven", effect: "Dead letters get a fresh set of attempts." },
  reject: { verb: "Reject", done: "rejected", effect: "Dead letters are ended for good: REJECTED as abandoned, or left without their result handler." },
  replay: { verb: "Replay", done: "replayed", effect: "Postings are published again. A consumer that has handled one only answers it again." },
  cancel: { verb: "Cancel", done: "cancelled", effect: "Postings that were never claimed are withdrawn for good: REJECTED as cancelled." },
};

/** @type {Record<string, string>} */
const REASONS = {
  id_conflict: "The consumer already holds other content under this id.",
  bad_payload: "The payload does not fit the type that the handler declared.",
  expired: "Its deadline came before its handler could begin.",
  cancelled: "It was withdrawn before it was sent.",
  abandoned: "It was a dead letter, and an operator ended it.",
};

/** @param {Summary} message */
const identity = ({ side, header, id }) => ({ side, peer: side === "outbox" ? header.consumer : header.producer, id });

/** Counts, asks, and acts. @param {string} action @param {Query} filter */
function actionButton(action, filter) {
  const { verb, done, effect } = ACTIONS[action];
  return button(`${verb}…`, async () => {
    const { count } = await api(`messages/${action}`, { ...filter, all: true, dry_run: true }, "POST");
    if (!count) return notify(`Nothing here can be ${done}. ${effect}`);
    const note = await confirmed(verb, `${verb} ${count.toLocaleString()} ${count === 1 ? "message" : "messages"}?`, effect);
    if (note === null) return;
    const outcome = await api(`messages/${action}`, { ...filter, all: true, note }, "POST");
    await render(true);
    notify(`${outcome.count.toLocaleString()} ${done}.`);
  });
}

/** @param {Record<string, string>} filter */
function filterForm(filter) {
  /** @param {string} label @param {string} name @param {string[]} options */
  function choice(label, name, options) {
    const select = h("select", { name }, ...["", ...options].map((value) => h("option", { value }, value || "any")));
    select.value = filter[name] ?? "";
    return h("label", {}, label, select);
  }
  /** @param {string} label @param {string} name */
  const field = (label, name, placeholder = "") => h("label", {}, label, h("input", { name, placeholder, value: filter[name] ?? "" }));
  const form = h(
    "form",
    { class: "row", "aria-label": "Filter" },
    choice("Side", "side", ["outbox", "inbox"]),
    choice("Status", "status", ["pending", "ok", "rejected", "dead-letter", "failed", "claimed", "sent"]),
    field("Peer", "peer"),
    field("Id", "id"),
    field("Type", "type"),
    field("Key", "key"),
    field("Older than", "older_than", "5m"),
    field("Since", "since", "1h"),
    h("button", { class: "primary" }, "Filter"),
  );
  return onSubmit(form, (values) => {
    const hash = url("#/messages", values);
    if (hash === location.hash) render();
    else location.hash = hash;
  });
}

views.messages = async ({ after, ...filter }) => {
  const top = [h("h1", {}, "Messages"), filterForm(filter)];
  /** @type {Summary[]} */
  let page;
  try {
    page = await api("messages", { ...filter, after, limit: PAGE });
  } catch (error) {
    if (error instanceof Unauthorized || !(error instanceof Error)) throw error;
    return [...top, h("p", { class: "bad" }, error.message)];
  }
  if (filter.id && page.length === 1) location.replace(url("#/message", identity(page[0])));
  const rows = page.map((message) => [
    time(message.settled_at ?? message.inception_datum),
    link("message", identity(message), message.id),
    `${message.header.producer} → ${message.header.consumer}`,
    message.type,
    badge(message.status.processing),
    badge(message.delivery),
    message.reason ?? message.last_error?.slice(0, 120),
  ]);
  const empty = filter.id ? "No message has this id. It was never recorded here, or has been pruned." : "No message matches.";
  return [
    ...top,
    h("section", {}, table(["Time (UTC)", "Id", "Route", "Type", "Verdict", "Delivery", "Cause"], rows, empty)),
    page.length === PAGE && h("p", {}, link("messages", { ...filter, after: page[PAGE - 1].cursor }, "Older →")),
    page.length > 0 && h("div", { class: "row" }, h("span", { class: "faint" }, "For all that match:"), ...Object.keys(ACTIONS).map((action) => actionButton(action, filter))),
  ];
};

/** Where a message is, in a sentence. @param {Message} message */
function whereabouts({ side, status, delivery, reason, header, not_before, key }) {
  const { consumer } = header;
  if (delivery === "DEAD_LETTER") return "It is a dead letter, and waits for a person.";
  if (reason) return REASONS[reason] ?? `postack rejected it: ${reason}.`;
  if (status.processing !== "PENDING") return `${consumer} ${status.processing === "OK" ? "accepted" : "rejected"} it. Its answer is the result below.`;
  if (delivery === "FAILED") return "It failed, and waits for a retry.";
  if (side === "inbox") return delivery === "CLAIMED" ? "Its handler has it." : "It waits for a handler.";
  if (delivery === "SENT") return `It was published, and ${consumer} has not answered yet.`;
  if (delivery === "CLAIMED") return "It is being published.";
  return `It waits for ${not_before ? "its time, " : ""}${key ? "its turn under its key, " : ""}a producer instance and the broker.`;
}

views.message = async (query) => {
  /** @type {Message} */
  const message = await api("message", query);
  const { status, delivery, header, side } = message;
  const unsent = status.ack === "NACKED";
  const offered = delivery === "DEAD_LETTER" ? ["redrive", "reject"] : side === "inbox" ? [] : !unsent ? ["replay"] : status.processing === "PENDING" ? ["cancel"] : [];
  const began = Date.parse(message.inception_datum);
  const timeline = message.audit.map((entry) => [
    time(entry.at, 23),
    `${(Date.parse(entry.at) - began).toLocaleString()} ms`,
    entry.by,
    entry.action.replaceAll("_", " "),
    entry.detail ?? (entry.count && `${entry.count} entries`),
  ]);
  const result = message.result_pruned ? "The consumer had pruned its answer." : "None yet.";
  return [
    h("h1", {}, h("bdi", {}, message.id), badge(status.processing)),
    h("p", {}, whereabouts(message)),
    h("div", { class: "row" }, ...offered.map((action) => actionButton(action, identity(message))), button("Refresh", () => render())),
    h(
      "div",
      { class: "pair" },
      bytesCard("Payload", message.payload_base64),
      message.result_base64 === undefined ? card("Result", h("p", { class: "faint" }, result)) : bytesCard("Result", message.result_base64),
    ),
    card("Timeline", table(["Time (UTC)", "After", "By", "What", "Detail"], timeline, "No entries.")),
    card(
      "Details",
      facts([
        ["Route", `${header.producer} → ${header.consumer}, in the ${side}`],
        ["Processing", status.processing],
        ["Ack", status.ack],
        ["Delivery", delivery],
        ["Reason", message.reason],
        ["Last error", message.last_error && h("span", { class: "bad" }, message.last_error)],
        ["Next retry", time(message.next_retry_at)],
        ["Attempts", message.attempts],
        ["Replays", message.replays],
        ["Type", message.type],
        ["Key", message.key && link("messages", { key: message.key }, message.key)],
        ["Not before", time(message.not_before)],
        ["Expires at", time(message.expires_at)],
        ["Metadata", Object.keys(message.metadata).length && h("pre", {}, JSON.stringify(message.metadata, null, 2))],
      ]),
    ),
  ];
};

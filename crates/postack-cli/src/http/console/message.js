// One message.

/** @typedef {{at: string, by: string, action: string, detail?: string, count?: number}} AuditEntry */
/** @typedef {Summary & {metadata: Values, not_before: string | null, expires_at: string | null, payload_base64: string, result_base64?: string, result_pruned?: boolean, audit: AuditEntry[]}} Message */

/** @type {Values} */
const REASONS = {
  id_conflict: "The consumer already holds other content under this id.",
  bad_payload: "The payload does not fit the type that the handler declared.",
  expired: "Its deadline came before its handler could begin.",
  cancelled: "It was withdrawn before it was sent.",
  recalled: "Its producer asked for it back before a handler had acted on it.",
  abandoned: "It was a dead letter, and an operator ended it.",
  forced: "An operator ended it by force. The consumer may have handled it all the same.",
};

/** Whose verdict a settled message has. @param {Message} message */
function verdictSentence({ status, reason, header }) {
  if (reason) return REASONS[reason] ?? `postack rejected it: ${reason}.`;
  return `${header.consumer} ${status.processing === "OK" ? "accepted" : "rejected"} it. Its answer is the result below.`;
}

views.message = async (query) => {
  /** @type {Message} */
  const message = await api("message", query);
  const { status, delivery, header, side, waiting } = message;
  const began = Date.parse(message.inception_datum);
  const timeline = message.audit.map((entry) => [
    time(entry.at, 23),
    `${(Date.parse(entry.at) - began).toLocaleString()} ms`,
    entry.by,
    entry.action.replaceAll("_", " "),
    entry.detail ? prose(entry.detail, false) : entry.count && `${entry.count} entries`,
  ]);
  const result = message.result_pruned ? "The consumer had pruned its answer." : "None yet.";
  return [
    h("h1", {}, h("bdi", {}, message.id), badge(status.processing)),
    waiting && h("section", { "data-key": "waiting", class: waiting.is_fault ? "fault" : "" }, explanation(waiting, identity(message).peer, true)),
    status.processing !== "PENDING" && h("p", {}, verdictSentence(message)),
    row(awaitsAnswer(message) && commandButton("Answer", () => answer(message)), ...actionButtons([message])),
    h(
      "div",
      { class: "pair" },
      bytesCard("Payload", message.payload_base64),
      message.result_base64 === undefined ? card("Result", faint(result)) : bytesCard("Result", message.result_base64),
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
        ["Last error", message.last_error && prose(message.last_error, true)],
        ["Next retry", time(message.next_retry_at)],
        ["Deferred", time(message.deferred_at)],
        ["Recall asked", time(message.recall_asked_at)],
        ["Attempts", message.attempts],
        ["Replays", message.replays],
        ["Type", message.type],
        ["Key", message.key && link("messages", { key: message.key }, message.key)],
        ["Not before", time(message.not_before)],
        ["Expires at", time(message.expires_at)],
        ["Metadata", Object.keys(message.metadata).length > 0 && h("pre", {}, JSON.stringify(message.metadata, null, 2))],
      ]),
    ),
  ];
};

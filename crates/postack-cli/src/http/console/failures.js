// Failures, grouped by their cause.

/** @typedef {{id: string, side: string, error: string, dead_letters: number, retrying: number, at_consumer: number}} Failure */

/** @param {Failure} failure */
function failureCard({ id, side, error, dead_letters, retrying, at_consumer }) {
  const filter = { side, failure: id };
  const counts = [
    dead_letters && quantity(dead_letters, "dead letter"),
    retrying && `${retrying.toLocaleString()} waiting for a retry`,
    at_consumer && `${at_consumer.toLocaleString()} failing or dead at the consumer`,
  ];
  const actions = [...dead_letters ? [ACTIONS.redrive, ACTIONS.reject] : [], ...retrying ? [ACTIONS.retry] : []];
  return h(
    "section",
    { "data-key": `${side} ${id}` },
    h("h2", {}, link("messages", filter, `In the ${side}: ${counts.filter(Boolean).join(", ")}`)),
    prose(error, true),
    at_consumer > 0 && faint("What fails at a consumer is retried, redriven or rejected there."),
    row(...actions.map((action) => actionButton(action, [filter]))),
  );
}

views.failures = async () => {
  /** @type {Failure[]} */
  const failures = await api("failures");
  return [
    h("h1", {}, "Failures by cause"),
    faint(failures.length ? "Errors that differ only in their numbers count as one cause." : "No message is failing with an error."),
    ...failures.map(failureCard),
  ];
};

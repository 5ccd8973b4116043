// Consistency issues.

/** @typedef {{id: number, at: string, kind: string, subject: string, detail: string, resolved_at: string | null, resolution: string | null, body_base64: string}} Issue */

views.issues = async ({ all, before }) => {
  /** @type {Issue[]} */
  const page = await api("issues", { all, before, limit: PAGE });
  const rows = page.map(({ id, at, kind, subject, detail, resolved_at }) => [
    time(at),
    link("issue", { id }, `${id}: ${kind}`),
    subject,
    prose(detail, false),
    resolved_at ? "resolved" : "open",
  ]);
  return [
    h("h1", {}, all ? "All issues" : "Open issues"),
    h("p", {}, link("issues", { all: !all }, all ? "Only open ones" : "Resolved ones too")),
    h("section", {}, table(["Time (UTC)", "Issue", "Subject", "Detail", "State"], rows, "There are none.", page.map(({ id }) => `${id}`))),
    page.length === PAGE && h("p", {}, link("issues", { all, before: page[PAGE - 1].id }, "Older →")),
  ];
};

views.issue = async ({ id }) => {
  /** @type {Issue} */
  const issue = await api(`issues/${Number(id)}`);
  const resolve = commandButton("Resolve", async () => {
    const note = await askWhy("Resolve", `Resolve issue ${issue.id}?`, h("p", {}, "It is kept with your note, and no message changes."));
    if (note === null) return;
    await post(`issues/${issue.id}/resolve`, { note });
    await report("Resolved.");
  });
  return [
    h("h1", {}, `Issue ${issue.id}: ${issue.kind}`),
    !issue.resolved_at && row(resolve),
    card(
      "Details",
      facts([
        ["What is wrong", issue.detail],
        ["Subject", issue.subject],
        ["Raised", time(issue.at)],
        ["Resolved", time(issue.resolved_at)],
        ["Note", issue.resolution],
      ]),
    ),
    bytesCard("What arrived", issue.body_base64),
  ];
};

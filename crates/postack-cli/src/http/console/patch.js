// Refreshing in place. An element that stays keeps its focus, its scroll position and what was typed into it.

/** Siblings that are alike in this are matched in order. @param {Node} node */
const likeness = (node) => `${node.nodeName} ${node instanceof Element && node.getAttribute("data-key") || ""}`;

/**
 * Makes `shown` equal to `fresh`. Handlers move over to `shown`, so they must find their element in the event.
 * @param {Node} shown @param {Node} fresh
 */
function patch(shown, fresh) {
  if (!(shown instanceof Element && fresh instanceof Element)) {
    if (shown.nodeValue !== fresh.nodeValue) shown.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of shown.getAttributeNames()) if (!fresh.hasAttribute(name)) shown.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  if (shown instanceof HTMLElement && fresh instanceof HTMLElement) {
    Object.assign(shown, { onclick: fresh.onclick, onchange: fresh.onchange, onsubmit: fresh.onsubmit });
  }
  if (shown instanceof HTMLInputElement && fresh instanceof HTMLInputElement) shown.checked = fresh.checked;

  const spare = Map.groupBy(shown.childNodes, likeness);
  const children = [...fresh.childNodes].map((child) => {
    const match = spare.get(likeness(child))?.shift();
    if (match) patch(match, child);
    return match ?? child;
  });
  for (const child of [...spare.values()].flat()) child.remove();
  children.forEach((child, at) => shown.childNodes[at] === child || shown.insertBefore(child, shown.childNodes[at] ?? null));
}

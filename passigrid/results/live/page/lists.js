// The journal, and the picked unit's messages. The newest come first.

import { byId, count, html, reading, toneOf, write } from "./parts.js";

// Rows that are there already stay, and with them whatever the reader has opened or selected.
function keep(list, items, numberOf, make) {
  const wanted = new Set(items.map((item, k) => `${numberOf(item, k)}`));
  for (const row of [...list.children]) if (!wanted.delete(row.dataset.number)) row.remove();
  items.forEach((item, k) => {
    const number = `${numberOf(item, k)}`;
    if (!wanted.has(number)) return;
    list.prepend(make(item));
    list.firstChild.dataset.number = number;
  });
}

export function showJournal(network, { journal, entries }) {
  const row = ([when, kind, text]) => {
    const time = html("span", {}, when);
    return html("li", { class: toneOf(network, kind) }, time, html("span", {}, text));
  };
  keep(byId("journal"), journal, (_, k) => entries - journal.length + k, row);
  const all = entries === journal.length;
  write(byId("entries"), all ? "" : `the last ${journal.length} of ${count(entries)} entries`);
}

function messageRow({ direction, text, message }) {
  const fields = Object.entries(message ?? {}).map(([name, value]) => `${name}: ${JSON.stringify(value)}`);
  const content = message
    ? html("details", {}, html("summary", {}, text), html("pre", {}, fields.join("\n")))
    : html("span", { class: "quiet" }, text);
  return html("li", { class: direction }, html("span", {}, message ? direction : ""), content);
}

export function clearAgent(network, node) {
  const bus = node >= network.units;
  const hint = bus ? "has no converter, and so no agent" : "Pick a unit to see what its agent receives and sends.";
  write(byId("picked"), node === null ? "Agent" : `${bus ? "Bus" : "Agent"} ${network.labels[node]}`);
  write(byId("facts"), bus || node === null ? hint : "");
  byId("exchange").replaceChildren();
  byId("messages").replaceChildren();
}

export function showAgent({ verdict, reference, droop, source, exchange, messages }) {
  const facts = [
    verdict ?? "no verdict",
    reference !== null && `reference ${reading(reference, 4, "V")}`,
    droop && `droop ${droop} Ω`,
    ...source,
    !messages.length && "its log is not in this folder",
  ];
  write(byId("facts"), facts.filter(Boolean).join(" · "));
  const vector = (name) => `${name} = [${exchange[name].map((value) => reading(value, 6)).join(", ")}]`;
  const line = (direction, names) => {
    const fields = names.filter((name) => name in exchange).map(vector);
    const text = `step ${exchange.step}: ${fields.join(", ")}`;
    return html("p", { class: direction }, html("span", {}, direction), html("span", {}, text));
  };
  // The fields have their names on the wire. Only a unit with channels has `said` and `heard`.
  const lines = exchange ? [line("sent", ["u", "said"]), line("received", ["x", "v", "heard"])] : [];
  byId("exchange").replaceChildren(...lines);
  keep(byId("messages"), messages, (item) => item.number, messageRow);
}

// Two runs side by side.

import { get } from "./api.js";
import { h, set } from "./dom.js";
import { Graph } from "./graph.js";
import { brief, go, pill, runLink, section, table } from "./parts.js";
import { RunRecord } from "./record.js";

const MOST_ROWS = 300;
const absent = () => h("span", { class: "muted" }, "absent");
const plain = (value) => (value === undefined ? absent() : h("code", {}, brief(value, 200)));

function outcome(task) {
  if (!task) return absent();
  const text = task.error ? `${task.error.code}: ${task.error.message}` : task.result != null && brief(task.result);
  return [pill(task.status), " ", text && h("code", {}, text.slice(0, 200))];
}

function differences(title, paths, show) {
  const rows = Object.entries(paths).slice(0, MOST_ROWS).map(([path, { was, now }]) => [path, show(was), show(now)]);
  return rows.length > 0 && section(title, h("div", { class: "card flush" }, table(null, rows)));
}

export async function showComparison(view, values, signal) {
  const records = await Promise.all([values.run, values.compare].map((run) => RunRecord.load(run, signal)));
  const graphs = records.map((record) => new Graph(record.definition, (task) => go({ run: record.id, task })));
  const statuses = records.map(() => h("span"));
  const details = h("div", { class: "differences" });
  let timer = null;
  async function draw() {
    timer = null;
    const diff = await get(`runs/${records[0].id}/diff/${records[1].id}`, {}, signal);
    records.forEach((record, side) => {
      graphs[side].paint((name) => record.statusAt(name, record.head));
      graphs[side].select(diff.first);
      set(statuses[side], pill(record.statusAt(null, record.head)));
    });
    set(details,
      h("p", { class: "reason" }, diff.first ? ["They part at ", h("b", {}, diff.first), "."] : "Every task had the same outcome."),
      differences("Input", diff.input, plain), differences("Set by forks", diff.set, plain),
      differences("Definition", diff.definition, plain), differences("Tasks", diff.tasks, outcome));
  }
  await draw();
  set(view, h("div", { class: "sheet wide" },
    h("div", { class: "pair" }, records.map((record, side) => h("div", { class: "card flush" },
      h("div", { class: "bar heading" }, h("h2", {}, record.definition.name), runLink(record.id), statuses[side]),
      graphs[side].element))),
    details));
  for (const record of records) record.follow(signal, () => { timer ??= setTimeout(() => draw().catch(() => {}), 300); });
}

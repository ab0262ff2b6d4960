// The reactors, and one of them at any position.

import { get, poll, post } from "./api.js";
import { h, set } from "./dom.js";
import { action, address, block, empty, runLink, section, table } from "./parts.js";

const TONES = { active: "completed", paused: "paused", removed: "skipped" };
const status = (reactor) => h("span", { class: `pill ${TONES[reactor.status]}` }, reactor.status);
const rule = ({ definition }) =>
  `${definition.when} of ${Object.keys(definition.accumulators).join(", ")} (${definition.inputs})`;
const errors = (reactor) => Object.entries(reactor.last?.errors ?? {}).map(([graph, error]) =>
  h("p", { class: "complaint" }, `${graph}: ${error.message}`));

function firing({ last }) {
  if (!last) return section("Last firing", h("p", { class: "muted" }, "It has not fired yet."));
  return [
    section(`Inputs of firing ${last.number}, at position ${last.position}`, block(last.inputs)),
    section("Outputs", block(last.outputs), errors({ last }),
      last.runs.length > 0 && h("p", { class: "causes" }, "Started ", last.runs.map(runLink))),
  ];
}

async function showReactor(view, values, signal) {
  const path = `reactors/${encodeURIComponent(values.name)}`;
  const [heading, body, readout] = [h("div", { class: "bar" }), h("div", { class: "card" }), h("output")];
  const complaint = h("p", { class: "complaint", role: "alert" });
  const slider = h("input", { type: "range", min: 1, "aria-label": "Position", oninput: travel });
  let [at, latest, drawn] = [Number.parseInt(values.at) || null, null, null];

  function travel() {
    at = slider.valueAsNumber < latest.position ? slider.valueAsNumber : null;
    history.replaceState(null, "", address({ view: "reactors", name: values.name, at }));
    draw();
  }

  async function draw() {
    const wanted = at ?? latest.position;
    Object.assign(slider, { max: latest.position, value: wanted });
    slider.style.setProperty("--done", `${(100 * (wanted - 1)) / (latest.position - 1 || 1)}%`);
    set(readout, h("b", {}, wanted.toLocaleString()), ` of ${latest.position.toLocaleString()}`);
    if (drawn === (drawn = wanted)) return;
    const parts = await (at ? get(path, { at }, signal) : Promise.resolve(latest)).then(
      (state) => [section("Values", block(state.values)), firing(state)],
      (error) => h("p", { class: "complaint" }, error.message));
    if (drawn === wanted) set(body, parts);
  }

  async function refresh() {
    const earlier = latest?.status;
    latest = await get(path, {}, signal);
    const steer = (label) => action(label, () =>
      post(`${path}/${label.toLowerCase()}`).then(refresh, (error) => set(complaint, error.message)));
    if (earlier !== latest.status) {
      set(heading, h("h1", {}, latest.name), status(latest), h("span", { class: "muted grow" }, rule(latest)),
        latest.status === "active" && [steer("Fire"), steer("Pause")], latest.status === "paused" && steer("Resume"));
    }
    await draw();
  }

  await poll(signal, refresh);
  set(view, h("div", { class: "sheet" }, heading, complaint, h("div", { class: "bar" }, slider, readout), body));
}

export async function showReactors(view, values, signal) {
  if (values.name) return showReactor(view, values, signal);
  const content = h("div");
  await poll(signal, async () => {
    const rows = (await get("reactors", {}, signal)).items.map((one) => [
      h("a", { href: address({ view: "reactors", name: one.name }) }, one.name),
      [status(one), errors(one)], rule(one), one.firings.toLocaleString(), one.backlog.toLocaleString(),
    ]);
    set(content, rows.length
      ? h("div", { class: "card flush" }, table(["Reactor", "Status", "Fires on", "Firings", "Backlog"], rows))
      : empty("No reactors yet", h("p", {}, "A worker defines those of its files:"),
        h("pre", {}, 'prices = Reactor("prices", ["price"])')));
  });
  set(view, h("div", { class: "sheet" }, h("div", { class: "bar" }, h("h1", {}, "Reactors")), content));
}

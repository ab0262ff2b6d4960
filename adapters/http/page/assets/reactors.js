// The list of reactors, and the view of one reactor at any position.

import { get, post, startPolling } from "./api.js";
import {
  actionButton,
  badge,
  emptyStateWithExample,
  errorAlert,
  errorParagraph,
  jsonBlock,
  mutedParagraph,
  runLink,
  section,
  tableCard,
  toolbar,
} from "./components.js";
import { h, setChildren } from "./dom.js";
import { pageUrl } from "./navigation.js";
import { TimeTravel } from "./time-travel.js";

const COLOUR_BY_STATUS = { active: "completed", paused: "paused", removed: "skipped" };

export async function showReactors(container, params, signal) {
  if (params.name) {
    await showReactor(container, params, signal);
    return;
  }
  const content = h("div");
  await startPolling(signal, async () => {
    const { items: reactors } = await get("reactors", {}, signal);
    setChildren(content, renderList(reactors));
  });
  setChildren(container, h("div", { class: "page" }, toolbar(h("h1", {}, "Reactors")), content));
}

function renderList(reactors) {
  if (!reactors.length) {
    const advice = "A worker defines those of its files:";
    const example = 'prices = Reactor("prices", ["price"])';
    return emptyStateWithExample("No reactors yet", advice, example);
  }
  const rows = reactors.map((reactor) => [
    h("a", { href: pageUrl({ view: "reactors", name: reactor.name }) }, reactor.name),
    [reactorBadge(reactor), renderErrors(reactor.last)],
    describeFiringRule(reactor.definition),
    reactor.firings.toLocaleString(),
    reactor.backlog.toLocaleString(),
  ]);
  return tableCard(["Reactor", "Status", "Fires on", "Firings", "Backlog"], rows);
}

async function showReactor(container, params, signal) {
  const path = `reactors/${encodeURIComponent(params.name)}`;
  const heading = toolbar();
  const errorMessage = errorAlert();
  const card = h("div", { class: "card" });
  const timeTravel = new TimeTravel({
    at: params.at,
    container: card,
    urlAt: (at) => pageUrl({ view: "reactors", name: params.name, at }),
    loadState: (at) => get(path, { at }, signal),
    renderState: ({ values, last }) => [section("Values", jsonBlock(values)), renderFiring(last)],
  });
  let latest = null;

  async function refresh() {
    const previousStatus = latest?.status;
    latest = await get(path, {}, signal);
    if (latest.status !== previousStatus) setChildren(heading, renderHeading(latest, sendCommand));
    await timeTravel.update(latest);
  }

  async function sendCommand(command) {
    try {
      await post(`${path}/${command}`);
    } catch (error) {
      setChildren(errorMessage, error.message);
      return;
    }
    await refresh();
  }

  await startPolling(signal, refresh);
  const { sliderRow } = timeTravel;
  setChildren(container, h("div", { class: "page" }, heading, errorMessage, sliderRow, card));
}

function renderHeading(reactor, sendCommand) {
  const button = (label, command) => actionButton(label, () => sendCommand(command));
  return [
    h("h1", {}, reactor.name),
    reactorBadge(reactor),
    h("span", { class: "muted grow" }, describeFiringRule(reactor.definition)),
    reactor.status === "active" && [button("Fire", "fire"), button("Pause", "pause")],
    reactor.status === "paused" && button("Resume", "resume"),
  ];
}

function renderFiring(firing) {
  if (!firing) return section("Last firing", mutedParagraph("It has not fired yet."));
  const { number, position, inputs, outputs, runs } = firing;
  const runLinks = runs.length > 0 && h("p", { class: "causes" }, "Started ", runs.map(runLink));
  return [
    section(`Inputs of firing ${number}, at position ${position}`, jsonBlock(inputs)),
    section("Outputs", jsonBlock(outputs), renderErrors(firing), runLinks),
  ];
}

function renderErrors(firing) {
  const errors = Object.entries(firing?.errors ?? {});
  return errors.map(([graph, error]) => errorParagraph(`${graph}: ${error.message}`));
}

function reactorBadge({ status }) {
  return badge(COLOUR_BY_STATUS[status], status);
}

function describeFiringRule({ when, accumulators, inputs }) {
  return `${when} of ${Object.keys(accumulators).join(", ")} (${inputs})`;
}

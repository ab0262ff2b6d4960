// Draws the statuses of a type of entity in a row, with an arc for each change between two.

import { h, svg } from "./dom.js";

const BOX_WIDTH = 130;
const BOX_HEIGHT = 34;
const COLUMN_WIDTH = 210;
const ARC_HEIGHT = 26;
const LINE_HEIGHT = 15;
const MARGIN = 16;

/** Returns null for a type with no statuses. Commands that keep a status are listed below it. */
export function statusDiagram({ statuses, commands }, current) {
  if (!statuses.length) return null;
  const { arcs, stays } = transitionsOf(statuses, commands);
  const reach = (sign) => Math.max(0, ...arcs.map(({ from, to }) => sign * (to - from)));
  const top = -BOX_HEIGHT / 2 - reach(1) * ARC_HEIGHT - MARGIN;
  const listTop = BOX_HEIGHT / 2 + reach(-1) * ARC_HEIGHT + 2 * LINE_HEIGHT;
  const bottom = listTop + Math.max(...stays.map((names) => names.length)) * LINE_HEIGHT;
  const width = statuses.length * COLUMN_WIDTH;
  const boxes = statuses.map((status, index) =>
    renderStatus(status, index, status === String(current), stays[index], listTop),
  );
  const attributes = {
    viewBox: `${-COLUMN_WIDTH / 2} ${top} ${width} ${bottom - top}`,
    width,
    role: "group",
    "aria-label": "The statuses",
  };
  return h("div", { class: "card statuses" }, svg("svg", attributes, arcs.map(renderArc), boxes));
}

/** Statuses are given by their indexes. */
function transitionsOf(statuses, commands) {
  const arcs = new Map();
  const stays = statuses.map(() => []);
  for (const [name, command] of Object.entries(commands)) {
    for (const source of command.allowed_from.length ? command.allowed_from : statuses) {
      for (const target of command.to.length ? command.to : [source]) {
        const [from, to] = [source, target].map((status) => statuses.indexOf(status));
        const key = `${from} ${to}`;
        if (from === to) {
          stays[from].push(name);
        } else {
          arcs.set(key, { from, to, names: [...(arcs.get(key)?.names ?? []), name] });
        }
      }
    }
  }
  return { arcs: [...arcs.values()], stays };
}

function renderStatus(status, index, isCurrent, commands, listTop) {
  const x = index * COLUMN_WIDTH;
  const box = { x: x - BOX_WIDTH / 2, y: -BOX_HEIGHT / 2, width: BOX_WIDTH, height: BOX_HEIGHT };
  return [
    svg(
      "g",
      { class: "status", "aria-current": isCurrent && "true" },
      svg("rect", box),
      svg("text", { x, y: 5 }, status),
    ),
    commands.map((name, line) => svg("text", { x, y: listTop + line * LINE_HEIGHT }, name)),
  ];
}

/** An arc to the right goes above the row, and one to the left below it. */
function renderArc({ from, to, names }) {
  const direction = Math.sign(to - from);
  const startX = from * COLUMN_WIDTH + direction * MARGIN;
  const endX = to * COLUMN_WIDTH - direction * MARGIN;
  const edge = (-direction * BOX_HEIGHT) / 2;
  const crest = edge - (to - from) * ARC_HEIGHT;
  const control = edge + ((crest - edge) * 4) / 3;
  const curve = `M${startX} ${edge}C${startX} ${control} ${endX} ${control} ${endX} ${edge}`;
  const head = `m-5 ${-7 * direction}l5 ${7 * direction}l5 ${-7 * direction}`;
  const label = { x: (startX + endX) / 2, y: crest + (direction > 0 ? -4 : LINE_HEIGHT - 2) };
  return [svg("path", { d: curve + head }), svg("text", label, names.join(", "))];
}

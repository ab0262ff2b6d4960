// The graph of a run at a position: its definition's tasks, and the steps called by then.

import { Graph } from "./graph.js";

export class RunGraph {
  #run;
  #graph;
  #definition = null;
  #stepCount = 0;
  #selectedTask = null;

  constructor(run, onSelect) {
    this.#run = run;
    this.#graph = new Graph(onSelect);
    this.element = this.#graph.element;
  }

  /** Shows a position. */
  update(position) {
    const run = this.#run;
    const definition = run.definitionAt(position);
    const { steps, count } = run.steps.latestAt(position);
    if (definition !== this.#definition || count !== this.#stepCount) {
      const hint = `The latest ${steps.length} of ${count.toLocaleString()} steps.`;
      this.#graph.draw(this.#tasksWith(definition, steps), steps.length < count && hint);
      if (definition !== this.#definition) this.#graph.fit();
      this.#definition = definition;
      this.#stepCount = count;
      this.select(this.#selectedTask);
    }
    this.#graph.setStatuses((task) => run.statusAt(task, position));
  }

  /** Highlights a task. Null clears the selection. */
  select(task) {
    this.#selectedTask = task;
    this.#graph.select(task && this.#drawnName(task));
  }

  reveal(task) {
    this.#graph.reveal(this.#drawnName(task));
  }

  #drawnName(task) {
    return this.#graph.has(task) ? task : this.#run.declaredName(task);
  }

  #tasksWith(definition, steps) {
    const tasks = new Map(Object.entries(definition.tasks));
    for (const step of steps) {
      const needs = step.needs.filter((name) => tasks.has(name));
      const declared = this.#run.declaredName(step.name);
      tasks.set(step.name, { step: step.kind, needs: needs.length ? needs : [declared] });
    }
    return tasks;
  }
}

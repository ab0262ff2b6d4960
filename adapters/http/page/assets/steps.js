// The steps that a run's durable functions have called, and which of them followed which.

// Few enough that their labels can be read when they are all in view.
const MAX_DRAWN_STEPS = 40;
const MAX_DRAWN_LAYERS = 7;
const MAX_NEEDS = 40;

export class Steps {
  /** In the order of their calls. */
  #steps = [];
  #byName = new Map();
  /** For each function: its `latest` step, and the names of those that have `ended` since. */
  #progress = new Map();

  /** Takes in the next event of a task. `workflow` is the function of a step with no prefix. */
  add(event, workflow, hasEnded) {
    const isCall = event.type === "task.called" || event.type === "task.recorded";
    if (isCall || event.data.call) this.#addStep(event, workflow);
    const step = this.#byName.get(event.task);
    if (step && hasEnded) this.#progress.get(step.function).ended.push(step.name);
  }

  /** Returns the function that called a step, or undefined for any other task. */
  functionOf(name) {
    return this.#byName.get(name)?.function;
  }

  calledBy(task) {
    return this.#steps.filter((step) => step.function === task).map((step) => step.name);
  }

  /** Returns the `steps` to draw at a position, which are the latest, and the `count` of all. */
  latestAt(position) {
    const count = this.#steps.findLastIndex((step) => step.position <= position) + 1;
    const latest = this.#steps.slice(Math.max(count - MAX_DRAWN_STEPS, 0), count);
    const lastLayers = new Map(latest.map((step) => [step.function, step.layer]));
    const isRecent = (step) => step.layer > lastLayers.get(step.function) - MAX_DRAWN_LAYERS;
    return { steps: latest.filter(isRecent), count };
  }

  /** A step follows those that ended since the previous call. If none did, it stands beside it. */
  #addStep({ task, position, data }, workflow) {
    const caller = task.includes(":") ? task.slice(0, task.lastIndexOf(":")) : workflow;
    const { latest, ended } = this.#progress.get(caller) ?? { ended: [] };
    const follows = ended.length > 0 || !latest;
    const step = {
      name: task,
      function: caller,
      position,
      kind: (data.call ?? data).kind ?? "value",
      needs: follows ? ended.slice(-MAX_NEEDS) : latest.needs,
      layer: (latest?.layer ?? 0) + Number(follows),
    };
    this.#steps.push(step);
    this.#byName.set(task, step);
    this.#progress.set(caller, { latest: step, ended: [] });
  }
}

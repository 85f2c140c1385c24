// Rates from the counters of the last answers.

/** Longer than the usual time between commits, so that what moves with each commit has a steady rate. */
const SPAN_MS = 30_000;

export class Rates {
  #answers = [];

  add(overview) {
    const at = Date.parse(overview.now);
    const goesOn = (old) => old.overview.started_at === overview.started_at && old.at < at && at - old.at <= SPAN_MS;
    this.#answers = [...this.#answers.filter(goesOn), { at, overview }];
  }

  /** Per second, or null until two answers are in. A counter that was reset is followed from there. */
  of(counter, spanMs = 6000) {
    const last = this.#answers.at(-1);
    const value = ({ overview }) => counter(overview) ?? 0;
    const first = this.#answers.find((it) => it !== last && last.at - it.at <= spanMs && value(it) <= value(last));
    return first ? ((value(last) - value(first)) * 1000) / (last.at - first.at) : null;
  }

  /** For a counter that moves in steps: from its first rise to its last, or null until that can be told. */
  ofSteps(counter) {
    const value = ({ overview }) => counter(overview) ?? 0;
    const rises = this.#answers.filter((it, at, all) => at > 0 && value(it) > value(all[at - 1]));
    const [first, last] = [rises[0], rises.at(-1)];
    if (rises.length > 1) return ((value(last) - value(first)) * 1000) / (last.at - first.at);
    return this.#answers.at(-1).at - this.#answers[0].at > SPAN_MS * 0.8 ? this.of(counter, SPAN_MS) : null;
  }
}

export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

// Formats and parses ids, numbers, times and values.

export const SECOND_MS = 1000;
export const MINUTE_MS = 60 * SECOND_MS;
const HOUR_MS = 60 * MINUTE_MS;
const DAY_MS = 24 * HOUR_MS;
export const PERIOD_MS = { minute: MINUTE_MS, hour: HOUR_MS, day: DAY_MS };
const SHORT_ID_LENGTH = 8;

export function shortId(runId) {
  return runId.slice(0, SHORT_ID_LENGTH);
}

/** Returns, for example, "1 task" or "2,000 tasks". */
export function pluralise(count, noun) {
  const suffix = count === 1 ? "" : "s";
  return `${count.toLocaleString()} ${noun}${suffix}`;
}

export function formatDuration(ms) {
  if (ms < 10) return `${ms.toFixed(1)} ms`;
  if (ms < SECOND_MS) return `${Math.round(ms)} ms`;
  if (ms < MINUTE_MS) return `${(ms / SECOND_MS).toFixed(1)} s`;
  if (ms < HOUR_MS) return `${Math.round(ms / MINUTE_MS)} min`;
  if (ms < 2 * DAY_MS) return `${(ms / HOUR_MS).toFixed(1)} h`;
  return `${Math.round(ms / DAY_MS)} d`;
}

/** Returns a stored time in milliseconds since the epoch, with the fraction that `Date` drops. */
export function parseTime(time) {
  const microseconds = Number(time.slice(23, 26)); // "456" in "2026-01-02T03:04:05.123456Z".
  return Date.parse(time) + microseconds / 1000;
}

export function formatElapsed(startTime, endTime) {
  return formatDuration(parseTime(endTime) - parseTime(startTime));
}

/** Returns a value as one line of JSON, truncated to `maxLength`. */
export function previewJson(value, maxLength = 80) {
  const text = JSON.stringify(value) ?? "";
  return text.length > maxLength ? `${text.slice(0, maxLength - 1)}…` : text;
}

export function formatError({ code, message }) {
  return `${code}: ${message}`;
}

/** Returns a time to the minute, in the browser's time zone. */
export function formatMoment(time) {
  const options = { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit" };
  return new Date(time).toLocaleString([], { ...options, hourCycle: "h23" });
}

/** Returns a share in whole percent. Only none gives 0%, and only all gives 100%. */
export function formatShare(share) {
  const percent = Math.round(100 * share);
  if (percent === 0 && share > 0) return "<1%";
  return `${percent === 100 && share < 1 ? 99 : percent}%`;
}

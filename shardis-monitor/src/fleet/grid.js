// @ts-check
// Draws the hub's `state`. The hub has already judged and ordered the shards.
/* global el, byId, glyph, badge, duration, poll */

/**
 * @typedef {{ name: string, online: boolean, silent_ms: number }} Instance
 * @typedef {{ instance: number, status: string, errors: number, reason?: string | null,
 *   detail?: string | null, outage_ms?: number | null }} View
 * @typedef {{ cluster: string, shard: string, verdict: string, well: number[], views: View[] }} Shard
 * @typedef {{ instances: Instance[], shards: Shard[] }} Fleet
 */

/** More cells than this would make each redraw drag. */
const MOST_CELLS = 8000;
/** With more instances than this, their names stand on end. */
const ROOMY = 10;

/** @type {Record<string, { tone: string, words: string }>} */
const VERDICTS = {
  down: { tone: "unhealthy", words: "down" },
  unconfirmed: { tone: "unhealthy", words: "down or unreachable" },
  unreachable: { tone: "degraded", words: "unreachable from some" },
  degraded: { tone: "degraded", words: "degraded" },
  unknown: { tone: "unknown", words: "unknown" },
  healthy: { tone: "healthy", words: "healthy" },
};

const filter = /** @type {HTMLInputElement} */ (byId("filter"));
/** @type {WeakMap<Element, string>} */
const details = new WeakMap();
/** @type {Fleet} */
let fleet = { instances: [], shards: [] };

/**
 * @param {number} count
 * @param {string} noun
 */
function counted(count, noun) {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

/**
 * @param {string} verdict
 * @param {string} text
 */
function verdictBadge(verdict, text) {
  const { tone } = VERDICTS[verdict];
  return verdict === "unreachable" ? el("span", `badge ${tone}`, `⊘ ${text}`) : badge(tone, text);
}

/** @param {View} view */
function explain(view) {
  const outage = typeof view.outage_ms === "number" ? `for ${duration(view.outage_ms)}` : "";
  const reason = view.reason?.replaceAll("_", " ");
  return [`${reason ?? view.status} ${outage}`.trim(), view.detail].filter(Boolean).join(": ");
}

/** @param {Instance} instance */
function heading({ name, online, silent_ms }) {
  const silence = silent_ms < 1000 ? "just now" : `${duration(silent_ms)} ago`;
  const note = online ? silence : `offline ${duration(silent_ms)}`;
  const content = [el("span", "", name), el("small", "", note)];
  const th = el("th", online ? "instance" : "instance offline", content);
  th.scope = "col";
  return th;
}

/**
 * @param {Shard} shard
 * @param {Instance} instance
 * @param {View | undefined} view
 */
function cell(shard, instance, view) {
  if (!view) return el("td", "cell");
  const apart = view.status === "unhealthy" && shard.verdict === "unreachable";
  const errors = view.errors ? counted(view.errors, "error") : "";
  const td = instance.online
    ? el("td", `cell ${view.status}${apart ? " apart" : ""}`, apart ? "⊘" : glyph(view.status))
    : el("td", "cell offline", "–");
  if (errors && instance.online) td.append(el("small", "", errors));
  const seen = `${shard.shard}, as ${instance.name} ${instance.online ? "sees" : "last saw"} it`;
  details.set(td, `${seen}: ${explain(view)}${errors && ` (${errors} in its last report)`}`);
  return td;
}

/** @param {Shard} shard */
function verdictCell(shard) {
  const online = shard.views.filter((view) => fleet.instances[view.instance].online);
  const failing = online.filter((view) => view.status === "unhealthy");
  const worst = failing[0] ?? online.find((view) => view.status === "degraded");
  const who = failing.length === 1
    ? fleet.instances[failing[0].instance].name
    : counted(failing.length, "instance");
  /** @type {Record<string, string>} */
  const evidence = {
    down: `${who} agree`,
    unconfirmed: `only ${who} can tell`,
    unreachable: `${who} cannot reach it`,
  };
  const words = shard.verdict === "unreachable" ? "up, but cut off" : VERDICTS[shard.verdict].words;
  return el("td", "verdict", [
    verdictBadge(shard.verdict, words),
    shard.verdict in evidence ? el("span", "", ` ${evidence[shard.verdict]}`) : null,
    worst ? el("small", "", explain(worst)) : null,
  ]);
}

/** @param {Shard} shard */
function row(shard) {
  const views = new Map(shard.views.map((view) => [view.instance, view]));
  for (const instance of shard.well) views.set(instance, { instance, status: "healthy", errors: 0 });
  const name = el("th", "", [el("span", "", shard.shard), el("small", "", shard.cluster)]);
  name.scope = "row";
  const cells = fleet.instances.map((instance, at) => cell(shard, instance, views.get(at)));
  const tr = el("tr", VERDICTS[shard.verdict].tone, [name, verdictCell(shard), ...cells]);
  tr.dataset.verdict = shard.verdict;
  return tr;
}

function draw() {
  const { instances, shards } = fleet;
  const online = instances.filter((instance) => instance.online).length;
  byId("count").textContent = `${online} of ${counted(instances.length, "instance")} online`;
  byId("summary").replaceChildren(...Object.entries(VERDICTS).flatMap(([verdict, { words }]) => {
    const count = shards.filter((shard) => shard.verdict === verdict).length;
    return count ? [verdictBadge(verdict, `${count} ${words}`)] : [];
  }));
  byId("empty").hidden = instances.length > 0;
  byId("frame").hidden = byId("legend").hidden = instances.length === 0;
  byId("grid").classList.toggle("crowded", instances.length > ROOMY);
  const headings = [el("th", "", "Shard"), el("th", "", "Verdict"), ...instances.map(heading)];
  byId("instances").replaceChildren(el("tr", "", headings));

  const wanted = filter.value.trim().toLowerCase();
  const found = shards.filter((s) => `${s.cluster} ${s.shard}`.toLowerCase().includes(wanted));
  const shown = found.slice(0, Math.max(20, Math.floor(MOST_CELLS / (instances.length + 2))));
  byId("shards").replaceChildren(...shown.map(row));
  byId("more").hidden = shown.length === found.length;
  byId("more").textContent = `The worst ${shown.length} of ${found.length} shards. Search for any other.`;
}

filter.addEventListener("input", draw);
byId("shards").addEventListener("pointerover", ({ target }) => {
  const td = target instanceof Element ? target.closest("td") : null;
  byId("detail").textContent = (td && details.get(td)) ?? "";
});
poll("state", (/** @type {Fleet} */ state) => {
  fleet = state;
  draw();
});

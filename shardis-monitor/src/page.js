// @ts-check
// Helpers for every page. Text reaches the document only through `textContent`.
/* exported WORST_FIRST, count, joined, el, byId, patch, glyph, badge, duration, poll */
"use strict";

const WORST_FIRST = ["unhealthy", "degraded", "unknown", "healthy"];

/** @param {number} n */
const count = (n) => n.toLocaleString("en");
/** @param {(string | false | null)[]} parts */
const joined = (parts) => parts.filter(Boolean).join(" · ");

/**
 * A new element.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} [className]
 * @param {string | (Node | null)[]} [content] Its text, or its children, of which nulls are left out.
 * @returns {HTMLElementTagNameMap[Tag]}
 */
function el(tag, className = "", content = []) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  if (typeof content === "string") element.textContent = content;
  else element.append(...content.filter((child) => child !== null));
  return element;
}

/**
 * An element that the page's body is known to hold.
 * @param {string} id
 */
function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/**
 * Makes `parent` hold `children`, but keeps what has not changed, and with it the reader's focus,
 * selection and scroll position.
 * @param {Element} parent
 * @param {Element[]} children
 */
function patch(parent, children) {
  const old = [...parent.children];
  children.forEach((child, i) => {
    const was = old[i];
    if (!was) parent.append(child);
    else if (was.isEqualNode(child)) return;
    else if (was.firstElementChild && was.cloneNode().isEqualNode(child.cloneNode())) {
      if (child.firstElementChild) patch(was, [...child.children]);
      else was.replaceWith(child);
    } else was.replaceWith(child);
  });
  old.slice(children.length).forEach((extra) => extra.remove());
}

/**
 * A sign that tells a status without colour.
 * @param {string} status
 */
function glyph(status) {
  /** @type {Record<string, string>} */
  const signs = { healthy: "✓", degraded: "▲", unhealthy: "✕" };
  return signs[status] ?? "?";
}

/**
 * A status as a sign and a word, in its colour.
 * @param {string} status
 * @param {string} [text]
 */
function badge(status, text = status) {
  return el("span", `badge ${status}`, `${glyph(status)} ${text}`);
}

/**
 * A length of time, as precise as a person wants it.
 * @param {number} ms
 */
function duration(ms) {
  if (ms < 9.95) return `${Math.max(ms, 0).toFixed(1)} ms`;
  if (ms < 999.5) return `${Math.round(ms)} ms`;
  if (ms < 9950) return `${(ms / 1000).toFixed(1)} s`;
  const seconds = Math.round(ms / 1000);
  const minutes = Math.floor(seconds / 60);
  const hours = Math.floor(minutes / 60);
  if (minutes < 1) return `${seconds} s`;
  if (hours < 1) return `${minutes} min ${seconds % 60} s`;
  if (hours < 24) return `${hours} h ${minutes % 60} min`;
  return `${Math.floor(hours / 24)} d ${hours % 24} h`;
}

/**
 * Fetches JSON about once a second, for ever, and hands it to `show`. While that fails, the body
 * has the class `lost` and a banner, `#lost`, says how old the picture is.
 * @template Data
 * @param {string} path Below the page's own address, whatever its prefix.
 * @param {(data: Data) => void} show
 */
async function poll(path, show) {
  const url = `${location.origin}${location.pathname.replace(/\/*$/, "/")}${path}`;
  const banner = document.getElementById("lost") ?? el("p");
  banner.id = "lost";
  banner.hidden = true;
  banner.setAttribute("role", "alert");
  document.body.prepend(banner);
  let heard = "Nothing has been received yet.";
  for (;;) {
    try {
      const response = await fetch(url, { cache: "no-store", signal: AbortSignal.timeout(5000) });
      if (!response.ok) throw new Error(`HTTP ${response.status}`);
      show(await response.json());
      heard = `This is how things stood at ${new Date().toLocaleTimeString()}.`;
      banner.hidden = true;
    } catch (error) {
      const why = error instanceof Error ? error.message : String(error);
      const text = `Lost contact (${why}). ${heard} Still trying.`;
      // A screen reader would read the alert out again at each change.
      if (banner.textContent !== text) banner.textContent = text;
      banner.hidden = false;
      document.title = "Lost contact · shardis";
    }
    document.body.classList.toggle("lost", !banner.hidden);
    if (banner.hidden && document.title.startsWith("Lost contact")) document.title = "shardis";
    await new Promise((resolve) => setTimeout(resolve, 1000));
  }
}

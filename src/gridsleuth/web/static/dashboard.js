"use strict";

const POLL_MS = 500;
const SILENT_MS = 4000;
const title = document.title;
const shown = {};
let answeredAt = Date.now();
let stale = "Connecting.";

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(SILENT_MS) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}

// On a clock of its own, so that a server that hangs cannot leave the page looking live.
function showFreshness() {
  const silentMs = Date.now() - answeredAt;
  const why = silentMs > SILENT_MS ? `No answer from the monitor for ${Math.round(silentMs / 1000)} s.` : stale;
  const text = why ? `▲ STALE. ${why} The grid may have changed since.` : "● Live";
  const banner = document.getElementById("banner");
  if (banner.textContent !== text) banner.textContent = text;
  document.body.classList.toggle("stale", Boolean(why));
  document.title = why ? "STALE · Gridsleuth" : title;
}

async function refresh() {
  const view = await get("/view");
  for (const [id, html] of Object.entries(view.parts)) {
    // The server has escaped all text. An unchanged part keeps its focus and selection.
    if (shown[id] !== html) document.getElementById(id).innerHTML = shown[id] = html;
  }
  if (shown.picture !== view.picture) {
    const picture = await get("/view/picture");
    const element = document.getElementById("diagram");
    element.style.height = `${picture.figure.layout.height}px`;
    await drawFigure(element, picture.figure);
    document.getElementById("caption").textContent = picture.caption;
    shown.picture = view.picture;
  }
  [answeredAt, stale] = [Date.now(), view.stale];
  showFreshness();
}

async function poll() {
  await refresh().catch(console.warn);
  setTimeout(poll, POLL_MS);
}

setInterval(showFreshness, POLL_MS);
poll();

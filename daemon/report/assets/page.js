// Draws a page's charts. On a live page it also fetches the page again, and updates what has changed.

// On a touch screen a drag must scroll the page, not zoom a chart.
const dragmode = matchMedia("(pointer: coarse)").matches ? false : "zoom";

// A chart that is drawn again keeps its zoom, through `uirevision`, and the traces that were hidden.
function draw(chart) {
  const plot = chart.querySelector(".plot");
  const { data, layout } = JSON.parse(chart.firstElementChild.textContent);
  const hidden = (plot.hiddenTraces ??= new Set());
  chart.querySelectorAll(".legend button").forEach((button, index) => {
    const trace = data[index];
    trace.x ??= data[0].x;
    trace.visible = !hidden.has(trace.name);
    button.setAttribute("aria-pressed", trace.visible);
    button.onclick = () => {
      if (!hidden.delete(trace.name)) hidden.add(trace.name);
      draw(chart);
    };
  });
  Plotly.react(plot, data, { ...layout, dragmode, uirevision: 1 }, { responsive: true, displayModeBar: false });
}

const keyOf = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

// Makes a node like `fresh`, and keeps each descendant that is in both. So scrolling and typed text stay.
function update(node, fresh) {
  if (node.nodeType !== Node.ELEMENT_NODE) {
    if (node.nodeValue !== fresh.nodeValue) node.nodeValue = fresh.nodeValue;
    return;
  }
  if (node.matches(".plot")) return;
  for (const name of node.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  }
  const unused = [...node.childNodes];
  const wanted = [...fresh.childNodes].map((child) => {
    const index = unused.findIndex((old) => keyOf(old) === keyOf(child));
    if (index < 0) return child;
    const [old] = unused.splice(index, 1);
    update(old, child);
    return old;
  });
  for (const old of unused) {
    old.querySelectorAll?.(".js-plotly-plot").forEach((plot) => Plotly.purge(plot));
    old.remove();
  }
  wanted.forEach((child, index) => {
    if (node.childNodes[index] !== child) node.insertBefore(child, node.childNodes[index] ?? null);
  });
}

const drawAll = () => document.querySelectorAll(".chart").forEach(draw);

async function refresh() {
  const offline = document.getElementById("offline");
  try {
    const answer = await fetch(location.href, { signal: AbortSignal.timeout(25_000) });
    if (answer.status === 401) return location.reload();
    if (!answer.ok) throw new Error(answer.statusText);
    const fresh = new DOMParser().parseFromString(await answer.text(), "text/html");
    if (fresh.querySelector(".chart") && !window.Plotly) return location.reload();
    for (const part of ["header", "main"]) update(document.querySelector(part), fresh.querySelector(part));
    offline.hidden = true;
  } catch {
    offline.hidden = false;
  }
  drawAll();
}

drawAll();
if (document.body.dataset.refreshS) setInterval(refresh, 1000 * document.body.dataset.refreshS);

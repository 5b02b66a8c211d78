// Draws charts. The page's three scripts are joined into one. Text from a run only ever goes through textContent.
const payload = JSON.parse(document.getElementById("payload").textContent);
const byId = (id) => document.getElementById(id);
const state = { view: null, shown: new Set(), toggled: false, calibrator: null, model: null, series: null, stream: null };
const drawn = new Map(); // each plot's element, and the promise of its Vega view
let queue = Promise.resolve(); // charts are drawn one at a time, so that the page answers meanwhile

const chosenCase = () => document.querySelector("#chooser :checked")?.value ?? "0";
const hidden = () => payload.legend.map(({ name }) => name).filter((name) => !state.shown.has(name));

function erase(plot) {
  drawn.get(plot)?.then((view) => view?.finalize());
  drawn.delete(plot);
}

function draw(figure, chart) {
  const plot = figure.querySelector(".plot");
  const withEnds = (key, value) => (key === "domain" && value.length === 0 ? chart.ends : value);
  const spec = JSON.parse(JSON.stringify(payload.specs[chart.spec]), withEnds);
  figure.querySelector("h3").textContent = chart.title;
  figure.querySelector("figcaption").textContent = chart.caption;
  const zooms = JSON.stringify(spec).includes('"bind":"scales"');
  figure.querySelector(".zoom").hidden = !zooms;
  Object.assign(spec, {
    datasets: chart.tables,
    width: plot.clientWidth,
    autosize: { type: "fit-x", contains: "padding", resize: true },
  });
  // A canvas keeps up with zooming through thousands of points.
  const renderer = zooms ? "canvas" : "svg";
  plot.setAttribute("aria-label", chart.title);
  figure.querySelector(".reset").onclick = () => draw(figure, chart);
  plot.style.minHeight = `${plot.offsetHeight || spec.height}px`;
  erase(plot);
  const turn = queue.then(async () => {
    // The first charts take no pauses, so that a page that has loaded is whole, for printing.
    if (document.readyState === "complete") await new Promise((resume) => setTimeout(resume));
    if (drawn.get(plot) !== turn) return null;
    spec.params.find(({ name }) => name === "hidden").value = hidden();
    const { view } = await vegaEmbed(plot, spec, { actions: false, renderer });
    return view.resize().runAsync();
  });
  drawn.set(plot, turn);
  queue = turn.catch((error) => console.error(error));
}

function zoom(plot, direction) {
  const surface = plot.querySelector("canvas");
  const { left, top, width, height } = surface.getBoundingClientRect();
  const at = { clientX: left + width / 2, clientY: top + height / 2, bubbles: true, ctrlKey: true };
  // Vega sends an event to whatever the pointer last moved over.
  surface.dispatchEvent(new PointerEvent("pointermove", at));
  surface.dispatchEvent(new WheelEvent("wheel", { ...at, deltaY: 700 * direction }));
}

function newFigure() {
  const figure = byId("figure").content.firstElementChild.cloneNode(true);
  const plot = figure.querySelector(".plot");
  // The wheel scrolls the page, and zooms only with a modifier key or a pinch.
  plot.addEventListener("wheel", (event) => event.ctrlKey || event.metaKey || event.stopPropagation(), true);
  for (const button of figure.querySelectorAll("[data-zoom]")) {
    button.onclick = () => zoom(plot, Number(button.dataset.zoom));
  }
  return figure;
}

function fill(container, charts) {
  container.hidden = !charts.length;
  container.querySelectorAll(".plot").forEach(erase);
  const figures = charts.map(newFigure);
  figures.forEach((figure, index) => figure.classList.toggle("wide", charts[index].wide));
  // The old height stays for a moment, so that the page does not jump.
  container.style.minHeight = `${container.offsetHeight}px`;
  container.replaceChildren(...figures);
  figures.forEach((figure, index) => draw(figure, charts[index]));
  Promise.all(drawn.values()).then(() => (container.style.minHeight = ""));
  return figures;
}

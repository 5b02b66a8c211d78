// Shows the chosen case and model.
function legendButton({ name, colour, dash }) {
  const button = document.createElement("button");
  button.innerHTML = '<svg width="20" height="4"><line x2="20" y1="2" y2="2" stroke-width="4"/></svg>';
  button.querySelector("line").setAttribute("stroke", colour);
  button.querySelector("line").setAttribute("stroke-dasharray", dash.join(" "));
  button.append(name);
  button.setAttribute("aria-pressed", state.shown.has(name));
  button.onclick = () => {
    if (!state.shown.delete(name)) state.shown.add(name);
    state.toggled = true;
    button.setAttribute("aria-pressed", state.shown.has(name));
    for (const view of drawn.values()) view.then((each) => each?.signal("hidden", hidden()).runAsync());
  };
  return button;
}

function showView() {
  const index = chosenCase();
  const views = payload.views[index];
  const place = Math.max(0, views.findIndex(({ model }) => model === state.model));
  for (const part of document.querySelectorAll("[data-case]")) {
    part.hidden = part.dataset.case !== index || Number(part.dataset.view ?? place) !== place;
  }
  const view = (state.view = views[place]);
  byId("charts").hidden = !view;
  if (view) {
    byId("model").replaceChildren(...views.map(({ model }) => new Option(model, model, false, model === view.model)));
    byId("model-choice").hidden = view.model === null;
    if (!state.toggled || !view.calibrators.some((name) => state.shown.has(name))) state.shown = new Set(view.shown);
    byId("legend").replaceChildren(...view.calibrators.map((name) => legendButton(payload.legend.find((each) => each.name === name))));
    showSeries();
  }
  for (const group of document.querySelectorAll("[data-charts]")) {
    fill(group, group.parentElement.closest("[hidden]") ? [] : payload.groups[group.dataset.charts]);
  }
}

let pageWidth = window.innerWidth;
let resizing;
window.addEventListener("resize", () => {
  clearTimeout(resizing);
  resizing = setTimeout(() => {
    if (window.innerWidth === pageWidth) return;
    pageWidth = window.innerWidth;
    showView();
  }, 150);
});
byId("chooser")?.addEventListener("change", showView);
byId("model").addEventListener("change", ({ target }) => {
  state.model = target.value;
  showView();
});
window.addEventListener("beforeprint", () => document.querySelectorAll("details").forEach((each) => (each.open = true)));
showView();

// Lists, finds and charts the series of the view that is shown.
const FIRST_ROWS = 8;
const list = { rows: FIRST_ROWS, column: null, descending: false, matches: [] };
const collator = new Intl.Collator("en", { numeric: true });
const folded = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
const counted = (value) => value.toLocaleString("en");
const WRITE = {
  count: counted,
  share: (value) => `${(100 * value).toFixed(1)}%`,
  number: (value) => value.toLocaleString("en", { maximumSignificantDigits: 4 }),
};

function element(tag, content, properties = {}) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(content);
  return made;
}

const pickedPlace = () => Math.max(0, state.view.series.names.indexOf(state.series));

function pick(place) {
  state.series = state.view.series.names[place];
  showSeries();
}

function heading(title, column) {
  const onclick = () => {
    Object.assign(list, { column, descending: list.column === column && !list.descending });
    showList();
    byId("list").querySelector("[aria-sort] button").focus();
  };
  const cell = element("th", element("button", title, { type: "button", onclick }), { scope: "col" });
  if (list.column === column) cell.ariaSort = list.descending ? "descending" : "ascending";
  return cell;
}

function listRow(place) {
  const { names, columns, short } = state.view.series;
  const row = element("tr", element("th", element("button", names[place], { type: "button" }), { scope: "row" }));
  for (const { values, kind, field } of columns) {
    const text = values[place] === null ? "–" : WRITE[kind](values[place]);
    const isShort = field === "coverage0" && short.includes(place);
    row.append(element("td", isShort ? element("span", `${text}*`, { className: "flag short" }) : text));
  }
  row.ariaCurrent = String(place === pickedPlace());
  row.onclick = () => pick(place);
  return row;
}

function showList() {
  const { names, columns, short, total } = state.view.series;
  const typed = folded(byId("search").value.trim());
  const matches = (list.matches = [...names.keys()].filter((place) => !typed || folded(names[place]).includes(typed)));
  const sign = list.descending ? -1 : 1;
  const values = columns[list.column]?.values;
  if (values) matches.sort((a, b) => (values[a] === null) - (values[b] === null) || sign * (values[a] - values[b]));
  else if (list.column === "name") matches.sort((a, b) => sign * collator.compare(names[a], names[b]));
  else if (typed) matches.sort((a, b) => names[a].length - names[b].length);
  const titles = columns.map(({ title }, column) => heading(title, column));
  byId("list").tHead.rows[0].replaceChildren(heading("series", "name"), ...titles);
  byId("list").tBodies[0].replaceChildren(...matches.slice(0, list.rows).map(listRow));
  byId("longer").hidden = matches.length <= list.rows;
  const notes = [typed ? `${counted(matches.length)} of ${counted(total)} match.` : `${counted(total)} series.`];
  if (names.length < total) notes.push(`To stay small, the page lists only ${counted(names.length)} for this case.`);
  notes.push("Click one to chart it, or a heading to sort.");
  if (short.length) notes.push("* Too low to be chance.");
  byId("found").textContent = notes.join(" ");
}

async function unpacked(packed) {
  const bytes = Uint8Array.from(atob(packed.csv), (letter) => letter.charCodeAt(0));
  const text = new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).text();
  return (await text).split("\n");
}

// A packed stream's charts: the view's patterns, filled with its own rows.
async function packedCharts(packed, index) {
  const [header, ...all] = await (packed.lines ??= unpacked(packed));
  const start = packed.rows.slice(0, index).reduce((sum, rows) => sum + rows, 0);
  const rows = all.slice(start, start + packed.rows[index]).map((line) => line.split(","));
  const at = Object.fromEntries(header.split(",").map((name, place) => [name, place]));
  const times = rows.map((row) => Number(row[at.t])).sort((a, b) => a - b);
  const ends = [times[0], times.at(-1)];
  const lines = (field) => {
    const known = rows.filter((row) => row[at[field]] !== "").map((row) => [row[at.t], row[at[field]], row[at.c]]);
    return packed[field] && known.length > 1 && { ...packed[field], ends, tables: { lines: ["t,value,c", ...known].join("\n") } };
  };
  const sets = packed.sets.flatMap(([name, chart]) => {
    const own = rows.filter((row) => payload.legend[row[at.c]].name === name);
    return own.length ? [[name, { ...chart, ends, tables: { sets: [header, ...own].join("\n") } }]] : [];
  });
  return { local: lines("local"), level: lines("level"), sets };
}

function streamsOf(place) {
  const { fitted, packed } = state.view;
  const streams = fitted.filter(({ series }) => series === place).map((each) => ({ name: each.name, charts: () => each }));
  packed?.series.forEach((series, index) => {
    if (series === place) streams.push({ name: packed.name[index], charts: () => packedCharts(packed, index) });
  });
  return streams;
}

const quoted = (word) => (/^[\w.,:/@+-]+$/.test(word) ? word : `'${word.replaceAll("'", `'"'"'`)}'`);

async function showSeries() {
  const { series, calibrators, fitted } = state.view;
  const place = pickedPlace();
  const name = series.names[place] ?? "NAME";
  state.series ??= name;
  const streams = streamsOf(place);
  const stream = (state.showing = streams.find((each) => each.name === state.stream) ?? streams[0]);
  byId("series").querySelector("h2").textContent = series.total > 1 ? "Series by series" : "Over time";
  byId("finder").hidden = byId("series-name").hidden = series.total < 2;
  byId("series-name").textContent = name;
  showList();
  streams.sort((a, b) => collator.compare(a.name, b.name));
  byId("stream").replaceChildren(...streams.map((each) => new Option(each.name, each.name, false, each === stream)));
  byId("stream").hidden = !stream || !series.several;
  byId("command").hidden = Boolean(stream);
  byId("command").textContent = `driftline report RUN --series=${quoted(name)} --html series.html`;
  if (!stream) {
    byId("stream-note").textContent = "To stay small, this page does not hold its points. To chart it, run:";
    return fill(byId("over-time"), []);
  }
  const made = stream.charts();
  const { local, level, sets } = made instanceof Promise ? await made : made;
  if (state.showing !== stream) return;
  const reason = series.total > 1 && fitted.find((each) => each.series === place && each.name === stream.name)?.reason;
  const notes = [reason && `This one is ${reason}.`, !local && "It is too short for local coverage."];
  byId("stream-note").textContent = [...notes, "Ctrl and scroll to zoom, and drag to pan."].filter(Boolean).join(" ");

  const intervals = new Map(sets);
  const chosen = [state.calibrator, ...calibrators].find((each) => intervals.has(each));
  const charts = [local, intervals.get(chosen), level].filter(Boolean);
  const figure = fill(byId("over-time"), charts)[charts.indexOf(intervals.get(chosen))];
  const select = element("select", "", { ariaLabel: "Calibrator" });
  select.append(...[...intervals.keys()].map((each) => new Option(each, each, false, each === chosen)));
  select.onchange = () => draw(figure, intervals.get((state.calibrator = select.value)));
  figure?.querySelector("h3").after(select);
}

byId("search").addEventListener("input", () => {
  list.rows = FIRST_ROWS;
  showList();
  if (list.matches.length === 1) pick(list.matches[0]);
});
byId("search").addEventListener("keydown", ({ key, target }) => {
  const exact = state.view.series.names.indexOf(target.value.trim());
  if (key === "Enter" && list.matches.length) pick(exact < 0 ? list.matches[0] : exact);
});
byId("longer").addEventListener("click", () => {
  list.rows *= 5;
  showList();
});
byId("stream").addEventListener("change", ({ target }) => {
  state.stream = target.value;
  showSeries();
});

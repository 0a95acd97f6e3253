// The picture of a fit's rows: its views, its colours, the search and the worst-fitted rows.
"use strict";

const HINT = "Point at a dot to see its row. A box drawn with the mouse zooms in.";
const MOST_LISTED = 20;
const MOST_NAMED_CORNERS = 20;
const MOST_LABELS_IN_A_TOOLTIP = 8;

/** A row's name, its mix, its error and its labels, with the label that colours it first. */
function describeRow(data, row, colorName) {
  const parts = data.mixes[row].map(([a, share]) => `${data.archetypes[a] ?? "others"} ${share}%`);
  const labels = data.labels
    .filter((label) => label.codes[row] >= 0)
    .sort((a, b) => (b.name === colorName) - (a.name === colorName))
    .slice(0, MOST_LABELS_IN_A_TOOLTIP)
    .map((label) => `${label.name}: ${label.texts[label.codes[row]]}`);
  return [data.names[row], parts.join(", "), `${data.errorName}: ${data.errors[row]}`, ...labels];
}

/** Make the function that finds the rows whose name or label holds a text, the closest first. */
function rowFinder(data) {
  const fold = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
  const names = data.names.map(fold);
  const labels = data.labels.map(({ texts, codes }) => ({ texts: texts.map(fold), codes }));
  const inOrder = new Intl.Collator("en", { numeric: true }).compare;

  return (typed) => {
    const query = fold(typed).trim().replace(/\s+/g, " ");
    const escaped = query.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
    const asWords = new RegExp(`(^|[^\\p{L}\\p{N}])${escaped}($|[^\\p{L}\\p{N}])`, "u");
    const closeness = (text = "") => text.includes(query) + asWords.test(text) + (text === query);
    // A label that is a number must match whole, or any digits would find most rows.
    const ofLabel = (text) => (isNaN(text) || text === query ? closeness(text) : 0);
    const ofLabels = (row) => labels.map(({ texts, codes }) => ofLabel(texts[codes[row]]));
    const scores = names.map((name, row) => Math.max(closeness(name), ...ofLabels(row)));
    return [...names.keys()]
      .filter((row) => scores[row] > 0)
      .sort((a, b) => scores[b] - scores[a] || inOrder(names[a], names[b]));
  };
}

function legendOf({ palette, legend, ends, codes }) {
  const sign = (className, background) => {
    const made = element("span", { className });
    made.style.background = background;
    return made;
  };
  const entry = (text, color) => element("span", {}, sign("swatch", color), text);
  if (!ends) return legend.map((text, i) => entry(text, palette[i]));
  const ramp = sign("ramp", `linear-gradient(to right, ${palette.slice(0, -1)})`);
  const missing = codes.includes(-1) ? [entry("missing", palette.at(-1))] : [];
  return [ends[0], ramp, ends[1], ...missing];
}

/** Write each name above or below its corner, away from the middle, and never off the sides. */
function nameCorners(plot, [x, y], names, dotsX) {
  const [left, right] = [Math.min(...x, ...dotsX), Math.max(...x, ...dotsX)];
  const middle = (Math.min(...y) + Math.max(...y)) / 2;
  names.forEach((name, a) => {
    const across = (x[a] - left) / (right - left);
    const inward = across < 0.2 ? "left" : across > 0.8 ? "right" : "center";
    const isAbove = y[a] >= middle;
    plot.text({
      x: [x[a]],
      y: [y[a]],
      text: [name.length > 18 ? `${name.slice(0, 11)}…${name.slice(-6)}` : name],
      y_offset: isAbove ? -8 : 8,
      text_baseline: isAbove ? "bottom" : "top",
      text_align: name.length > 4 ? inward : "center",
      text_color: INK,
      text_font_size: "13px",
      text_font_style: "bold",
      background_fill_color: "white",
      background_fill_alpha: 0.75,
    });
  });
}

function plotOf(view, data, dots, rings) {
  const plot = newPlot(view.axes, {
    x_range: new Bokeh.DataRange1d({ range_padding: 0.12 }),
    y_range: new Bokeh.DataRange1d({ range_padding: 0.22 }),
    match_aspect: view.aspect !== null,
    aspect_scale: 1 / (view.aspect ?? 1),
  });
  const at = ([x, y]) => ({ x, y });
  const fields = at([{ field: "x" }, { field: "y" }]);
  plot.scatter({
    ...fields,
    source: dots,
    name: "rows",
    size: { field: "size" },
    fill_color: { field: "color" },
    fill_alpha: { field: "alpha" },
    line_color: null,
  });
  plot.scatter({ ...at(view.crosses), marker: "cross", size: 6, line_color: INK, line_alpha: 0.4 });
  plot.patch({ ...at(view.outline), fill_color: null, line_color: INK });
  const size = data.archetypes.length > MOST_NAMED_CORNERS ? 10 : 15;
  plot.scatter({ ...at(view.corners), marker: "diamond", size, fill_color: INK, line_color: "white" });
  if (data.archetypes.length <= MOST_NAMED_CORNERS) {
    nameCorners(plot, view.corners, data.archetypes, view.dots[0]);
  }
  const ring = { fill_color: null, line_color: { field: "color" }, size: { field: "size" } };
  plot.scatter({ ...fields, source: rings, name: "found", line_width: 2, ...ring });
  return plot;
}

replaceStills("rows", async (figure, data) => {
  const box = element("div", { className: "plot" });
  const legend = element("div", { className: "legend" });
  const found = element("div", { className: "found", ariaLive: "polite" });
  const card = element("div", { className: "chosen" });
  const caption = element("figcaption");
  const search = element("input", { type: "search", placeholder: "Find a row by name or label" });
  search.ariaLabel = search.placeholder;
  const worst = element("button", {}, "Worst-fitted rows");
  const findRows = rowFinder(data);
  let [view, coloring, marked] = [data.views[0], data.colorings[0], []];
  let dots, rings, removePlot, chosen;

  const rowPoints = () => ({
    x: view.dots[0],
    y: view.dots[1],
    describe: (row) => describeRow(data, row, coloring.name),
  });
  const cornerPoints = () => ({
    x: view.corners[0],
    y: view.corners[1],
    describe: (a) => [data.archetypes[a], "an archetype"],
  });

  function paint() {
    const color = coloring.codes.map((code) => coloring.palette.at(code));
    // Found rows that are too many to ring stand out because the others fade.
    const kept = new Set(marked.length > MOST_LISTED ? marked : data.names.keys());
    const usual = kept.size > 3000 ? 0.55 : 0.85;
    const alpha = data.names.map((_, row) => (kept.has(row) ? usual : 0.08));
    dots.data = { x: view.dots[0], y: view.dots[1], size: data.sizes, color, alpha };
    legend.replaceChildren(...legendOf(coloring));
  }

  function ring() {
    const rows = chosen === undefined ? [] : [...marked.slice(0, MOST_LISTED), chosen];
    const [x, y] = view.dots.map((own) => rows.map((row) => own[row]));
    const size = rows.map((row) => (row === chosen ? 22 : 11));
    rings.data = { x, y, size, color: rows.map((row) => (row === chosen ? INK : "#b00020")) };
  }

  function choose(row) {
    chosen = row;
    card.replaceChildren(...asLines(row === undefined ? [] : rowPoints().describe(row)));
    ring();
  }

  async function draw() {
    removePlot?.();
    [dots, rings] = [new Bokeh.ColumnDataSource(), new Bokeh.ColumnDataSource()];
    paint();
    ring();
    caption.textContent = `${view.caption} ${data.coverage} ${HINT}`;
    const plot = plotOf(view, data, dots, rings);
    removePlot = await showPlot(box, plot, () => [rowPoints(), cornerPoints()]);
  }

  /** List and ring the first of these rows, and describe the very first. */
  function mark(rows, heading) {
    marked = rows;
    paint();
    const buttons = rows
      .slice(0, MOST_LISTED)
      .map((row) => element("button", { onclick: () => choose(row) }, data.names[row]));
    found.replaceChildren(...(heading ? [element("span", {}, heading), ...buttons] : []));
    choose(rows[0]);
  }

  search.addEventListener("input", () => {
    if (!search.value.trim()) return mark([], "");
    const rows = findRows(search.value);
    const [count, total] = [rows.length, data.names.length].map((n) => n.toLocaleString("en"));
    const cut = rows.length > MOST_LISTED ? `; the first ${MOST_LISTED}` : "";
    mark(rows, `Found ${count} of the ${total} rows in the picture${cut}${rows.length ? ":" : "."}`);
  });
  worst.addEventListener("click", () => {
    search.value = "";
    mark([...Array(data.nWorst).keys()], "Of all rows, the worst first:");
  });

  const namesOf = (options) => options.map((option) => option.name);
  const viewMenu = menu("Show", namesOf(data.views), (i) => {
    view = data.views[i];
    draw();
  });
  viewMenu.hidden = data.views.length === 1;
  const colorMenu = menu("Colour by", namesOf(data.colorings), (i) => {
    coloring = data.colorings[i];
    paint();
  });
  const controls = (...parts) => element("div", { className: "controls" }, ...parts);
  figure.append(controls(viewMenu, colorMenu), box, legend);
  figure.append(controls(search, worst), found, card, caption);
  await draw();
});

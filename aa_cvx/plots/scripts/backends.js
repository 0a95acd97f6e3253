// The plots of a comparison. Each legend switches a backend on and off in all of them.
"use strict";

// For each of Matplotlib's markers: Bokeh's, and the sign in the legend.
const MARKERS = {
  o: ["circle", "●"],
  s: ["square", "■"],
  "^": ["triangle", "▲"],
  D: ["diamond", "◆"],
  v: ["inverted_triangle", "▼"],
  P: ["plus", "✚"],
  X: ["star", "★"],
};
const WHOLE = { maximumFractionDigits: 0 };
const switches = []; // Of all the plots: {backend, checkbox, renderers}.

function switchBackend(backend, isOn) {
  for (const own of switches.filter((other) => other.backend === backend)) {
    own.checkbox.checked = isOn;
    own.renderers.forEach((renderer) => (renderer.visible = isOn));
  }
}

function drawLine(plot, line, { name, color, marker }) {
  const { x, y, alpha } = line;
  const stroke = { name, line_color: color, line_alpha: alpha, line_width: 2 };
  if (line.steps) return [plot.step({ x, y, mode: "after", ...stroke })];
  const fill = line.hollow ? { fill_color: "white" } : { fill_color: color, fill_alpha: alpha };
  const dots = () => plot.scatter({ x, y, marker: MARKERS[marker][0], size: 8, ...stroke, ...fill });
  if (line.hollow) return [dots()];
  return [plot.line({ x, y, line_dash: line.warm ? "dashed" : "solid", ...stroke }), dots()];
}

function figureText(value) {
  if (value <= 0.001) return Number(value.toPrecision(2)).toExponential();
  return value.toLocaleString("en", value < 100 ? { maximumSignificantDigits: 3 } : WHOLE);
}

function labelTicks(axis, ticks, text) {
  axis.ticker = new Bokeh.FixedTicker({ ticks });
  axis.major_label_overrides = new Map(ticks.map((tick) => [tick, text(tick)]));
}

replaceStills("backends", async (figure, { caption, backends, x, y, lines, levels }) => {
  const plot = newPlot([x.title, y.title], {
    x_axis_type: x.scale,
    y_axis_type: y.scale,
    x_range: x.range,
    y_range: y.range,
  });
  const areShares = y.scale === "linear";
  const yText = (value) => (areShares ? `${Math.round(100 * value)}%` : figureText(value));
  labelTicks(plot.xaxis, x.ticks, figureText);
  labelTicks(plot.yaxis, y.ticks, yText);
  for (const level of levels) {
    plot.line({ x: x.range, y: [level, level], line_color: MUTED, line_dash: "dotted" });
  }

  const checkboxes = [];
  const entries = backends.map((looks, backend) => {
    const own = lines.filter((line) => line.backend === backend && line.x.length);
    const checkbox = element("input", { type: "checkbox", checked: true });
    checkbox.addEventListener("change", () => switchBackend(backend, checkbox.checked));
    checkboxes.push(checkbox);
    switches.push({ backend, checkbox, renderers: own.flatMap((l) => drawLine(plot, l, looks)) });
    const sign = element("span", { ariaHidden: "true" }, `${MARKERS[looks.marker][1]} `);
    sign.style.color = looks.color;
    return element("label", {}, checkbox, sign, looks.name, own.length ? "" : " (no answer)");
  });

  const pointSets = lines
    .filter((line) => !line.hollow)
    .map((line) => ({
      ...line,
      describe: (i) => [
        backends[line.backend].name + (line.warm ? ", from a warm start" : ""),
        `${x.title}: ${figureText(line.x[i])}`,
        `${y.title}: ${yText(line.y[i])}`,
      ],
    }));
  const box = element("div", { className: "plot" });
  const legend = element("div", { className: "legend" }, ...entries);
  figure.append(box, legend, element("figcaption", {}, caption));
  await showPlot(box, plot, () => pointSets.filter((line) => checkboxes[line.backend].checked));
});

// What the interactive pictures share. Users' text only ever enters the page as text nodes.
"use strict";

const INK = "#222222";
const MUTED = "#8a8a8a";
const REACH = 14; // How near the pointer must come to a point, in pixels.

/** Make an element with these properties. Children that are strings become text. */
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Make an element for each line of a description. */
function asLines(texts) {
  return texts.map((text) => element("div", {}, text));
}

/** Make a labelled menu that calls `choose` with the position of the chosen option. */
function menu(name, options, choose, first = 0) {
  const select = element("select", { name }, ...options.map((text) => element("option", {}, text)));
  select.selectedIndex = first;
  select.addEventListener("change", () => choose(select.selectedIndex));
  return element("label", {}, `${name} `, select);
}

/** Put `draw(data)` in place of each still picture of this script. If that fails, it stays. */
function replaceStills(script, draw) {
  for (const holder of document.querySelectorAll(`[data-script=${script}]`)) {
    const still = holder.querySelector("figure");
    const figure = holder.appendChild(element("figure"));
    still.hidden = true;
    draw(figure, JSON.parse(holder.querySelector("script").textContent)).then(
      () => holder.classList.add("ready"),
      (error) => {
        figure.remove();
        still.hidden = false;
        throw error;
      },
    );
  }
}

/** Make a Bokeh figure that fills its box. An axis without a title is left out. */
function newPlot(titles, options) {
  const plot = Bokeh.Plotting.figure({
    sizing_mode: "stretch_both",
    tools: "box_zoom",
    toolbar_location: null,
    outline_line_color: null,
    ...options,
  });
  // A mouse drags a box to zoom, but a finger must scroll the page.
  if (matchMedia("(pointer: coarse)").matches) plot.toolbar.active_drag = null;
  [plot.xgrid, plot.ygrid].forEach((grid) => (grid.visible = false));
  [plot.xaxis, plot.yaxis].forEach((axis, i) => {
    axis.visible = titles[i] !== "";
    // Bokeh would read a plain string with dollar signs as TeX.
    axis.axis_label = new (Bokeh.require("models/text").PlainText)({ text: titles[i] });
    axis.axis_label_text_font_style = "normal";
    axis.minor_tick_line_color = null;
  });
  return plot;
}

/**
 * Show a plot in `box`, with a tooltip for the point nearest the pointer. Return what removes it.
 *
 * `pointSets()` lists the points as {x, y, describe}, where `describe(i)` gives a tooltip's lines.
 * Of points that coincide, the first is described.
 */
async function showPlot(box, plot, pointSets) {
  const view = await Bokeh.Plotting.show(plot, box);
  const tooltip = box.appendChild(element("div", { className: "tooltip", hidden: true }));
  tooltip.setAttribute("role", "tooltip");
  const zoomOut = box.appendChild(element("button", { hidden: true }, "Zoom out"));
  plot.on_event("rangesupdate", () => (zoomOut.hidden = false));
  zoomOut.onclick = () => {
    view.reset();
    zoomOut.hidden = true;
  };
  const place = (points, i) => [
    view.frame.x_scale.compute(points.x[i]),
    view.frame.y_scale.compute(points.y[i]),
  ];

  function describe(points, i) {
    const [x, y] = place(points, i);
    tooltip.replaceChildren(...asLines(points.describe(i)));
    tooltip.hidden = false;
    const [width, height] = [tooltip.offsetWidth, tooltip.offsetHeight];
    const left = Math.max(0, Math.min(x - width / 2, box.clientWidth - width));
    const top = y > height + REACH ? y - height - REACH : y + REACH;
    Object.assign(tooltip.style, { left: `${left}px`, top: `${top}px` });
  }

  function follow(event) {
    const corner = box.getBoundingClientRect();
    const [px, py] = [event.clientX - corner.left, event.clientY - corner.top];
    let nearest = null;
    let least = REACH;
    for (const points of pointSets()) {
      for (let i = 0; i < points.x.length; i++) {
        const [x, y] = place(points, i);
        const distance = Math.hypot(x - px, y - py);
        if (distance < least && view.frame.bbox.contains(x, y)) {
          [nearest, least] = [[points, i], distance];
        }
      }
    }
    if (nearest) describe(...nearest);
    else hide();
  }

  const hide = () => (tooltip.hidden = true);
  box.onpointermove = box.onclick = follow;
  box.onpointerleave = (event) => event.pointerType === "mouse" && hide();
  return () => [view, tooltip, zoomOut].forEach((part) => part.remove());
}

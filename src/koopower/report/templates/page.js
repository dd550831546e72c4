"use strict";

const CONFIG = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d"]],
};

function withLabels(trace) {
  if (!trace.meta) return trace;
  const named = (value) => (Array.isArray(value) ? value.map(named) : trace.meta.labels[value]);
  return { ...trace, text: named(trace.z ?? trace.marker.color) };
}

function draw(plot) {
  const { data, layout } = JSON.parse(plot.nextElementSibling.textContent);
  // A finger must still scroll the page, so on a touch screen zooming starts from the buttons.
  layout.dragmode = matchMedia("(pointer: coarse)").matches ? false : "zoom";
  Plotly.newPlot(plot, data.map(withLabels), layout, CONFIG);
}

// A folded plot has no size, so each waits until it has one.
const waiting = new ResizeObserver((entries) => {
  for (const { target, contentRect } of entries) {
    if (!contentRect.width) continue;
    waiting.unobserve(target);
    draw(target);
  }
});
document.body.classList.add("interactive");
document.querySelectorAll(".plot").forEach((plot) => waiting.observe(plot));
addEventListener("beforeprint", () => document.querySelector("details").setAttribute("open", ""));

"use strict";

function drawFigure(element, figure) {
  // The buttons are listed, so that none that sends a figure elsewhere can appear.
  const modeBarButtons = [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d", "toImage"]];
  return Plotly.react(element, figure.data, figure.layout, { responsive: true, displaylogo: false, modeBarButtons });
}

(async () => {
  for (const data of document.querySelectorAll("script[data-figure]")) {
    await drawFigure(document.getElementById(data.dataset.figure), JSON.parse(data.textContent));
    await new Promise((resume) => setTimeout(resume)); // a long report can be read while it is drawn
  }
  document.body.dataset.drawn = "yes";
})();

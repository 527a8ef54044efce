// On a touch screen a drag must scroll the page, not zoom a chart.
const dragmode = matchMedia("(pointer: coarse)").matches ? false : "zoom";

for (const plot of document.querySelectorAll(".plot")) {
  const { data, layout } = JSON.parse(plot.firstElementChild.textContent);
  Plotly.newPlot(plot, data, { ...layout, dragmode }, { responsive: true, displayModeBar: false });
  plot.nextElementSibling.querySelectorAll("button").forEach((button, trace) => {
    button.onclick = () => {
      const visible = button.getAttribute("aria-pressed") === "false";
      button.setAttribute("aria-pressed", visible);
      Plotly.restyle(plot, { visible }, trace);
    };
  });
}

const { template, figures } = JSON.parse(document.getElementById("data").textContent);
const touch = matchMedia("(pointer: coarse)").matches;

function draw(element) {
  const choice = [...element.querySelectorAll("select")].map((select) => select.value);
  const [, figure] = figures[element.dataset.chart].find(([key]) => key.every((option, i) => option === choice[i]));
  const { data, layout } = structuredClone(figure);
  // On a phone a drag must scroll the page.
  const style = { template, dragmode: touch ? false : "zoom" };
  const config = { responsive: true, displayModeBar: false, doubleClick: "autosize" };
  Plotly.newPlot(element.querySelector(".plot"), data, { ...layout, ...style }, config);
}

// Charts are drawn as they come into view, so that a long report opens as fast as a short one.
const observer = new IntersectionObserver(
  (entries) => {
    for (const { target } of entries.filter((entry) => entry.isIntersecting)) {
      observer.unobserve(target);
      draw(target);
    }
  },
  { rootMargin: "150px" },
);

const charts = document.querySelectorAll("[data-chart]");
for (const element of charts) {
  observer.observe(element);
  element.addEventListener("change", () => draw(element));
}
addEventListener("beforeprint", () => charts.forEach(draw));

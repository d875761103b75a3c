const { template, figures } = JSON.parse(document.getElementById("data").textContent);
const touch = matchMedia("(pointer: coarse)").matches;

async function loadPlotly() {
  const packed = atob(document.getElementById("plotly").textContent);
  const bytes = new Uint8Array(packed.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = packed.charCodeAt(i);
  const script = document.createElement("script");
  script.textContent = await new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).text();
  document.head.append(script);
}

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

loadPlotly().then(() => {
  const charts = document.querySelectorAll("[data-chart]");
  for (const element of charts) {
    observer.observe(element);
    element.addEventListener("change", () => draw(element));
  }
  addEventListener("beforeprint", () => charts.forEach(draw));
});

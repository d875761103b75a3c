const { sites } = JSON.parse(document.getElementById("data").textContent);
const MOST_ROWS = 200;
const siteTable = document.getElementById("site-table");
const find = document.getElementById("find");
const collator = new Intl.Collator(undefined, { numeric: true });

function showSites() {
  const wanted = find.value.toLowerCase();
  const found = sites.rows.filter((row) => row.some((cell) => typeof cell === "string" && cell.toLowerCase().includes(wanted)));
  const body = siteTable.tBodies[0];
  body.replaceChildren();
  for (const row of found.slice(0, MOST_ROWS)) {
    const line = body.insertRow();
    for (const cell of row) line.insertCell().textContent = cell === null ? "–" : cell.toLocaleString("en", { maximumSignificantDigits: 4 });
  }
  const cut = sites.rows.length < sites.total ? ` This page holds the worst ${sites.rows.length.toLocaleString("en")}; ${sites.source} has all.` : "";
  document.getElementById("shown").textContent = `${body.rows.length} of ${sites.total.toLocaleString("en")} sites are shown.${cut}`;
}

function sortBy(column, heading) {
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of siteTable.tHead.rows[0].cells) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  sites.rows.sort(({ [column]: a }, { [column]: b }) => {
    if (a === null || b === null) return (a === null) - (b === null);
    return sign * (typeof a === "string" ? collator.compare(a, b) : a - b);
  });
  showSites();
}

sites.columns.forEach((name, column) => {
  const heading = Object.assign(document.createElement("th"), { scope: "col" });
  const button = Object.assign(document.createElement("button"), { textContent: name, onclick: () => sortBy(column, heading) });
  heading.append(button);
  siteTable.tHead.rows[0].append(heading);
});
find.addEventListener("input", showSites);
showSites();

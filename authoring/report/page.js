// Show only the statements and routes that hold every word typed into the filter.
const filter = document.querySelector("input");
const all = selector => [...document.querySelectorAll(selector)];

function applyFilter() {
  const words = filter.value.toLowerCase().split(/\s+/).filter(Boolean);
  const entries = all(".statement, .route");
  for (const entry of entries) {
    const table = entry.closest(".group")?.querySelector("strong")?.textContent ?? "";
    const cause = entry.closest(".cause")?.querySelector("h3").textContent ?? "";
    const text = `${table} ${cause} ${entry.textContent}`.toLowerCase();
    entry.hidden = !words.every(word => text.includes(word));
  }
  for (const part of all(".rest, .cause, .group, .routes")) {
    part.hidden = !part.querySelector(":is(.statement, .route):not([hidden])");
  }
  for (const rest of all(".rest")) {
    rest.open = words.length > 0;
  }
  document.getElementById("no-match").hidden = entries.some(entry => !entry.hidden);
}

filter?.addEventListener("input", applyFilter);

// A link to a table opens it.
for (const link of all(".routes a")) {
  link.addEventListener("click", () => {
    const table = document.querySelector(link.hash);
    if (table.hidden) {
      filter.value = "";
      applyFilter();
    }
    table.open = true;
  });
}

// The explorer's values, and what its views share. A view is a function that takes what is
// chosen, and gives figures and a caption.
"use strict";

const DATA = JSON.parse(document.getElementById("explorer-data").textContent);
const DASHES = ["solid", "dashed", [8, 3, 2, 3], "dotted"];
const SYMBOLS = ["circle", "rect", "diamond", "triangle", "roundRect"];
const GREY = "#8a8a8a";

const under = (cases, test) => cases.filter((own) => own.test === test);
const nameOf = (own) => `${own.procedure}, ${own.test}${own.remark}`;
const isWithin = (year, span) => !span || (year >= span[0] && year <= span[1]);
const extent = (values) => [Math.min(...values), Math.max(...values)];
const stated = ({ text, error }) => `${text} ${error}`.trim();

/** A series as one object for each year of the span. */
function byYear(series, span) {
  const keys = Object.keys(series ?? {}).filter((key) => key !== "paths");
  const rows = (series?.year ?? []).map((_, i) =>
    Object.fromEntries(keys.map((key) => [key, series[key][i]])),
  );
  return rows.filter((row) => isWithin(row.year, span));
}

/** Procedures differ in more than colour, and keep their look whichever are chosen. */
function lookOf(procedure) {
  const i = DATA.procedures.indexOf(procedure);
  const of = (list) => list[i % list.length];
  return { color: of(DATA.colours), type: of(DASHES), symbol: of(SYMBOLS) };
}

function rounded(value, isShare = false) {
  if (value === null) return "n/a";
  if (isShare) return `${rounded(100 * value)}%`;
  const digits = { maximumSignificantDigits: Math.abs(value) >= 1e4 ? 4 : 3 };
  return value.toLocaleString(
    "en",
    Math.abs(value) >= 1e6 ? { ...digits, notation: "compact" } : digits,
  );
}

/** A tooltip as elements, since ECharts would read a string as HTML. */
function tip(heading, lines) {
  return make(
    "div",
    { className: "tip" },
    make("b", {}, heading),
    ...lines.map((line) => make("div", {}, line)),
  );
}

function tooltip(trigger, formatter) {
  return { trigger, formatter, confine: true, transitionDuration: 0, textStyle: { fontSize: 12 } };
}

function valueAxis(name, isShare, more = {}) {
  return {
    type: "value",
    name,
    nameLocation: "middle",
    nameGap: 28,
    splitNumber: 4,
    axisLine: { onZero: false },
    axisLabel: { formatter: (value) => rounded(value, isShare), hideOverlap: true },
    splitLine: { lineStyle: { color: "#ececec" } },
    ...more,
  };
}

function yearAxis([min, max]) {
  const axisLabel = { formatter: String, hideOverlap: true };
  return { type: "value", min, max, minInterval: 1, axisLabel, splitLine: { show: false } };
}

/** Dashed lines across a chart, such as {yAxis: 0.3}. */
function levels(data) {
  return { data, silent: true, symbol: "none", label: { show: false }, lineStyle: { color: GREY } };
}

function saveCsv(name, rows) {
  const guarded = (cell) =>
    typeof cell === "string" ? cell.replace(/^[=+\-@\t\r]/, "'$&") : (cell ?? "");
  const text = rows.map((row) =>
    row.map((cell) => `"${String(guarded(cell)).replaceAll('"', '""')}"`).join(","),
  );
  save(
    `${name}.csv`,
    `data:text/csv;charset=utf-8,${encodeURIComponent(`\ufeff${text.join("\n")}\n`)}`,
  );
}

function titled(title, className, takers, content) {
  const take = make("span", { className: "take" }, ...takers);
  const head = make("div", { className: "head" }, make("h3", {}, title), take);
  return make("figure", { className }, head, content);
}

/** A figure with `draw`, to be called once it is in the page. `rows` are its values, for CSV. */
function chart(title, cases, option, rows, { height = 290, className = "" } = {}) {
  const place = make("div", { className: "chart", role: "img", ariaLabel: title });
  place.style.height = `${height}px`;
  const svg = () => echarts.getInstanceByDom(place).getDataURL();
  const takers = [...pictureButtons(title, svg), button("CSV", () => saveCsv(title, rows))];
  const figure = titled(title, className, takers, place);
  const style = {
    text: "NOT CONVERGED",
    fill: "#d55e00",
    opacity: 0.3,
    font: "bold 30px sans-serif",
  };
  const stamp = { type: "text", left: "center", top: "middle", silent: true, z: 9, style };
  figure.draw = () => {
    // The legend wraps, and the plot must start below it.
    const names = [...new Set(option.series.map((series) => series.name).filter(Boolean))];
    const lines = Math.ceil(
      names.reduce((sum, name) => sum + 6.5 * name.length + 45, 0) / place.clientWidth,
    );
    echarts.init(place, null, { renderer: "svg" }).setOption({
      animation: false,
      backgroundColor: "white",
      legend: { top: 0, selectedMode: false, itemHeight: 10, data: names },
      grid: {
        top: 16 + 20 * lines,
        bottom: 8,
        left: 8,
        right: 18,
        outerBounds: { left: 4, right: 4, bottom: 4 },
      },
      graphic: cases.every((own) => own.converged) ? [] : [stamp],
      ...option,
    });
  };
  return figure;
}

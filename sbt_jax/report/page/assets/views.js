// The explorer's views. Each takes what is chosen, and gives figures and a caption.
"use strict";

const QUADRANTS = {
  green: ["Green", "#009E73"],
  yellow: ["Yellow", "#F0E442"],
  orange: ["Orange", "#E69F00"],
  red: ["Red", "#D55E00"],
};

const under = (cases, test) => cases.filter((own) => own.test === test);
const nameOf = (own) => `${own.procedure}, ${own.test}${own.remark}`;
const isWithin = (year, span) => !span || (year >= span[0] && year <= span[1]);
const extent = (values) => [Math.min(...values), Math.max(...values)];
const stated = ({ text, error }) => `${text} ${error}`.trim();

/** A series as one object for each year of the span. */
function byYear(series, span) {
  const keys = Object.keys(series ?? {}).filter((key) => key !== "paths");
  const rows = (series?.year ?? []).map((_, i) => Object.fromEntries(keys.map((key) => [key, series[key][i]])));
  return rows.filter((row) => isWithin(row.year, span));
}

function seriesChart(test, quantity, { cases, span, bands, paths }) {
  const rowsOf = (own) => byYear(own.series[quantity.key], span);
  const shown = under(cases, test).filter((own) => rowsOf(own).length);
  if (!shown.length) return [];
  const pathsOf = (own) =>
    (paths ? (own.series[quantity.key]?.paths ?? []) : []).map((path) => path.filter(([year]) => isWithin(year, span)));
  const series = shown.flatMap((own) => {
    const { color, type } = lookOf(own.procedure);
    const line = (value, more) => ({
      type: "line", symbol: "none", color, data: rowsOf(own).map((row) => [row.year, value(row)]), ...more,
    });
    const outline = [...rowsOf(own).map((r) => [r.year, r.lower]), ...rowsOf(own).map((r) => [r.year, r.upper]).reverse()];
    const band = {
      type: "custom", silent: true, clip: true, data: [outline[0]],
      renderItem: (_, api) => ({ type: "polygon", shape: { points: outline.map(api.coord) }, style: { fill: color, opacity: 0.16 } }),
    };
    return [
      line((row) => row.estimate, { name: own.procedure, z: 4, lineStyle: { type, width: 2.2 } }),
      ...(bands ? [band] : []),
      ...pathsOf(own).map((data) => line(() => 0, { data, silent: true, lineStyle: { width: 0.7 } })),
    ];
  });
  const marks = { relative_tro: [0.2, 0.3], tro_over_tromsy: [1], f_over_fmsy: [1] }[quantity.key] ?? [];
  series[0].markLine = levels(marks.map((yAxis) => ({ yAxis })));
  // An unseen point gives every test the same scale.
  const highest = Math.max(
    ...marks,
    ...cases.flatMap((own) => rowsOf(own).map((row) => (bands ? row.upper : row.estimate))),
    ...cases.flatMap((own) => pathsOf(own).flat().map(([, value]) => value)),
  );
  const years = extent(shown.flatMap(rowsOf).map((row) => row.year));
  series.push({ type: "scatter", symbolSize: 0, silent: true, data: [[years[0], highest]] });
  const said = (year) =>
    shown.flatMap((own) =>
      rowsOf(own).filter((row) => row.year === year).map((row) =>
        `${own.procedure}: ${rounded(row.estimate)} (${own.level}: ${rounded(row.lower)} to ${rounded(row.upper)})`));
  const option = {
    series,
    xAxis: yearAxis(years),
    yAxis: valueAxis(quantity.label, false, { min: 0 }),
    tooltip: tooltip("axis", ([{ axisValue }]) => tip(String(axisValue), said(axisValue))),
  };
  const rows = shown.flatMap((own) => rowsOf(own).map((r) => [own.procedure, test, r.year, r.estimate, r.lower, r.upper]));
  return chart(`${quantity.label}: ${test}`, shown, option, [["procedure", "test", "year", "median", "lower", "upper"], ...rows]);
}

function timeSeries(chosen) {
  const figures = chosen.tests.flatMap((test) => chosen.quantities.flatMap((q) => seriesChart(test, q, chosen)));
  return [figures, `Lines are medians over the replicates, and bands are ${chosen.cases[0].level} intervals.`];
}

function boxChart({ key, label, meaning, share }, { cases, tests, procedures }) {
  const shown = cases.filter((own) => key in own.statistics);
  const hasSpread = shown.some((own) => own.statistics[key].lower !== null);
  const caseOf = (procedure, test) => under(shown, test).find((own) => own.procedure === procedure);
  const fiveOf = ({ box, lower, estimate, upper }) => box ?? [lower, estimate, estimate, estimate, upper];
  const series = procedures.map((name) => {
    const values = tests.map((test) => caseOf(name, test)?.statistics[key]);
    const { color } = lookOf(name);
    return hasSpread
      ? { name, type: "boxplot", color, boxWidth: [4, 14], itemStyle: { color: `${color}55`, borderColor: color, borderWidth: 1.4 }, data: values.map((v) => (v ? fiveOf(v) : [])) }
      : { name, type: "bar", color, barMaxWidth: 14, barMinHeight: 1, data: values.map((v) => v?.estimate ?? null) };
  });
  const said = ({ seriesName, dataIndex }) => {
    const own = caseOf(seriesName, tests[dataIndex]);
    const values = own.statistics[key];
    const range = (name, low, high) => `${name}: ${rounded(low, share)} to ${rounded(high, share)}`;
    const spread = values.box
      ? [`Median: ${rounded(values.box[2], share)}`, range("Middle 50%", values.box[1], values.box[3]), range("Middle 80%", values.box[0], values.box[4])]
      : values.lower === null ? [] : [range(`Middle ${own.level}`, values.lower, values.upper)];
    return tip(nameOf(own), [`${label}: ${stated(values)}`, ...spread]);
  };
  const option = {
    series,
    xAxis: valueAxis(label, share, share ? { min: 0, max: 1, interval: 0.25 } : { scale: hasSpread, splitNumber: 3 }),
    yAxis: { type: "category", data: tests, inverse: true, axisLine: { onZero: false }, axisLabel: { interval: 0, width: 130, lineHeight: 14, overflow: "break" } },
    tooltip: tooltip("item", said),
  };
  const rows = shown.map((own) => [own.procedure, own.test, own.statistics[key].estimate, ...(own.statistics[key].box ?? Array(5).fill(null))]);
  const headings = ["procedure", "test", "estimate", "q10", "q25", "q50", "q75", "q90"];
  return chart(meaning, shown, option, [headings, ...rows], { height: 110 + tests.length * (18 + 18 * procedures.length) });
}

function boxPlots(chosen) {
  const hasBoxes = chosen.cases.some((own) => Object.values(own.statistics).some((values) => values.box));
  const spread = hasBoxes
    ? "A box holds the middle 50% of the replicates, and its whiskers 80%."
    : "This run kept no single replicates, so a line shows the estimate and its interval.";
  return [chosen.statistics.map((s) => boxChart(s, chosen)), `${spread} A statistic with no spread, such as a chance, is a bar.`];
}

function table({ cases, tests, statistics, differences }) {
  const cell = (own, { key, better }) => {
    const values = own.statistics[key];
    if (!values) return make("td");
    const [low, high] = extent(cases.flatMap((other) => other.statistics[key]?.estimate ?? []));
    const isAlike = new Set(cases.map((other) => other.statistics[key]?.text)).size < 2;
    const merit = better && !isAlike ? (better > 0 ? values.estimate - low : high - values.estimate) / (high - low) : 0;
    const text = (differences && values.difference) || values.text;
    return make("td", { title: stated(values), style: `background: rgba(0, 114, 178, ${0.03 + 0.45 * merit})` }, text);
  };
  const words = (tag, text) => make(tag, { className: "words" }, text);
  const headings = statistics.map(({ label, meaning }) => make("th", { title: meaning }, label));
  const rows = tests.flatMap((test) => under(cases, test)).map((own) =>
    make("tr", {}, words("td", own.test), words("td", own.procedure + (own.remark || (own.converged ? "" : " (NOT CONVERGED)"))), ...statistics.map((s) => cell(own, s))));
  const head = make("thead", {}, make("tr", {}, words("th", "Test"), words("th", "Procedure"), ...headings));
  const whole = make("table", {}, head, make("tbody", {}, ...rows));
  const takers = [button("CSV", () => saveCsv("Performance", cellsOf(whole))), copyButton(whole)];
  const caption = [
    "Darker is better, among the rows shown.",
    differences ? "A value with a sign is the difference from the run's first procedure, with its paired Monte Carlo error." : "",
    ...statistics.map(({ label, meaning }) => `${label}: ${meaning}.`),
  ];
  return [statistics.length ? [titled("Performance", "whole", takers, make("div", { className: "scroll" }, whole))] : [], caption.join(" ")];
}

function tradeOffs({ cases, tests, procedures, across, up }) {
  const shown = cases.filter((own) => across.key in own.statistics && up.key in own.statistics);
  const series = procedures.map((name) => ({
    name,
    type: "scatter",
    color: lookOf(name).color,
    symbol: lookOf(name).symbol,
    label: { show: tests.length > 1, position: "top", fontSize: 11, formatter: ({ data }) => shown[data.case].test },
    labelLayout: { hideOverlap: true },
    data: shown.flatMap((own, i) => own.procedure !== name ? [] : {
      case: i,
      value: [across, up].map(({ key }) => own.statistics[key].estimate),
      symbolSize: own.test === tests[0] ? 17 : 10,
    }),
  }));
  const said = ({ data }) => tip(nameOf(shown[data.case]), [across, up].map((s) => `${s.label}: ${stated(shown[data.case].statistics[s.key])}`));
  const axis = ({ meaning, share }) => valueAxis(meaning, share, { scale: true, boundaryGap: share ? [0, 0] : ["10%", "10%"] });
  const option = { series, xAxis: axis(across), yAxis: axis(up), tooltip: tooltip("item", said) };
  const rows = shown.map((own) => [own.procedure, own.test, own.statistics[across.key].estimate, own.statistics[up.key].estimate]);
  const figure = chart(`${up.label} against ${across.label}`, shown, option, [["procedure", "test", across.key, up.key], ...rows], { height: 430, className: "whole" });
  return [[figure], "Each point is a procedure under one test. The large points are under the first test that is chosen."];
}

function kobePath(test, cases, span, year) {
  const pathOf = (own) => {
    const [tro, f] = ["tro_over_tromsy", "f_over_fmsy"].map((key) => byYear(own.series[key], span));
    return tro.map((row, i) => ({ year: row.year, tro: row, f: f[i] }));
  };
  const limit = (key) => Math.ceil(2 * Math.max(2, ...cases.flatMap(pathOf).map((point) => point[key].estimate))) / 2;
  const [right, top, shown] = [limit("tro"), limit("f"), under(cases, test)];
  const series = shown.flatMap((own) => {
    const { color, type, symbol } = lookOf(own.procedure);
    const path = pathOf(own).filter((point) => point.year <= year);
    const { tro, f } = path.at(-1) ?? {};
    const arms = tro ? [[[tro.lower, f.estimate], [tro.upper, f.estimate]], [[tro.estimate, f.lower], [tro.estimate, f.upper]]] : [];
    const data = path.map((point) => ({ ...point, level: own.level, value: [point.tro.estimate, point.f.estimate], symbolSize: point.year === year ? 13 : 4 }));
    return [
      { name: own.procedure, type: "line", color, symbol, z: 4, lineStyle: { type, width: 1.4 }, data },
      ...arms.map((arm) => ({ type: "line", color, symbol: "none", silent: true, lineStyle: { width: 1 }, data: arm })),
    ];
  });
  const corners = { green: [right, 0], yellow: [0, 0], orange: [right, top], red: [0, top] };
  const areas = Object.entries(corners).map(([key, coord]) => [{ coord: [1, 1], itemStyle: { color: QUADRANTS[key][1], opacity: 0.17 } }, { coord }]);
  series[0].markArea = { silent: true, data: areas };
  const line = (name, level, { estimate, lower, upper }) => `${name}: ${rounded(estimate)} (${level}: ${rounded(lower)} to ${rounded(upper)})`;
  const said = ({ seriesName, data }) => tip(`${seriesName}, ${data.year}`, [line("TRO / TRO at MSY", data.level, data.tro), line("F / F at MSY", data.level, data.f)]);
  const axis = (name, max) => valueAxis(name, false, { min: 0, max, splitLine: { show: false } });
  const option = { series, xAxis: axis("TRO / TRO at MSY", right), yAxis: axis("F / F at MSY", top), tooltip: tooltip("item", said) };
  const rows = shown.flatMap((own) => pathOf(own).map((p) => [own.procedure, test, p.year, p.tro.estimate, p.f.estimate]));
  return chart(`Kobe plot to ${year}: ${test}`, shown, option, [["procedure", "test", "year", "tro_over_tromsy", "f_over_fmsy"], ...rows], { height: kobeHeight(shown) });
}

const kobeHeight = (cases) => Math.max(330, 50 + 95 * cases.length);

function kobeShares(test, shown, span, year) {
  const [rowsOf, keys] = [(own) => byYear(own.kobe, span), Object.keys(QUADRANTS)];
  const years = [...new Set(shown.flatMap(rowsOf).map((row) => row.year))].sort();
  const each = (kobeHeight(shown) - 50) / shown.length;
  const at = (own, when) => rowsOf(own).find((row) => row.year === when);
  const series = shown.flatMap((own, i) => keys.map((key) => ({
    name: QUADRANTS[key][0], type: "bar", stack: `case ${i}`, xAxisIndex: i, yAxisIndex: i, color: QUADRANTS[key][1], barCategoryGap: "8%",
    data: years.map((when) => ({ value: at(own, when)?.[key] ?? null, itemStyle: { opacity: when === year ? 1 : 0.65 } })),
  })));
  const said = ([{ axisIndex, dataIndex }]) => {
    const row = at(shown[axisIndex], years[dataIndex]);
    return tip(`${shown[axisIndex].procedure}, ${years[dataIndex]}`, row ? keys.map((key) => `${QUADRANTS[key][0]}: ${rounded(row[key], true)}`) : []);
  };
  const option = {
    series,
    grid: shown.map((_, i) => ({ top: 48 + i * each, height: each - 26, left: 45, right: 12, outerBoundsMode: "none" })),
    title: shown.map((own, i) => ({ text: own.procedure, top: 27 + i * each, left: 40, textStyle: { fontSize: 12 } })),
    xAxis: shown.map((_, i) => ({ type: "category", gridIndex: i, data: years, axisLabel: { show: i === shown.length - 1 } })),
    yAxis: shown.map((_, i) => valueAxis("", true, { gridIndex: i, min: 0, max: 1, interval: 0.5 })),
    tooltip: tooltip("axis", said),
  };
  const rows = shown.flatMap((own) => rowsOf(own).map((row) => [own.procedure, test, row.year, ...keys.map((key) => row[key])]));
  return chart(`Replicates in each quadrant: ${test}`, shown, option, [["procedure", "test", "year", ...keys], ...rows], { height: kobeHeight(shown) });
}

function kobe({ cases, tests, span, year }) {
  const known = cases.filter((own) => own.kobe);
  if (!known.length) return [[], "These cases have no MSY values by year. If an earlier release made the run, make it again."];
  const figures = tests.filter((test) => under(known, test).length).flatMap((test) =>
    [kobePath(test, known, span, year), kobeShares(test, under(known, test), span, year)]);
  return [figures, "The path is the median, and the cross is the chosen year's interval. In green, TRO is above its MSY level and F is below its own. In red, both are on the wrong side. In yellow only TRO is, and in orange only F."];
}

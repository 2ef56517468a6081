// The explorer's views of performance statistics: box plots, the table and trade-offs.
"use strict";

function boxChart({ key, label, meaning, share }, { cases, tests, procedures }) {
  const shown = cases.filter((own) => key in own.statistics);
  const hasSpread = shown.some((own) => own.statistics[key].lower !== null);
  const caseOf = (procedure, test) => under(shown, test).find((own) => own.procedure === procedure);
  const fiveOf = ({ box, lower, estimate, upper }) =>
    box ?? [lower, estimate, estimate, estimate, upper];
  const series = procedures.map((name) => {
    const values = tests.map((test) => caseOf(name, test)?.statistics[key]);
    const { color } = lookOf(name);
    return hasSpread
      ? {
          name,
          type: "boxplot",
          color,
          boxWidth: [4, 14],
          itemStyle: { color: `${color}55`, borderColor: color, borderWidth: 1.4 },
          data: values.map((v) => (v ? fiveOf(v) : [])),
        }
      : {
          name,
          type: "bar",
          color,
          barMaxWidth: 14,
          barMinHeight: 1,
          data: values.map((v) => v?.estimate ?? null),
        };
  });
  const said = ({ seriesName, dataIndex }) => {
    const own = caseOf(seriesName, tests[dataIndex]);
    const values = own.statistics[key];
    const range = (name, low, high) => `${name}: ${rounded(low, share)} to ${rounded(high, share)}`;
    const spread = values.box
      ? [
          `Median: ${rounded(values.box[2], share)}`,
          range("Middle 50%", values.box[1], values.box[3]),
          range("Middle 80%", values.box[0], values.box[4]),
        ]
      : values.lower === null
        ? []
        : [range(`Middle ${own.level}`, values.lower, values.upper)];
    return tip(nameOf(own), [`${label}: ${stated(values)}`, ...spread]);
  };
  const option = {
    series,
    xAxis: valueAxis(
      label,
      share,
      share ? { min: 0, max: 1, interval: 0.25 } : { scale: hasSpread, splitNumber: 3 },
    ),
    yAxis: {
      type: "category",
      data: tests,
      inverse: true,
      axisLine: { onZero: false },
      axisLabel: { interval: 0, width: 130, lineHeight: 14, overflow: "break" },
    },
    tooltip: tooltip("item", said),
  };
  const rows = shown.map((own) => [
    own.procedure,
    own.test,
    own.statistics[key].estimate,
    ...(own.statistics[key].box ?? Array(5).fill(null)),
  ]);
  const headings = ["procedure", "test", "estimate", "q10", "q25", "q50", "q75", "q90"];
  return chart(meaning, shown, option, [headings, ...rows], {
    height: 110 + tests.length * (18 + 18 * procedures.length),
  });
}

function boxPlots(chosen) {
  const hasBoxes = chosen.cases.some((own) =>
    Object.values(own.statistics).some((values) => values.box),
  );
  const spread = hasBoxes
    ? "A box holds the middle 50% of the replicates, and its whiskers 80%."
    : "This run has no table of its replicates, so a line shows the estimate and its interval.";
  return [
    chosen.statistics.map((s) => boxChart(s, chosen)),
    `${spread} A statistic with no spread, such as a chance, is a bar.`,
  ];
}

function table({ cases, tests, statistics, differences }) {
  const cell = (own, { key, better }) => {
    const values = own.statistics[key];
    if (!values) return make("td");
    const [low, high] = extent(cases.flatMap((other) => other.statistics[key]?.estimate ?? []));
    const isAlike = new Set(cases.map((other) => other.statistics[key]?.text)).size < 2;
    const merit =
      better && !isAlike
        ? (better > 0 ? values.estimate - low : high - values.estimate) / (high - low)
        : 0;
    const text = (differences && values.difference) || values.text;
    return make(
      "td",
      { title: stated(values), style: `background: rgba(0, 114, 178, ${0.03 + 0.45 * merit})` },
      text,
    );
  };
  const words = (tag, text) => make(tag, { className: "words" }, text);
  const headings = statistics.map(({ label, meaning }) => make("th", { title: meaning }, label));
  const rows = tests
    .flatMap((test) => under(cases, test))
    .map((own) =>
      make(
        "tr",
        {},
        words("td", own.test),
        words("td", own.procedure + (own.remark || (own.converged ? "" : " (NOT CONVERGED)"))),
        ...statistics.map((s) => cell(own, s)),
      ),
    );
  const head = make(
    "thead",
    {},
    make("tr", {}, words("th", "Test"), words("th", "Procedure"), ...headings),
  );
  const whole = make("table", {}, head, make("tbody", {}, ...rows));
  const takers = [button("CSV", () => saveCsv("Performance", cellsOf(whole))), copyButton(whole)];
  const caption = [
    "Darker is better, among the rows shown.",
    differences
      ? "A value with a sign is the difference from the run's first procedure, with its paired Monte Carlo error."
      : "",
    ...statistics.map(({ label, meaning }) => `${label}: ${meaning}.`),
  ];
  return [
    statistics.length
      ? [titled("Performance", "whole", takers, make("div", { className: "scroll" }, whole))]
      : [],
    caption.join(" "),
  ];
}

function tradeOffs({ cases, tests, procedures, across, up }) {
  const shown = cases.filter((own) => across.key in own.statistics && up.key in own.statistics);
  const series = procedures.map((name) => ({
    name,
    type: "scatter",
    color: lookOf(name).color,
    symbol: lookOf(name).symbol,
    label: {
      show: tests.length > 1,
      position: "top",
      fontSize: 11,
      formatter: ({ data }) => shown[data.case].test,
    },
    labelLayout: { hideOverlap: true },
    data: shown.flatMap((own, i) =>
      own.procedure !== name
        ? []
        : {
            case: i,
            value: [across, up].map(({ key }) => own.statistics[key].estimate),
            symbolSize: own.test === tests[0] ? 17 : 10,
          },
    ),
  }));
  const said = ({ data }) =>
    tip(
      nameOf(shown[data.case]),
      [across, up].map((s) => `${s.label}: ${stated(shown[data.case].statistics[s.key])}`),
    );
  const axis = ({ meaning, share }) =>
    valueAxis(meaning, share, { scale: true, boundaryGap: share ? [0, 0] : ["10%", "10%"] });
  const option = { series, xAxis: axis(across), yAxis: axis(up), tooltip: tooltip("item", said) };
  const rows = shown.map((own) => [
    own.procedure,
    own.test,
    own.statistics[across.key].estimate,
    own.statistics[up.key].estimate,
  ]);
  const figure = chart(
    `${up.label} against ${across.label}`,
    shown,
    option,
    [["procedure", "test", across.key, up.key], ...rows],
    { height: 430, className: "whole" },
  );
  return [
    [figure],
    "Each point is a procedure under one test. The large points are under the first test that is chosen.",
  ];
}

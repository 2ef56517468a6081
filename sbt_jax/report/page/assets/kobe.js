// The explorer's Kobe plot over time.
"use strict";

const QUADRANTS = {
  green: ["Green", "#009E73"],
  yellow: ["Yellow", "#F0E442"],
  orange: ["Orange", "#E69F00"],
  red: ["Red", "#D55E00"],
};

function kobePath(test, cases, span, year) {
  const pathOf = (own) => {
    const [tro, f] = ["tro_over_tromsy", "f_over_fmsy"].map((key) => byYear(own.series[key], span));
    return tro.map((row, i) => ({ year: row.year, tro: row, f: f[i] }));
  };
  const limit = (key) =>
    Math.ceil(2 * Math.max(2, ...cases.flatMap(pathOf).map((point) => point[key].estimate))) / 2;
  const [right, top, shown] = [limit("tro"), limit("f"), under(cases, test)];
  const series = shown.flatMap((own) => {
    const { color, type, symbol } = lookOf(own.procedure);
    const path = pathOf(own).filter((point) => point.year <= year);
    const { tro, f } = path.at(-1) ?? {};
    const arms = tro
      ? [
          [
            [tro.lower, f.estimate],
            [tro.upper, f.estimate],
          ],
          [
            [tro.estimate, f.lower],
            [tro.estimate, f.upper],
          ],
        ]
      : [];
    const data = path.map((point) => ({
      ...point,
      level: own.level,
      value: [point.tro.estimate, point.f.estimate],
      symbolSize: point.year === year ? 13 : 4,
    }));
    return [
      {
        name: own.procedure,
        type: "line",
        color,
        symbol,
        z: 4,
        lineStyle: { type, width: 1.4 },
        data,
      },
      ...arms.map((arm) => ({
        type: "line",
        color,
        symbol: "none",
        silent: true,
        lineStyle: { width: 1 },
        data: arm,
      })),
    ];
  });
  const corners = { green: [right, 0], yellow: [0, 0], orange: [right, top], red: [0, top] };
  const areas = Object.entries(corners).map(([key, coord]) => [
    { coord: [1, 1], itemStyle: { color: QUADRANTS[key][1], opacity: 0.17 } },
    { coord },
  ]);
  series[0].markArea = { silent: true, data: areas };
  const line = (name, level, { estimate, lower, upper }) =>
    `${name}: ${rounded(estimate)} (${level}: ${rounded(lower)} to ${rounded(upper)})`;
  const said = ({ seriesName, data }) =>
    tip(`${seriesName}, ${data.year}`, [
      line("TRO / TRO at MSY", data.level, data.tro),
      line("F / F at MSY", data.level, data.f),
    ]);
  const axis = (name, max) => valueAxis(name, false, { min: 0, max, splitLine: { show: false } });
  const option = {
    series,
    xAxis: axis("TRO / TRO at MSY", right),
    yAxis: axis("F / F at MSY", top),
    tooltip: tooltip("item", said),
  };
  const rows = shown.flatMap((own) =>
    pathOf(own).map((p) => [own.procedure, test, p.year, p.tro.estimate, p.f.estimate]),
  );
  return chart(
    `Kobe plot to ${year}: ${test}`,
    shown,
    option,
    [["procedure", "test", "year", "tro_over_tromsy", "f_over_fmsy"], ...rows],
    { height: kobeHeight(shown) },
  );
}

const kobeHeight = (cases) => Math.max(330, 50 + 95 * cases.length);

function kobeShares(test, shown, span, year) {
  const [rowsOf, keys] = [(own) => byYear(own.kobe, span), Object.keys(QUADRANTS)];
  const years = [...new Set(shown.flatMap(rowsOf).map((row) => row.year))].sort();
  const each = (kobeHeight(shown) - 50) / shown.length;
  const at = (own, when) => rowsOf(own).find((row) => row.year === when);
  const series = shown.flatMap((own, i) =>
    keys.map((key) => ({
      name: QUADRANTS[key][0],
      type: "bar",
      stack: `case ${i}`,
      xAxisIndex: i,
      yAxisIndex: i,
      color: QUADRANTS[key][1],
      barCategoryGap: "8%",
      data: years.map((when) => ({
        value: at(own, when)?.[key] ?? null,
        itemStyle: { opacity: when === year ? 1 : 0.65 },
      })),
    })),
  );
  const said = ([{ axisIndex, dataIndex }]) => {
    const row = at(shown[axisIndex], years[dataIndex]);
    return tip(
      `${shown[axisIndex].procedure}, ${years[dataIndex]}`,
      row ? keys.map((key) => `${QUADRANTS[key][0]}: ${rounded(row[key], true)}`) : [],
    );
  };
  const option = {
    series,
    grid: shown.map((_, i) => ({
      top: 48 + i * each,
      height: each - 26,
      left: 45,
      right: 12,
      outerBoundsMode: "none",
    })),
    title: shown.map((own, i) => ({
      text: own.procedure,
      top: 27 + i * each,
      left: 40,
      textStyle: { fontSize: 12 },
    })),
    xAxis: shown.map((_, i) => ({
      type: "category",
      gridIndex: i,
      data: years,
      axisLabel: { show: i === shown.length - 1 },
    })),
    yAxis: shown.map((_, i) =>
      valueAxis("", true, { gridIndex: i, min: 0, max: 1, interval: 0.5 }),
    ),
    tooltip: tooltip("axis", said),
  };
  const rows = shown.flatMap((own) =>
    rowsOf(own).map((row) => [own.procedure, test, row.year, ...keys.map((key) => row[key])]),
  );
  return chart(
    `Replicates in each quadrant: ${test}`,
    shown,
    option,
    [["procedure", "test", "year", ...keys], ...rows],
    { height: kobeHeight(shown) },
  );
}

function kobe({ cases, tests, span, year }) {
  const known = cases.filter((own) => own.series.f_over_fmsy);
  if (!known.length)
    return [
      [],
      "These cases have no MSY values by year. If an earlier release made the run, make it again.",
    ];
  const figures = tests
    .filter((test) => under(known, test).length)
    .flatMap((test) => {
      const counted = under(known, test).filter((own) => own.kobe);
      return [
        kobePath(test, known, span, year),
        ...(counted.length ? [kobeShares(test, counted, span, year)] : []),
      ];
    });
  return [
    figures,
    "The path is the median, and the cross is the chosen year's interval. In green, TRO is above its MSY level and F is below its own. In red, both are on the wrong side. In yellow only TRO is, and in orange only F.",
  ];
}

// The explorer's time series.
"use strict";

function seriesChart(test, quantity, { cases, span, bands, paths }) {
  const rowsOf = (own) => byYear(own.series[quantity.key], span);
  const shown = under(cases, test).filter((own) => rowsOf(own).length);
  if (!shown.length) return [];
  const pathsOf = (own) =>
    (paths ? (own.series[quantity.key]?.paths ?? []) : []).map((path) =>
      path.filter(([year]) => isWithin(year, span)),
    );
  const series = shown.flatMap((own) => {
    const { color, type } = lookOf(own.procedure);
    const line = (value, more) => ({
      type: "line",
      symbol: "none",
      color,
      data: rowsOf(own).map((row) => [row.year, value(row)]),
      ...more,
    });
    const outline = [
      ...rowsOf(own).map((r) => [r.year, r.lower]),
      ...rowsOf(own)
        .map((r) => [r.year, r.upper])
        .reverse(),
    ];
    const band = {
      type: "custom",
      silent: true,
      clip: true,
      data: [outline[0]],
      renderItem: (_, api) => ({
        type: "polygon",
        shape: { points: outline.map(api.coord) },
        style: { fill: color, opacity: 0.16 },
      }),
    };
    return [
      line((row) => row.estimate, { name: own.procedure, z: 4, lineStyle: { type, width: 2.2 } }),
      ...(bands ? [band] : []),
      ...pathsOf(own).map((data) =>
        line(() => 0, { data, silent: true, lineStyle: { width: 0.7 } }),
      ),
    ];
  });
  const marks =
    { relative_tro: [0.2, 0.3], tro_over_tromsy: [1], f_over_fmsy: [1] }[quantity.key] ?? [];
  series[0].markLine = levels(marks.map((yAxis) => ({ yAxis })));
  // An unseen point gives every test the same scale.
  const highest = Math.max(
    ...marks,
    ...cases.flatMap((own) => rowsOf(own).map((row) => (bands ? row.upper : row.estimate))),
    ...cases.flatMap((own) =>
      pathsOf(own)
        .flat()
        .map(([, value]) => value),
    ),
  );
  const years = extent(shown.flatMap(rowsOf).map((row) => row.year));
  series.push({ type: "scatter", symbolSize: 0, silent: true, data: [[years[0], highest]] });
  const said = (year) =>
    shown.flatMap((own) =>
      rowsOf(own)
        .filter((row) => row.year === year)
        .map(
          (row) =>
            `${own.procedure}: ${rounded(row.estimate)} (${own.level}: ${rounded(row.lower)} to ${rounded(row.upper)})`,
        ),
    );
  const option = {
    series,
    xAxis: yearAxis(years),
    yAxis: valueAxis(quantity.label, false, { min: 0 }),
    tooltip: tooltip("axis", ([{ axisValue }]) => tip(String(axisValue), said(axisValue))),
  };
  const rows = shown.flatMap((own) =>
    rowsOf(own).map((r) => [own.procedure, test, r.year, r.estimate, r.lower, r.upper]),
  );
  return chart(`${quantity.label}: ${test}`, shown, option, [
    ["procedure", "test", "year", "median", "lower", "upper"],
    ...rows,
  ]);
}

function timeSeries(chosen) {
  const figures = chosen.tests.flatMap((test) =>
    chosen.quantities.flatMap((q) => seriesChart(test, q, chosen)),
  );
  return [
    figures,
    `Lines are medians over the replicates, and bands are ${chosen.cases[0].level} intervals.`,
  ];
}

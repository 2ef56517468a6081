// The explorer's controls: what is chosen, and drawing it again after each change.
"use strict";

{
  const VIEWS = {
    "Time series": timeSeries,
    "Box plots": boxPlots,
    Table: table,
    "Trade-offs": tradeOffs,
    Kobe: kobe,
  };
  const byId = (id) => document.getElementById(id);
  const state = {
    view: timeSeries,
    procedures: new Set(DATA.procedures),
    tests: new Set(DATA.tests.slice(0, 3)),
    period: "",
    // Statistics are chosen without their period, so that a choice outlasts a change of period.
    statistics: new Set([
      "relative_tro",
      "final_tro",
      "p_above_30",
      "lowest_tro",
      "p_below_limit",
      "green",
      "mean_tac",
      "aav",
    ]),
    quantities: new Set(["relative_tro", "tac"]),
    show: new Set(DATA.procedures.length > 3 ? [] : ["bands"]),
    across: "mean_tac",
    up: "p_above_30",
    year: Infinity,
  };

  const plain = (names) => names.map((name) => ({ key: name, label: name }));
  const ofPeriod = () => DATA.statistics.filter(({ period }) => period === state.period);
  const span = () => DATA.periods.find(({ key }) => key === state.period).years;
  const kobeYears = () =>
    DATA.cases.flatMap((own) => byYear(own.series.f_over_fmsy, span())).map(({ year }) => year);
  const axisOf = (name) => ofPeriod().find(({ base }) => base === state[name]) ?? ofPeriod()[0];

  function row(title, ...controls) {
    return make(
      "div",
      { className: "choice", role: "group", ariaLabel: title },
      make("span", {}, title),
      make("div", {}, ...controls),
    );
  }

  function boxes(title, chosen, options) {
    const inputs = options.map(({ key }) =>
      make("input", { type: "checkbox", checked: chosen.has(key), onchange: changed }),
    );
    function changed() {
      options.forEach(({ key }, i) => (inputs[i].checked ? chosen.add(key) : chosen.delete(key)));
      draw();
    }
    const setAll = (words, isOn) =>
      button(
        words,
        () => {
          inputs.forEach((input, i) => (input.checked = isOn(i)));
          changed();
        },
        "link",
      );
    const labels = options.map(({ label, meaning = "", colour = "" }, i) => {
      inputs[i].style.accentColor = colour;
      return make("label", { title: meaning }, inputs[i], label);
    });
    return row(
      title,
      ...labels,
      ...(options.length > 2 ? [setAll("All", () => true), setAll("First only", (i) => !i)] : []),
    );
  }

  function menu(title, name, options, value, then = draw) {
    const entries = options.map(({ key, label }) =>
      make("option", { value: key, selected: key === value }, label),
    );
    const onchange = ({ target }) => {
      state[name] = target.value;
      then();
    };
    return row(title, make("select", { ariaLabel: title, onchange }, ...entries));
  }

  function yearSlider() {
    const [min, max] = extent(kobeYears());
    const slider = make("input", { type: "range", ariaLabel: "Year", min, max });
    slider.value = state.year = Math.min(Math.max(state.year, min), max);
    const shown = make("output", {}, slider.value);
    slider.oninput = () => {
      shown.textContent = state.year = Number(slider.value);
      draw();
    };
    return row("Year", slider, shown);
  }

  function controlsOfView() {
    const statistics = ofPeriod().map((statistic) => ({ ...statistic, key: statistic.base }));
    const hasDifferences = DATA.cases.some((own) =>
      Object.values(own.statistics).some((values) => values.difference),
    );
    switch (state.view) {
      case timeSeries:
        return [
          boxes("Quantities", state.quantities, DATA.quantities),
          boxes("Show", state.show, [
            { key: "bands", label: "Intervals" },
            { key: "paths", label: "Single replicates" },
          ]),
        ];
      case boxPlots:
        return [boxes("Statistics", state.statistics, statistics)];
      case table:
        return [
          boxes("Statistics", state.statistics, statistics),
          ...(hasDifferences
            ? [boxes("Show", state.show, [{ key: "differences", label: "Paired differences" }])]
            : []),
        ];
      case tradeOffs:
        return [
          menu("Across", "across", statistics, axisOf("across").base),
          menu("Up", "up", statistics, axisOf("up").base),
        ];
      default:
        return kobeYears().length ? [yearSlider()] : [];
    }
  }

  function draw() {
    const chosen = {
      procedures: DATA.procedures.filter((name) => state.procedures.has(name)),
      tests: DATA.tests.filter((name) => state.tests.has(name)),
      cases: DATA.cases.filter(
        (own) => state.procedures.has(own.procedure) && state.tests.has(own.test),
      ),
      statistics: ofPeriod().filter(({ base }) => state.statistics.has(base)),
      quantities: DATA.quantities.filter(({ key }) => state.quantities.has(key)),
      span: span(),
      across: axisOf("across"),
      up: axisOf("up"),
      year: state.year,
      ...Object.fromEntries([...state.show].map((key) => [key, true])),
    };
    const [figures, caption] = chosen.cases.length ? state.view(chosen) : [[], ""];
    for (const place of byId("view").querySelectorAll(".chart")) echarts.dispose(place);
    byId("view").replaceChildren(
      ...(figures.length
        ? figures
        : [make("p", {}, "There is nothing to show for these choices.")]),
    );
    byId("view-caption").textContent = caption;
    for (const figure of figures) figure.draw?.();
  }

  function drawWithControls() {
    byId("view-choices").replaceChildren(...controlsOfView());
    draw();
  }

  byId("choices").append(
    boxes(
      "Procedures",
      state.procedures,
      plain(DATA.procedures).map((own) => ({ ...own, colour: lookOf(own.key).color })),
    ),
    boxes("Tests", state.tests, plain(DATA.tests)),
    menu("Period", "period", DATA.periods, "", drawWithControls),
  );
  tabs(byId("views"), Object.keys(VIEWS), (i) => {
    state.view = Object.values(VIEWS)[i];
    drawWithControls();
  });

  let width = byId("view").clientWidth;
  addEventListener("resize", () => {
    if (byId("view").clientWidth && byId("view").clientWidth !== width) draw();
    width = byId("view").clientWidth;
  });
}

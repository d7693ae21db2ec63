// Draws what report/feeder.py gives: the grid before and after, in the period that the slider picks.
function feeder({ buses, branches, limits, times, states, before, worst, is_cut }) {
  const root = document.getElementById("diagram"), slider = root.querySelector("input");
  const { max_loading_percent: most, min_voltage_pu: low, max_voltage_pu: high } = limits;
  const percent = (value) => `${+value.toFixed(1)} %`, pu = (value) => `${value.toFixed(4)} pu`;
  const band = (share) => +(low + share * (high - low)).toFixed(4);

  // Each class reaches up to its `top`. Blues and purple-orange are safe for colour-blind readers,
  // and a violation also differs in shape.
  const LOADINGS = [
    { top: 0.5 * most, colour: "#b5c4d0", width: 2, label: `up to ${percent(0.5 * most)}` },
    { top: 0.8 * most, colour: "#56a0d3", width: 3.5, label: `to ${percent(0.8 * most)}` },
    { top: most + limits.loading_tolerance_percent, colour: "#08407a", width: 5, label: `to ${percent(most)}` },
    { top: Infinity, colour: "#d55e00", width: 9, dashes: "4 1.5", label: "overloaded", isViolated: true },
  ];
  const VOLTAGES = [
    { top: low - limits.voltage_tolerance_pu, colour: "#542788", shape: "down", label: `below ${low}`, isViolated: true },
    { top: band(0.2), colour: "#998ec3", label: `to ${band(0.2)}` },
    { top: band(0.4), colour: "#d8daeb", label: `to ${band(0.4)}` },
    { top: band(0.6), colour: "#ffffff", label: `to ${band(0.6)}` },
    { top: band(0.8), colour: "#fee0b6", label: `to ${band(0.8)}` },
    { top: high + limits.voltage_tolerance_pu, colour: "#f1a340", label: `to ${high}` },
    { top: Infinity, colour: "#b35806", shape: "up", label: `above ${high}`, isViolated: true },
  ];
  const UNRATED = { colour: "#999999", width: 1.5 };
  const classOf = (classes, value) => (value === null ? UNRATED : classes.find((each) => value <= each.top));
  // An element has limits of its own where the network file gives it tighter ones.
  function beyondOwnBand(bus, value) {
    if (value !== null && value < bus.min_voltage_pu - limits.voltage_tolerance_pu) return VOLTAGES[0];
    return value > bus.max_voltage_pu + limits.voltage_tolerance_pu ? VOLTAGES.at(-1) : null;
  }
  if (buses.some((bus) => bus.min_voltage_pu || bus.max_voltage_pu)) {
    for (const kind of [VOLTAGES[0], VOLTAGES.at(-1)]) kind.label += " or its own limit";
  }

  const { set, draw } = drawing;
  const stroke = (kind) => ({ stroke: kind.colour, "stroke-width": kind.width, "stroke-dasharray": kind.dashes ?? "none" });
  const marker = (shape, r) => ({
    up: "M0,-9L8,6H-8Z",
    down: "M0,9L8,-6H-8Z",
    square: "M-7,-7H7V7H-7Z",
  })[shape] ?? `M${-r},0a${r},${r} 0 1 0 ${2 * r},0a${r},${r} 0 1 0 ${-2 * r},0Z`;
  const symbol = (kind, shape, r) => ({ d: marker(kind.shape ?? shape, r), fill: kind.colour, stroke: "#333" });

  const last = (key) => buses.reduce((largest, bus) => Math.max(largest, bus[key]), 0);
  const columns = Math.max(last("column"), 1), MARGIN = 22, isWide = columns > 18;
  // The first step is longer, to leave room for the transformer and its loading.
  const LEAD = 36, across = Math.max(22, Math.min(80, ((isWide ? 1060 : 520) - 2 * MARGIN - LEAD) / columns));
  const down = last("row") > 12 ? 22 : 34;
  const x = (bus) => MARGIN + across * bus.column + (bus.column ? LEAD : 0), y = (bus) => MARGIN + 8 + down * bus.row;
  const width = 2 * MARGIN + LEAD + across * columns, height = 2 * MARGIN + 8 + down * last("row");
  root.classList.toggle("wide", isWide);

  // A branch's path, its middle, and the busbar that leads down to it, if there is one.
  function route(branch, index) {
    const ends = [buses[branch.from], buses[branch.to]];
    const [from, to] = ends[0].branch === index ? ends.reverse() : ends;
    const [x0, y0, x1, y1] = [x(from), y(from), x(to), y(to)];
    if (to.branch !== index) {
      const length = Math.hypot(x1 - x0, y1 - y0) || 1, bend = 18 / length;
      const [mx, my] = [(x0 + x1) / 2, (y0 + y1) / 2], [dx, dy] = [(y1 - y0) * bend, (x0 - x1) * bend];
      return { d: `M${x0},${y0}Q${mx + 2 * dx},${my + 2 * dy} ${x1},${y1}`, middle: [mx + dx, my + dy] };
    }
    if (x0 === x1) return { d: `M${x0},${y0}V${y1}`, middle: [x0, (y0 + y1) / 2] };
    return { d: `M${x0},${y1}H${x1}`, middle: [(x0 + x1) / 2, y1], busbar: y0 !== y1 && `M${x0},${y0}V${y1}` };
  }

  // Draws one pane, and returns the function that colours it for a period.
  function drawPane(pane, state) {
    const svg = set(pane.querySelector("svg"), { viewBox: `0 0 ${width} ${height}` });
    svg.replaceChildren();
    Object.assign(svg.style, { minWidth: `${0.7 * width}px`, maxWidth: `${1.15 * width}px` });
    const routes = branches.map(route);
    draw(svg, "path", { d: routes.map((each) => each.busbar || "").join(""), stroke: "#555", "stroke-width": 1.5, fill: "none" });
    const lines = routes.map(({ d, middle: [cx, cy] }, index) => {
      const group = draw(svg, "g", { class: "branch", fill: "none" });
      draw(group, "title");
      draw(group, "path", { d });
      if (branches[index].kind === "transformer") {
        for (const fill of ["#fff", "none"]) {
          for (const shift of [-5, 5]) draw(group, "circle", { cx: cx + shift, cy, r: 9, fill, "stroke-width": 3, "stroke-dasharray": "none" });
        }
      }
      return group;
    });
    const dots = buses.map((bus) => {
      const dot = draw(svg, "path", { class: "bus", transform: `translate(${x(bus)},${y(bus)})` });
      draw(dot, "title");
      return dot;
    });
    const label = draw(svg, "text", { "text-anchor": "middle" });

    return (period) => {
      const loading = state.loading[period], voltage = state.voltage[period];
      const paint = (element, kind, attributes, title) => {
        set(element, attributes).classList.toggle("violated", Boolean(kind.isViolated));
        element.firstChild.textContent = title;
      };
      branches.forEach((branch, index) => {
        const value = loading[index], kind = value > branch.max_loading_percent + limits.loading_tolerance_percent ? LOADINGS.at(-1) : classOf(LOADINGS, value);
        paint(lines[index], kind, stroke(kind), `${branch.name} (${branch.kind}): ${value === null ? "no value" : percent(value)}`);
      });
      buses.forEach((bus, index) => {
        const value = voltage[index], kind = beyondOwnBand(bus, value) ?? classOf(VOLTAGES, bus.watched ? value : null);
        const homes = bus.sites ? `, ${bus.sites} home${bus.sites > 1 ? "s" : ""}` : "";
        paint(dots[index], kind, symbol(kind, bus.source && "square", bus.sites ? 6 : 3.5), `${bus.name} (bus${homes}): ${value === null ? "no value" : pu(value)}`);
      });
      const top = loading.reduce((best, value, index) => (value !== null && (best < 0 || value > loading[best]) ? index : best), -1);
      const watched = voltage.filter((value, index) => value !== null && buses[index].watched).sort((a, b) => a - b);
      const violated = svg.querySelectorAll(".violated").length;
      label.textContent = top < 0 ? "" : percent(loading[top]);
      if (top >= 0) set(label, { x: routes[top].middle[0], y: Math.max(routes[top].middle[1] - 14, 11) });
      pane.querySelector("span").textContent = voltage.every((value) => value === null) ? "The power flow does not converge." : [
        violated ? `${violated} violation${violated > 1 ? "s" : ""}.` : "Within all limits.",
        top < 0 ? "" : `Loading up to ${percent(loading[top])} (${branches[top].name}).`,
        watched.length ? `Voltage ${watched[0].toFixed(4)} to ${pu(watched.at(-1))}.` : "",
      ].join(" ");
    };
  }

  function legendRow(title, classes, attributes) {
    const row = document.createElement("div");
    row.append(Object.assign(document.createElement("strong"), { textContent: title }));
    for (const kind of classes) {
      const item = row.appendChild(document.createElement("span"));
      draw(draw(item, "svg", { viewBox: "-13 -10 26 20", "aria-hidden": true }), "path", attributes(kind));
      item.append(kind.label);
    }
    return row;
  }

  root.querySelector(".legend").replaceChildren(
    legendRow("Loading", LOADINGS, (kind) => ({ d: "M-13,0H13", ...stroke(kind) })),
    legendRow("Voltage (pu)", [...VOLTAGES, { ...UNRATED, label: "no limit" }], (kind) => symbol(kind, null, 6)),
  );
  const painters = [...root.querySelectorAll(".pane")].map((pane, index) => drawPane(pane, states[index]));
  function show(period) {
    slider.value = period;
    const now = slider.valueAsNumber;
    root.querySelector(".clock").textContent = slider.ariaValueText = times[now];
    for (const paint of painters) paint(now);
  }
  root.querySelector(".pane strong").textContent = `Before: ${before}`;
  slider.max = times.length - 1;
  slider.oninput = () => show(slider.value);
  root.querySelector(".back").onclick = () => show(slider.valueAsNumber - 1);
  root.querySelector(".next").onclick = () => show(slider.valueAsNumber + 1);
  root.querySelector(".worst").onclick = () => show(worst);
  root.querySelector(".cut").hidden = !is_cut;
  show(worst);
}

// The live page's own charts: a buyer's load against its limits, and λ by round. Text is set as text.
const charts = (() => {
  const { BLUE, GREEN, VERMILION, GREY, draw, roundTicks, gridLines, stairs } = drawing;
  const LEFT = 66, BOTTOM = 222;
  // A narrow screen gets a narrower drawing, so that its text stays readable.
  const isNarrow = () => innerWidth < 480;
  const width = () => (isNarrow() ? 370 : 540), right = () => width() - 12, top = () => (isNarrow() ? 68 : 50);
  const LINES = [
    { stroke: "#000", "stroke-dasharray": "5 3", "stroke-width": 1.5 },
    { stroke: BLUE, "stroke-width": 3.5 },
    { stroke: GREEN, "stroke-width": 2 },
  ];

  // Draws the title and the vertical axis. `warp` is the axis's scale, if that is not linear.
  function frame(parent, title, values, warp = (value) => value, ticks) {
    const svg = draw(parent, "svg", { viewBox: `0 0 ${width()} 268`, role: "img", "aria-label": title });
    const least = values.reduce((a, b) => Math.min(a, b)), most = values.reduce((a, b) => Math.max(a, b));
    const margin = 0.06 * (warp(most) - warp(least)) || 0.1, low = warp(least) - margin, high = warp(most) + margin;
    const y = (value) => BOTTOM - ((BOTTOM - top()) * (warp(value) - low)) / (high - low);
    draw(svg, "text", { x: 0, y: 15, "font-weight": "bold" }, title);
    gridLines(svg, (ticks ?? roundTicks(low, high)).filter((tick) => warp(tick) >= low && warp(tick) <= high), y, LEFT, right());
    return [svg, y];
  }

  function load(parent, { title, times, limit, tolerance, low, high, lines }) {
    const values = [low, high, ...lines.map((line) => line.values)].flat().filter((value) => value !== null);
    if (!values.length) return;
    const [svg, y] = frame(parent, title, values), x = (period) => LEFT + ((right() - LEFT) * period) / times.length;
    const labels = (times[0].length > 5 ? 3 : 6) / (isNarrow() ? 1.5 : 1);
    times.forEach((time, t) => {
      if (t % Math.ceil(times.length / labels)) return;
      draw(svg, "line", { x1: x(t), x2: x(t), y1: top(), y2: BOTTOM + 6, stroke: "#d8d8d8" });
      draw(svg, "text", { x: x(t), y: 243, "text-anchor": "middle" }, time);
    });
    // What lies beyond the limits is shaded: of the player's result, or else of the baseline.
    const shaded = lines.find((line) => line.name === "Your result") ?? lines[0];
    shaded.values.forEach((value, t) => {
      const allowed = Math.min(Math.max(value, low[t] ?? -Infinity), high[t] ?? Infinity);
      if (value === null || Math.abs(allowed - value) <= tolerance) return;
      draw(svg, "rect", { class: "excess", x: x(t), width: x(1) - x(0), y: y(Math.max(value, allowed)), height: Math.abs(y(value) - y(allowed)), fill: VERMILION, opacity: 0.3 });
    });
    let left = 0, row = 32;
    const plot = (name, path, style) => {
      const label = draw(svg, "text", { "font-size": 14 }, name), length = 24 + label.getComputedTextLength();
      if (left + length > width()) [left, row] = [0, row + 18];
      label.setAttribute("transform", `translate(${left + 24} ${row + 5})`);
      const line = draw(svg, "path", { d: `${path}M${left} ${row}h20`, fill: "none", ...style });
      left += length + 10;
      return line;
    };
    plot(limit, stairs(low, x, y) + stairs(high, x, y), { stroke: VERMILION, "stroke-width": 7, opacity: 0.7 });
    // The dashed baseline goes on top, where no line that equals it can hide it.
    svg.append(lines.map((line, index) => plot(line.name, stairs(line.values, x, y), LINES[index]))[0]);
    const note = svg.querySelector(".excess") ? `Shaded: how far “${shaded.name}” misses` : `“${shaded.name}” never misses`;
    draw(svg, "text", { x: 0, y: 263, fill: GREY, "font-size": 13 }, `${note} the ${limit.toLowerCase()}.`);
  }

  function lambda(parent, { title, points }) {
    // One extreme price would flatten all the others, so the scale then turns logarithmic.
    const values = [0, ...points.map(([, value]) => value)], isWide = values.some((value) => Math.abs(value) > 3);
    const powers = [0.1, 1, 10, 100, 1e3, 1e4, 1e5, 1e6].flatMap((power) => [power, -power]);
    const [svg, y] = frame(parent, title, values, ...(isWide ? [(value) => Math.asinh(value / 0.05), [0, ...powers]] : []));
    const first = points[0][0], span = Math.max(points.at(-1)[0] - first, 6);
    const x = (round) => LEFT + 12 + ((right() - LEFT - 24) * (round - first)) / span;
    for (const round of roundTicks(first, first + span)) draw(svg, "text", { x: x(round), y: 243, "text-anchor": "middle" }, round);
    draw(svg, "text", { x: (LEFT + right()) / 2, y: 263, "text-anchor": "middle" }, "Round of this search");
    draw(svg, "text", { x: 0, y: 37, fill: GREY, "font-size": 14 }, `λ in EUR/kWh${isWide ? ", log scale" : ""}; last tried: ${+points.at(-1)[1].toPrecision(4)}`);
    draw(svg, "polyline", { points: points.map(([round, value]) => `${x(round)},${y(value)}`).join(" "), fill: "none", stroke: BLUE });
    for (const [round, value] of points) {
      draw(draw(svg, "circle", { cx: x(round), cy: y(value), r: points.length > 60 ? 2 : 4, fill: BLUE }), "title", {}, `Round ${round}: ${+value.toPrecision(4)} EUR/kWh`);
    }
  }

  const all = (one) => (parent, list) => {
    parent.replaceChildren();
    for (const each of list) one(parent, each);
  };
  return { loads: all(load), lambdas: all(lambda) };
})();

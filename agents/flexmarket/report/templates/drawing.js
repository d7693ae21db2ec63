// SVG helpers that every chart and diagram uses. Text is set as text, never as markup.
const drawing = (() => {
  const colours = { BLUE: "#0072b2", GREEN: "#009e73", ORANGE: "#e69f00", VERMILION: "#d55e00", GREY: "#666" };

  // Sets an element's attributes, and returns the element.
  function set(element, attributes) {
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    return element;
  }

  // Appends a new SVG element to `parent`, and returns the new element.
  function draw(parent, tag, attributes = {}, text = "") {
    const element = set(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes);
    element.textContent = text;
    return parent.appendChild(element);
  }

  // Returns the multiples of a round step (1, 2 or 5 × 10ⁿ) that cut a range into at most `parts`.
  function roundTicks(low, high, parts = 6) {
    const rough = (high - low) / parts, power = 10 ** Math.floor(Math.log10(rough));
    const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough), first = Math.ceil(low / step);
    return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step);
  }

  // Draws a labelled horizontal line at each tick. `y` maps a value to its height.
  function gridLines(svg, ticks, y, left, right) {
    for (const tick of ticks) {
      draw(svg, "line", { x1: left, x2: right, y1: y(tick), y2: y(tick), stroke: tick ? "#e4e4e4" : colours.GREY });
      draw(svg, "text", { x: left - 6, y: y(tick) + 5, "text-anchor": "end" }, +tick.toPrecision(6));
    }
  }

  // Returns the path of a step line with one value for each period. A null leaves a gap.
  const stairs = (values, x, y) => values
    .map((value, t) => (value === null ? "" : `${t && values[t - 1] !== null ? "V" : `M${x(t)} `}${y(value)}H${x(t + 1)}`))
    .join("");

  return { ...colours, set, draw, roundTicks, gridLines, stairs };
})();

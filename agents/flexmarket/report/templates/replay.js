// Steps through what report/conversation.py makes of a run. All text is set as text, never as markup.
const replay = (() => {
  const { BLUE, ORANGE, VERMILION, GREY, draw, roundTicks, gridLines, stairs } = drawing;
  const ROWS = 11;
  const FATES = { loss: "lost", dropout: "lost", duplicate: "twice", reorder: "held back", slow: "late" };
  const part = (selector) => document.querySelector(`#replay ${selector}`);
  const slider = part("input");
  let data;

  function drawSequence(svg, current) {
    const width = 540 / data.lanes.length, x = (lane) => (lane + 0.5) * width;
    data.lanes.forEach((name, lane) => {
      const label = draw(svg, "text", { x: x(lane), y: 18, "text-anchor": "middle", "font-weight": "bold", "font-size": 13 });
      label.textContent = name.length > 18 ? `${name.slice(0, 17)}…` : name;
      if (label.getComputedTextLength() > width - 6) {
        label.setAttribute("textLength", width - 6);
        label.setAttribute("lengthAdjust", "spacingAndGlyphs");
      }
      draw(svg, "line", { x1: x(lane), x2: x(lane), y1: 28, y2: 500, stroke: "#ccc", "stroke-width": 2 });
    });
    const first = Math.max(0, current - ROWS + 1);
    data.steps.slice(first, current + 1).forEach((step, row) => {
      const [from, to] = step.ends.map(x), y = 66 + 42 * row, way = Math.sign(to - from);
      const isCurrent = first + row === current, isLost = FATES[step.fault] === "lost";
      const colour = isLost ? VERMILION : isCurrent ? BLUE : GREY, tip = isLost ? to - way * 24 : to;
      const arrow = draw(svg, "g", { class: "arrow", fill: colour, "font-weight": isCurrent ? "bold" : "normal" });
      arrow.onclick = () => show(first + row);
      draw(arrow, "line", { x1: from, x2: tip - way * 8, y1: y, y2: y, stroke: colour,
        "stroke-width": isCurrent ? 3.5 : 1.5, "stroke-dasharray": isLost ? "5 4" : "none" });
      if (isLost) draw(arrow, "text", { x: tip, y: y + 6, "text-anchor": "middle", "font-size": 20 }, "×");
      else draw(arrow, "path", { d: `M${tip} ${y}l${-12 * way} -6v12z` });
      const label = [step.type, step.payload?.round ?? "", step.alike > 1 ? `×${step.alike}` : "", step.fault ? `(${FATES[step.fault]})` : ""];
      draw(arrow, "text", { x: (from + to) / 2, y: y - 8, "text-anchor": "middle", stroke: "#fff", "stroke-width": 4, "paint-order": "stroke" }, label.join(" "));
    });
  }

  function drawLoad(svg, view) {
    // One scale serves all steps, so that a change on the screen is a change of load.
    const [low, high] = data.range, periods = view.times.length;
    const x = (period) => 70 + (460 * period) / periods, y = (kwh) => 222 - (190 * (kwh - low)) / (high - low);
    gridLines(svg, roundTicks(low, high, 5), y, 70, 530);
    view.times.forEach((time, period) => {
      if (period % Math.ceil(periods / 6) === 0) draw(svg, "text", { x: x(period), y: 243, "text-anchor": "middle" }, time);
    });
    const unit = view.minutes === 60 ? "hour" : `${view.minutes} min`;
    draw(svg, "text", { transform: "translate(13 127) rotate(-90)", "text-anchor": "middle" }, `Net load (kWh per ${unit})`);
    draw(svg, "text", { x: 300, y: 264, "text-anchor": "middle" }, view.date ? `Time of day, from ${view.date}` : "Time of day");
    for (const [period] of view.asked) {
      draw(svg, "rect", { x: x(period), y: 32, width: 460 / periods, height: 190, fill: ORANGE, opacity: 0.2 });
    }
    if (!view.homes) {
      draw(svg, "text", { x: 70, y: 17, fill: GREY }, "No home has sent its plan yet.");
      return;
    }
    const diamond = (cx, cy) => draw(svg, "path", { d: `M${cx} ${cy - 6}l6 6l-6 6l-6 -6z`, fill: ORANGE, stroke: "#000" });
    draw(svg, "path", { d: `${stairs(view.load, x, y)}M70 12h24`, fill: "none", stroke: BLUE, "stroke-width": 3 });
    draw(svg, "path", { d: `${stairs(view.baseline, x, y)}M295 12h24`, fill: "none", stroke: "#000", "stroke-dasharray": "5 3" });
    draw(svg, "text", { x: 100, y: 17 }, view.homes === 1 ? "1 home's plan" : `${view.homes} homes' plans now`);
    draw(svg, "text", { x: 325, y: 17 }, "Baseline");
    const targets = view.asked.filter(([, kwh]) => kwh !== null);
    for (const [period, kwh] of targets) diamond(x(period + 0.5), y(kwh));
    if (targets.length) {
      diamond(420, 12);
      draw(svg, "text", { x: 432, y: 17 }, "Target");
    }
  }

  function show(index) {
    index = Math.min(Math.max(index, 0), data.steps.length - 1);
    const step = data.steps[index], [from, to] = step.ends.map((lane) => data.lanes[lane]);
    slider.value = index;
    const view = data.views[step.view];
    const session = data.sessions > 1 ? `Session ${step.session} of ${data.sessions}, ${view.date}, ${view.times[0] ?? ""} · ` : "";
    part(".place").textContent = `${session}${index + 1} of ${data.steps.length}, at ${step.time.toFixed(2)} s`;
    const example = step.alike > 1 ? ". One of them" : "";
    part(".lesson strong").textContent = `${from} → ${to}, ${step.type}${step.summary && `${example}: ${step.summary}`}.`;
    part(".lesson span").textContent = step.lesson;
    part(".topic").textContent = step.topic;
    part("pre").textContent = JSON.stringify(step.payload, null, 1)
      .replace(/\[[-\d\s.,e+]+\]/g, (numbers) => numbers.replace(/\s+/g, " "));
    part(".cut").hidden = !(data.is_cut && index === data.steps.length - 1);
    part(".sequence").replaceChildren();
    part(".load").replaceChildren();
    drawSequence(part(".sequence"), index);
    drawLoad(part(".load"), view);
  }

  slider.oninput = () => show(+slider.value);
  part(".back").onclick = () => show(+slider.value - 1);
  part(".next").onclick = () => show(+slider.value + 1);

  return (run, index) => {
    const values = run.views.flatMap((view) => [...view.load, ...view.baseline, ...view.asked.map((mark) => mark[1] ?? 0)]);
    const low = values.reduce((a, b) => Math.min(a, b), 0), high = values.reduce((a, b) => Math.max(a, b), 1);
    data = { ...run, range: [low - 0.04 * (high - low), high + 0.04 * (high - low)] };
    slider.max = run.steps.length - 1;
    if (run.steps.length) show(index);
  };
})();

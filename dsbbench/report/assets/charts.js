// Curves and clouds of draws.

// Okabe and Ito's colours, which stay apart for colour-blind readers.
const COLOURS = ["#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c510a", "#7b5ea7"];
const SHAPES = [
  "M-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0", "M-3.6-3.6h7.2v7.2h-7.2z", "M0-5l5 5-5 5-5-5z",
  "M0-5l5 9h-10z", "M0 5l5-9h-10z", "M-1.5-5h3v3.5h3.5v3h-3.5v3.5h-3v-3.5h-3.5v-3h3.5z",
  "M-5 0l9-5v10z", "M5 0l-9-5v10z", "M-4-4h8l-8 8h8z",
];
const styleOf = (place) => ({ colour: COLOURS[place % COLOURS.length], shape: SHAPES[place % SHAPES.length] });
const marker = (style, x, y) => svg("path", { d: style.shape, fill: style.colour, transform: `translate(${x} ${y})` });
const swatch = (style) => svg("svg", { class: "swatch", viewBox: "-6 -6 12 12" }, marker(style, 0, 0));
const legend = (series) =>
  html("div", { class: "legend" }, series.map(({ name, style }) => html("span", {}, swatch(style), name)));

// A scale from values to pixels, logarithmic if every value is positive and they range widely.
function scale(values, from, to) {
  const least = Math.min(...values), most = Math.max(...values);
  const log = least > 0 && most / least > 3;
  const warp = log ? Math.log10 : (value) => value;
  const padding = 0.07 * (warp(most) - warp(least)) || 0.1 * Math.abs(most) || 1;
  const low = warp(least) - padding, high = warp(most) + padding;
  const ticks = [];
  if (log) {
    const stride = Math.ceil((high - low) / 7);
    for (let power = Math.floor(low); power <= high; power += stride)
      for (const step of high - low > 2.2 ? [1] : [1, 2, 5]) ticks.push(step * 10 ** power);
  } else {
    const unit = 10 ** Math.floor(Math.log10((high - low) / 5));
    const step = unit * ([1, 2, 5].find((each) => (high - low) / (each * unit) <= 6) ?? 10);
    for (let i = 0; i <= 6; i++) ticks.push((Math.ceil(low / step) + i) * step);
  }
  const share = (value) => (log && value <= 0 ? 0 : (warp(value) - low) / (high - low));
  return {
    at: (value) => from + (to - from) * Math.min(Math.max(share(value), 0), 1),
    ticks: ticks.filter((tick) => share(tick) >= 0 && share(tick) <= 1),
  };
}

// Each series is {name, style, points: [{x, y, ends, title}]}, and each level is [value, words].
// A point with no title is a bend of the line, and has no marker.
function curves(series, levels, across, up) {
  const points = series.flatMap((each) => each.points);
  if (!points.length) return null;
  const width = Math.min(document.documentElement.clientWidth - 50, 520);
  const [left, right, top, bottom] = [56, width - 12, 10, 250];
  // Without a least span, the slightly different counts of one budget would fill the axis.
  const costs = points.map((point) => point.x);
  const narrow = Math.max(...costs) < 1.5 * Math.min(...costs);
  const x = scale(narrow ? [Math.min(...costs) / 2, Math.max(...costs) * 2] : costs, left, right);
  const y = scale([...points.map((point) => point.y), ...levels.map(([value]) => value)], bottom, top);
  const level = (value, kind) => svg("line", { class: kind, x1: left, x2: right, y1: y.at(value), y2: y.at(value) });
  const text = (place, anchor, words) => svg("text", { ...place, "text-anchor": anchor }, words);
  return svg(
    "svg", { class: "chart", viewBox: `0 0 ${width} 290`, role: "img", "aria-label": `${up} against ${across}` },
    y.ticks.map((tick) => [level(tick, "rule"), text({ x: left - 6, y: y.at(tick) + 4 }, "end", figures(tick, 6))]),
    x.ticks.map((tick) => [
      svg("line", { class: "rule", x1: x.at(tick), x2: x.at(tick), y1: top, y2: bottom }),
      text({ x: x.at(tick), y: bottom + 16 }, "middle", figures(tick, 6)),
    ]),
    text({ x: (left + right) / 2, y: 285 }, "middle", across),
    text({ transform: `translate(11 ${bottom / 2}) rotate(-90)` }, "middle", up),
    levels.map(([value, words]) => [level(value, "level"), text({ x: left + 4, y: y.at(value) - 4 }, "start", words)]),
    series.map(({ style, points: own }) => [
      svg("polyline", {
        points: own.map((point) => `${x.at(point.x)},${y.at(point.y)}`).join(" "),
        fill: "none", stroke: style.colour, "stroke-width": 1.8,
      }),
      own.filter((point) => point.title).map((point) => svg(
        "g", {}, svg("title", {}, point.title),
        point.ends && svg("line", {
          x1: x.at(point.x), x2: x.at(point.x), y1: y.at(point.ends[0]), y2: y.at(point.ends[1]),
          stroke: style.colour, opacity: 0.5,
        }),
        marker(style, x.at(point.x), y.at(point.y)),
      )),
    ]),
  );
}

// Each layer is [packed points, colour].
function scatter(layers, words) {
  const size = 680, margin = 8;
  const canvas = html("canvas", { width: size, height: size, role: "img", "aria-label": words });
  const pen = canvas.getContext("2d");
  pen.globalAlpha = 0.6;
  for (const [packed, colour] of layers) {
    const bytes = atob(packed);
    const at = (i) => margin + ((size - 2 * margin) * (bytes.charCodeAt(i) + 256 * bytes.charCodeAt(i + 1))) / 65535;
    pen.fillStyle = colour;
    for (let i = 0; i < bytes.length; i += 4) {
      pen.beginPath();
      pen.arc(at(i), size - at(i + 2), 4.5, 0, 2 * Math.PI);
      pen.fill();
    }
  }
  return canvas;
}

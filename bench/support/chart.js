import { writeFileSync } from "node:fs";
import { exact } from "./measure.js";

const [WIDTH, HEIGHT] = [760, 440];
const PLOT = { left: 72, right: 728, top: 84, bottom: 380 };
const COLORS = ["#0969da", "#6e7781", "#bc4c00"];
const GRID = "#d8dee4";

const text = (x, y, content, attributes = "") => `<text x="${x}" y="${y}" ${attributes}>${content}</text>`;
const between = (from, to, share) => Number((from + (to - from) * share).toFixed(1));

function legend(lines) {
  return lines.flatMap(({ label }, index) => {
    const left = PLOT.left + 200 * index;
    return [
      `<path d="M${left} 56h24" stroke="${COLORS[index]}" stroke-width="2"/>`,
      text(left + 32, 60, label.replaceAll("`", "")),
    ];
  });
}

function curve({ points }, color, x, y) {
  const corners = points.map(({ rate, p99 }) => `${x(rate)},${y(p99)}`).join(" ");
  const marks = points.flatMap(({ rate, p99, failed }) => [
    `<circle cx="${x(rate)}" cy="${y(p99)}" r="4" fill="${failed > 0 ? "#fff" : color}" stroke="${color}"/>`,
    ...(failed > 0 ? [text(x(rate) - 8, y(p99) - 8, `${exact(failed)} failed`, 'text-anchor="end"')] : []),
  ]);
  return [`<polyline points="${corners}" fill="none" stroke="${color}" stroke-width="2"/>`, ...marks];
}

/** p99 latency, on a log axis, against load. Each line has a `label`, and `points` of `{ rate, p99, failed }`. */
export function writeLatencyChart(file, title, lines) {
  const points = lines.flatMap((line) => line.points);
  const rates = [...new Set(points.map(({ rate }) => rate))];
  const powers = points.map(({ p99 }) => Math.log10(p99));
  const [lowest, highest] = [Math.floor(Math.min(...powers)), Math.floor(Math.max(...powers)) + 1];
  const x = (rate) => between(PLOT.left, PLOT.right, rate / (1.04 * Math.max(...rates)));
  const y = (ms) => between(PLOT.bottom, PLOT.top, (Math.log10(ms) - lowest) / (highest - lowest));
  const decades = Array.from({ length: highest - lowest + 1 }, (_, index) => 10 ** (lowest + index));
  const middle = (PLOT.top + PLOT.bottom) / 2;
  const elements = [
    `<title>${title}</title>`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    text(16, 28, title, 'font-size="16" font-weight="bold"'),
    ...legend(lines),
    ...decades.flatMap((ms) => [
      `<path d="M${PLOT.left} ${y(ms)}H${PLOT.right}" stroke="${GRID}"/>`,
      text(PLOT.left - 8, y(ms) + 4, exact(ms), 'text-anchor="end"'),
    ]),
    ...rates.flatMap((rate) => [
      `<path d="M${x(rate)} ${PLOT.top}V${PLOT.bottom + 4}" stroke="${GRID}"/>`,
      text(x(rate), PLOT.bottom + 20, exact(rate), 'text-anchor="middle"'),
    ]),
    text((PLOT.left + PLOT.right) / 2, PLOT.bottom + 44, "Calls a second", 'text-anchor="middle"'),
    text(20, middle, "p99 latency, ms (log scale)", `text-anchor="middle" transform="rotate(-90 20 ${middle})"`),
    ...lines.flatMap((line, index) => curve(line, COLORS[index], x, y)),
  ];
  const style = 'font-family="sans-serif" font-size="13" fill="#1f2328"';
  const svg = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${HEIGHT}" ${style}>`;
  writeFileSync(file, [svg, ...elements, "</svg>", ""].join("\n"));
}

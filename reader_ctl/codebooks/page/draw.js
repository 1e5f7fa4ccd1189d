"use strict";
// Axes and marks on a canvas.

const INK = "#1d2530", WALL = "#7a5c3e", GRID = "#dde1e6", BLUE = "#1f6fb2", ORANGE = "#e08a00";

function ticks([a, b], count) {
  const low = Math.min(a, b), high = Math.max(a, b), rough = (high - low) / count;
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 3, 5, 10].find((n) => n * unit >= rough), found = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) found.push(+(n * step).toPrecision(6));
  return found;
}

// Clears the canvas and draws axes. With `equal`, a unit is as long on both.
function axes(canvas, across, up, labels, equal) {
  const left = 48, top = 8, right = 14, bottom = 38, total = canvas.clientWidth;
  const shape = Math.abs((up[1] - up[0]) / (across[1] - across[0]));
  const height = equal ? Math.min((total - left - right) * shape, 520) : 230;
  const width = equal ? height / shape : total - left - right;
  canvas.width = total * devicePixelRatio;
  canvas.height = (height + top + bottom) * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const x = (value) => left + width * (value - across[0]) / (across[1] - across[0]);
  const y = (value) => top + height * (up[1] - value) / (up[1] - up[0]);
  Object.assign(pen, { font: "12px system-ui, sans-serif", fillStyle: INK, textAlign: "center" });
  for (const value of ticks(across, 7)) {
    line(pen, [[x(value), top], [x(value), top + height]], GRID);
    pen.fillText(value, x(value), top + height + 15);
  }
  pen.fillText(labels[0], left + width / 2, top + height + 32);
  pen.save();
  pen.rotate(-Math.PI / 2);
  pen.fillText(labels[1], -top - height / 2, 12);
  pen.restore();
  pen.textAlign = "right";
  for (const value of ticks(up, 6)) {
    line(pen, [[left, y(value)], [left + width, y(value)]], GRID);
    pen.fillText(value, left - 6, y(value) + 4);
  }
  return { pen, x, y };
}

function line(pen, points, colour, width = 1, dashes = []) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width }).setLineDash(dashes);
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
  pen.stroke();
}

function mark(pen, text, x, y, size) {
  Object.assign(pen, { font: `${size}px sans-serif`, textAlign: "center", textBaseline: "middle" });
  Object.assign(pen, { strokeStyle: "#fff", lineWidth: 3, fillStyle: INK }).setLineDash([]);
  pen.strokeText(text, x, y);
  pen.fillText(text, x, y);
}

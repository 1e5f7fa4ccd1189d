// The page's state and views. Every margin comes from the link budget in Python.

const data = JSON.parse(document.getElementById("data").textContent);
const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
const floats = (text) => new Float32Array(bytes(text).buffer);
const signed = (db) => `${db >= 0 ? "+" : "−"}${Math.abs(db).toFixed(1)} dB`;
const UNREAD = "#eceae5", state = { view: "footprint", layer: 0, place: null };
const blue = (db) => `hsl(208 70% ${82 - 2.6 * Math.min(db, 20)}%)`;
const red = (db) => `hsl(0 70% ${72 - 2 * Math.min(db, 20)}%)`;
const hue = (codeword) => `hsl(${(codeword * 137.5) % 360} 55% 62%)`;

const books = data.books.map((book, index) => ({
  ...book,
  codeword: 0,
  part: (name) => document.querySelector(`#book-${index} .${name}`),
  links: book.links.map(bytes),
  limits_passed: book.limits_passed.map(bytes),
  weights: floats(book.weights),
  steering: floats(book.steering),
}));

// One byte per place and codeword: the margin in half dB, and whether the users keep their SINR.
function link(book, place, codeword) {
  const byte = book.links[state.layer][place * book.codewords + codeword];
  return { codeword, db: (byte >> 1) / 2 - data.margin_span_db, kept: Boolean(byte & 1) };
}

const served = (found) => found.db >= 0 && found.kept;

function best(book, place) {
  let top = link(book, place, 0);
  for (let codeword = 1; codeword < book.codewords; codeword++) {
    const found = link(book, place, codeword);
    const isBetter = served(found) === served(top) ? found.db > top.db : served(found);
    if (isBetter) top = found;
  }
  return top;
}

const byMargin = (found) => found.db < 0 ? UNREAD : found.kept ? blue(found.db) : red(found.db);
const MARGINS = [["not read", UNREAD], ["served by 0 dB", blue(0)], ["10 dB", blue(10)], ["20 dB", blue(20)],
  ["read, but a user loses its SINR", red(10)]];
// One for each of data.limits, which colour-blind readers can tell apart, and the last for served.
const LIMIT_COLOURS = ["#6b6b6b", "#e69f00", "#332288", "#cc79a7", "#c62828", "#cfe3f3"];
const limitsPassed = (book, place) => book.limits_passed[state.layer][place];
const VIEWS = {
  limits: {
    keys: (book) => [["served", LIMIT_COLOURS.at(-1)], ...data.limits.map(([name, meaning], i) =>
      [`${meaning} (${name} ${book.lost_to[i].toFixed(3)})`, LIMIT_COLOURS[i]])],
    colour: (book, place) => LIMIT_COLOURS[limitsPassed(book, place)],
  },
  footprint: { keys: () => MARGINS, colour: (book, place) => byMargin(link(book, place, book.codeword)) },
  coverage: { keys: () => MARGINS, colour: (book, place) => byMargin(best(book, place)) },
  best: {
    keys: () => [["not served", UNREAD], ["the picked codeword", INK], ["a colour for each other one", hue(1)]],
    colour(book, place) {
      const found = best(book, place);
      return !served(found) ? UNREAD : found.codeword === book.codeword ? INK : hue(found.codeword);
    },
  },
  difference: {
    keys: () => [["served by neither", UNREAD], ["both", "#c9d3dd"],
      ["only this codebook", BLUE], ["only the other", ORANGE]],
    colour(book, place) {
      const [own, other] = [book, books.find((b) => b !== book)].map((b) => served(best(b, place)));
      return own ? (other ? "#c9d3dd" : BLUE) : other ? ORANGE : UNREAD;
    },
  },
};

function drawMap(book) {
  const { places, step_m } = data.layers[state.layer], view = VIEWS[state.view];
  const [[x0, y0], [x1, y1]] = data.bounds_m;  // With x ahead, +y is to the left.
  const { pen, x, y } = book.map = axes(book.part("map"), [y1, y0], [x0, x1], ["y, m", "x, m"], true);
  const side = Math.ceil(x(0) - x(step_m));
  places.forEach(([px, py], place) => {
    pen.fillStyle = view.colour(book, place);
    pen.fillRect(Math.round(x(py) - side / 2), Math.round(y(px) - side / 2), side, side);
  });
  if (book.room_m.length) {
    const [[back, right], [front, left]] = book.room_m;
    const corners = [[back, right], [front, right], [front, left], [back, left], [back, right]];
    line(pen, corners.map(([px, py]) => [x(py), y(px)]), WALL, 3);
  }
  for (const [px, py] of book.elements_m) mark(pen, "▲", x(py), y(px), 10);
  for (const user of book.users) mark(pen, "★", x(user.place_m[1]), y(user.place_m[0]), 20);
  const keys = view.keys(book).map(([text, colour]) => `<span class="key" style="--c:${colour}">${text}</span>`);
  if (book.room_m.length) keys.push(`<span class="key" style="--c:${WALL}">walls</span>`);
  book.part("legend").innerHTML = `${keys.join(" ")} ▲&nbsp;antenna${book.users.length ? " ★&nbsp;user" : ""}`;
}

function weight(book, beam, element) {
  const at = 2 * ((book.codeword * (1 + book.users.length) + beam) * book.elements_m.length + element);
  return book.weights.subarray(at, at + 2);
}

function eirpDbm(book, beam, angle) {
  let re = 0, im = 0;
  for (let m = 0, count = book.elements_m.length; m < count; m++) {
    const [a, b] = weight(book, beam, m), [c, d] = book.steering.subarray(2 * (angle * count + m));
    re += a * c - b * d;
    im += a * d + b * c;
  }
  return 10 * Math.log10(re * re + im * im) + 30;
}

function drawBeams(book) {
  const beams = ["Sensing", ...book.users.map((_, user) => `User ${user}`)], angles = book.angles_deg;
  const span = [book.peak_dbm - 50, book.peak_dbm + 2], labels = ["angle, degrees (90 is broadside)", "EIRP, dBm"];
  const { pen, x, y } = axes(book.part("pattern"), [angles[0], angles.at(-1)], span, labels);
  for (const user of book.users) line(pen, span.map((dbm) => [x(user.angle_deg), y(dbm)]), INK, 1, [4, 4]);
  for (let beam = beams.length - 1; beam >= 0; beam--) {
    const points = angles.map((angle, i) => [x(angle), y(Math.max(eirpDbm(book, beam, i), span[0]))]);
    line(pen, points, beam ? ORANGE : BLUE, 2);
  }
  const cells = (m) => beams.map((_, beam) => {
    const [re, im] = weight(book, beam, m);
    if (!re && !im) return "<td>off</td><td></td>";
    const dbm = 10 * Math.log10(re * re + im * im) + 30, degrees = Math.atan2(im, re) * 180 / Math.PI;
    return `<td>${dbm.toFixed(1)}</td><td>${degrees.toFixed(1)}</td>`;
  });
  book.part("weights").innerHTML =
    `<tr><th>Element</th>${beams.map((name) => `<th>${name}, dBm</th><th>phase, °</th>`).join("")}</tr>` +
    book.elements_m.map((_, m) => `<tr><td>${m}</td>${cells(m).join("")}</tr>`).join("");
}

function describe(found) {
  const beyond = found.db <= -data.margin_span_db ? "below " : "";
  const lost = found.db >= 0 && !found.kept ? ", but a user loses its SINR" : "";
  return `codeword ${found.codeword}, ${beyond}${signed(found.db)}${lost}`;
}

function readOut(book) {
  let text = "Point at the map for the margin there.";
  if (state.place !== null) {
    const [x, y] = data.layers[state.layer].places[state.place];
    const polar = `${Math.hypot(x, y).toFixed(1)} m at ${(Math.atan2(x, -y) * 180 / Math.PI).toFixed(0)}°`;
    text = `x ${x.toFixed(2)} m, y ${y.toFixed(2)} m (${polar}). ` +
      `Picked: ${describe(link(book, state.place, book.codeword))}. Best: ${describe(best(book, state.place))}.`;
    const limit = data.limits[limitsPassed(book, state.place)];
    if (limit) text += ` Not served: ${limit[1]}.`;
  }
  book.part("readout").textContent = text;
}

function pointAt(book, event) {
  const { places, step_m } = data.layers[state.layer], { x, y } = book.map;
  let nearest = Math.max(x(0) - x(step_m), 6);
  state.place = null;
  places.forEach(([px, py], place) => {
    const distance = Math.hypot(x(py) - event.offsetX, y(px) - event.offsetY);
    if (distance < nearest) [nearest, state.place] = [distance, place];
  });
  books.forEach(readOut);
}

function pick(book, codeword) {
  book.codeword = Math.min(Math.max(Math.round(+codeword) || 0, 0), book.codewords - 1);
  book.part("codeword").value = book.part("slider").value = book.codeword;
  for (const draw of [drawMap, drawBeams, readOut]) draw(book);
}

function redraw() {
  state.view = document.querySelector("#views :checked").value;
  state.layer = document.getElementById("layer").selectedIndex;
  state.place = null;
  for (const book of books) pick(book, book.codeword);
}

for (const book of books) {
  book.part("slider").oninput = book.part("codeword").onchange = (event) => pick(book, event.target.value);
  book.part("map").onpointermove = (event) => pointAt(book, event);
  book.part("map").onclick = (event) => {
    pointAt(book, event);
    if (state.place !== null) pick(book, best(book, state.place).codeword);
  };
}
document.querySelector("nav").onchange = window.onresize = redraw;
redraw();

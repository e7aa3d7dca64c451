// The columns of a visit. Positions are in the map frame, in metres.
const [X, Y, STATE, FIT, SIGMA] = [0, 1, 2, 3, 4];
const MARK_PIXELS = 22; // Marks of weak places stand at least this far apart.
const visitColour = (visit) => colour(!visit[STATE] && visit[FIT] < data.poorFit ? "poor" : data.states[visit[STATE]]);
const badness = (visit) => visit[STATE] * 10 - visit[FIT];
const visits = data.visits.sort((a, b) => badness(a) - badness(b)).map((visit) => [visit, visitColour(visit)]);

function circle(pen, [x, y], radius) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
}

function diamond(pen, [x, y], radius, paint) {
  stroke(pen, [[x + radius, y], [x, y + radius], [x - radius, y], [x, y - radius], [x + radius, y]], colour("ink"), 2);
  pen.fillStyle = colour(paint);
  pen.fill();
}

// A double arrow along the weak direction, or a cross where every direction is weak.
function drawWeak(pen, screen, places, paint, width, taken) {
  const side = Math.max(data.spacing, MARK_PIXELS / view.scale), half = 0.36 * MARK_PIXELS;
  for (const [x, y, direction] of places) {
    const key = `${Math.floor(x / side)} ${Math.floor(y / side)}`;
    if (taken.has(key)) continue;
    taken.add(key);
    for (const angle of known(direction) ? [direction] : [0, Math.PI / 2]) {
      const line = (points) => points.map(([a, b]) => transformed([...screen([x, y]), -angle], a, b));
      const heads = [1, -1].map((sign) => [[sign * (half - 3), 3], [sign * half, 0], [sign * (half - 3), -3]]);
      for (const points of [[[-half, 0], [half, 0]], ...heads]) stroke(pen, line(points), paint, width);
    }
  }
}

function draw() {
  const { pen, height, screen } = drawPicture();
  for (const [visit, paint] of visits) {
    circle(pen, screen(visit), Math.min(Math.max(0.3 * data.spacing * view.scale, 2), 6));
    pen.fillStyle = paint;
    pen.fill();
  }
  const taken = new Set();
  drawWeak(pen, screen, data.weak, colour("weak"), 2.2, taken);
  drawWeak(pen, screen, data.covered, colour("faint"), 1.2, taken);
  for (const [x, y, , listed] of data.reflectors) diamond(pen, screen([x, y]), 5, listed ? "reflector" : "paper");
  pen.strokeStyle = colour("lost");
  pen.lineWidth = 3;
  for (const [x, y, seconds] of data.halts) {
    circle(pen, screen([x, y]), Math.min(8 + Math.sqrt(seconds), 18));
    pen.stroke();
  }
  if (data.next) diamond(pen, screen(data.next), 9, "cloud");
  drawScale(pen, height);
}

map.addEventListener("pointermove", (event) => {
  const x = view.x + (event.offsetX - map.clientWidth / 2) / view.scale;
  const y = view.y - (event.offsetY - map.clientHeight / 2) / view.scale;
  const distance = (row) => Math.hypot(row[X] - x, row[Y] - y);
  const nearest = (rows) => rows.filter((row) => distance(row) < 10 / view.scale).sort((a, b) => distance(a) - distance(b))[0];
  const parts = [`x ${x.toFixed(2)}, y ${y.toFixed(2)}`], visit = nearest(data.visits), reflector = nearest(data.reflectors);
  if (visit) parts.push(`at worst ${data.states[visit[STATE]]}, fit ${visit[FIT]?.toFixed(2)}, spread ${visit[SIGMA]?.toFixed(2)} m`);
  if (reflector) parts.push(`reflector known to ${reflector[2].toFixed(3)} m`);
  byId("moment").textContent = parts.join(" · ");
});
byId("whole").onclick = () => {
  showPoints(data.bounds, 1);
  draw();
};
for (const button of document.querySelectorAll("[data-place]")) {
  button.onclick = () => {
    const corners = JSON.parse(button.dataset.place);
    showPoints([corners.slice(0, 2), corners.slice(-2)], 12);
    draw();
    map.scrollIntoView({ block: "nearest" });
  };
}
const [[left, low], [right, high]] = data.bounds;
map.style.maxHeight = `${Math.max(360, (map.clientWidth * (high - low + 4)) / (right - left + 1))}px`;
loadPicture();
byId("whole").onclick();

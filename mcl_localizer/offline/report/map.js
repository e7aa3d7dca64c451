"use strict";
// The map that every page shows, with its dragging and zooming. The script of the page follows, and defines `draw`.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const known = (value) => value !== null && value !== undefined;
const style = getComputedStyle(document.documentElement);
const colour = (name) => style.getPropertyValue("--" + name).trim();
const map = byId("map");
const view = { x: 0, y: 0, scale: 20 }; // The middle in metres, and pixels per metre.
const picture = new Image();

function prepare(canvas) {
  const width = canvas.clientWidth, height = canvas.clientHeight, pen = canvas.getContext("2d");
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  pen.lineJoin = pen.lineCap = "round";
  return { pen, width, height };
}

function stroke(pen, points, paint, width) {
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
  pen.strokeStyle = paint;
  pen.lineWidth = width;
  pen.stroke();
}

function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
}

// With no points, the whole map is shown.
function showPoints(points, margin = 8) {
  if (!points.length && picture.width) {
    const w = picture.width * data.map.pixel, h = picture.height * data.map.pixel;
    points = [[0, 0], [w, 0], [0, h], [w, h]].map(([a, b]) => transformed(data.map.origin, a, b));
  }
  if (!points.length) return;
  const [[left, right], [low, high]] = [0, 1].map((axis) => {
    const values = points.map((point) => point[axis]);
    return [Math.min(...values), Math.max(...values)];
  });
  const { clientWidth, clientHeight } = map;
  view.x = (left + right) / 2;
  view.y = (low + high) / 2;
  view.scale = 0.95 * Math.min(clientWidth / (right - left + margin), clientHeight / (high - low + margin));
}

function transformed([x, y, yaw], a, b) {
  const cos = Math.cos(yaw), sin = Math.sin(yaw);
  return [x + cos * a - sin * b, y + sin * a + cos * b];
}

function drawPicture() {
  const { pen, width, height } = prepare(map);
  // Canvases compute in single precision, so the view's middle is taken off first: a map may lie in UTM.
  const screen = ([x, y]) => [width / 2 + (x - view.x) * view.scale, height / 2 - (y - view.y) * view.scale];
  if (picture.width) {
    const size = data.map.pixel * view.scale;
    pen.save();
    pen.translate(...screen(data.map.origin));
    pen.rotate(-data.map.origin[2]);
    pen.scale(size, -size);
    pen.imageSmoothingEnabled = size < 1.5;
    pen.imageSmoothingQuality = "high";
    pen.drawImage(picture, 0, 0);
    pen.restore();
  }
  return { pen, height, screen };
}

function drawScale(pen, height) {
  const metres = roundStep(60 / view.scale), end = 14 + metres * view.scale;
  stroke(pen, [[14, height - 18], [14, height - 13], [end, height - 13], [end, height - 18]], colour("ink"), 1.5);
  pen.fillStyle = colour("ink");
  pen.fillText(`${+metres.toPrecision(1)} m`, 20, height - 19);
}

function zoom(factor, x = 0, y = 0) {
  const scale = Math.min(Math.max(view.scale * factor, 0.01), 2000);
  view.x += x / view.scale - x / scale;
  view.y -= y / view.scale - y / scale;
  view.scale = scale;
  draw();
}

function loadPicture() {
  picture.onload = byId("whole").onclick;
  if (data.map) picture.src = "data:image/png;base64," + data.map.png;
}

map.onpointerdown = (event) => map.setPointerCapture(event.pointerId);
map.onpointermove = (event) => {
  if (!event.buttons) return;
  view.x -= event.movementX / view.scale;
  view.y += event.movementY / view.scale;
  draw();
};
map.addEventListener("wheel", (event) => {
  event.preventDefault();
  zoom(event.deltaY < 0 ? 1.2 : 1 / 1.2, event.offsetX - map.clientWidth / 2, event.offsetY - map.clientHeight / 2);
}, { passive: false });
byId("closer").onclick = () => zoom(1.5);
byId("further").onclick = () => zoom(1 / 1.5);
window.onresize = () => draw();


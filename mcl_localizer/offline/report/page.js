// The columns of a sample. Times are in seconds, and poses in the map frame, in metres and radians.
const [TIME, X, Y, YAW, STATE, FIT, SPREAD, ERROR, CONFIDENCE] = [0, 1, 2, 3, 4, 5, 6, 7, 8];
const [THEIR_X, THEIR_Y, THEIR_YAW, OUR_FIT, THEIR_FIT, APART] = [9, 10, 11, 12, 13, 14]; // Only with a recorded pose.
const theirs = (row) => [row[TIME], row[THEIR_X], row[THEIR_Y], row[THEIR_YAW], 0];
// A path is tracked well, tracked with a poor fit, or in one of the other states.
const grade = (sample) => (sample[STATE] ? sample[STATE] + 1 : +(known(sample[FIT]) && sample[FIT] < data.poorFit));
const gradeColours = [data.states[0], "poor", ...data.states.slice(1)].map(colour);
const slider = byId("time");
const duration = Math.max(data.samples.at(-1)?.[TIME] ?? 0, 0.1);
const posed = data.samples.filter((sample) => sample[X] !== null);
const pressed = (id) => byId(id).getAttribute("aria-pressed") === "true";
const press = (id, on) => byId(id).setAttribute("aria-pressed", on);
const frame = () => data.frames[slider.value];

function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  return Array.from(new Int16Array(bytes.buffer), (value) => value / 100);
}

// Runs of one grade. A step far longer than its neighbours is a jump, and is not drawn as driven.
function runsOf(path) {
  const runs = [];
  path.forEach((sample, index) => {
    const before = path[index - 1];
    const jumped = before && Math.hypot(sample[X] - before[X], sample[Y] - before[Y]) > 1 + 2 * (sample[TIME] - before[TIME]);
    if (before && !jumped) runs.at(-1).points.push([sample[X], sample[Y]]);
    if (!before || jumped || grade(before) !== grade(sample)) {
      runs.push({ grade: grade(sample), points: [[sample[X], sample[Y]], [sample[X] + 1e-3, sample[Y]]] });
    }
  });
  return runs.sort((a, b) => a.grade - b.grade); // The worst on top.
}
const recorded = data.samples.filter((sample) => known(sample[THEIR_X])).map(theirs);
const runs = runsOf(posed), recordedRuns = runsOf(recorded);

const show = (poses) => showPoints(poses.map((sample) => [sample[X], sample[Y]]));

const placed = (pose, x, y) => transformed([pose[X], pose[Y], pose[YAW]], x, y);

function drawMap() {
  const [pose, , packedPoints, packedCloud] = frame() ?? [[0, null]];
  if (pressed("follow") && pose[X] !== null) [view.x, view.y] = [pose[X], pose[Y]];
  const { pen, height, screen } = drawPicture();
  if (data.reference) stroke(pen, data.reference.map(screen), colour("reference"), 1);
  for (const run of recordedRuns) stroke(pen, run.points.map(screen), colour("recorded"), 1.5);
  for (const run of runs) stroke(pen, run.points.map(screen), gradeColours[run.grade], run.grade ? 4 : 2);

  function drawRobotAndScan(at, robotPaint, scanPaint) {
    const points = unpack(packedPoints), [x, y] = screen([at[X], at[Y]]);
    const dart = [[13, 0], [-8, 8], [-4, 0], [-8, -8], [13, 0]].map(([a, b]) => placed([0, x, y, -at[YAW]], a, b));
    stroke(pen, dart, "white", 4);
    pen.fillStyle = colour(robotPaint);
    pen.fill();
    pen.fillStyle = colour(scanPaint);
    for (let i = 0; i < points.length; i += 2) {
      const [a, b] = screen(placed(at, points[i], points[i + 1]));
      pen.fillRect(a - 1.5, b - 1.5, 3, 3);
    }
  }

  if (known(pose[THEIR_X])) drawRobotAndScan(theirs(pose), "recorded", "recorded");
  if (pose[X] !== null) {
    const cloud = unpack(packedCloud);
    drawRobotAndScan(pose, "ink", "scan");
    pen.globalAlpha = 0.6;
    for (let i = 0, paint = colour("cloud"); i < cloud.length; i += 3) {
      const [a, b] = screen(placed(pose, cloud[i], cloud[i + 1])), yaw = pose[YAW] + cloud[i + 2];
      stroke(pen, [[a, b], [a + 5 * Math.cos(yaw), b - 5 * Math.sin(yaw)]], paint, 1.2);
    }
    pen.globalAlpha = 1;
  }
  drawScale(pen, height);
}

const MARGIN = { left: 42, right: 10, top: 8, bottom: 26 };

function chart(id, column, logarithmic, second) {
  const having = (index) => data.samples.filter((sample) => known(sample[index]));
  const canvas = byId(id), rows = having(column), others = having(second);
  canvas.parentElement.hidden = column >= ERROR && column !== CONFIDENCE && !rows.length;
  const level = (value) => (logarithmic ? Math.log10(Math.max(value, 0.001)) : value);
  const levels = [...rows.map((row) => level(row[column])), ...others.map((row) => level(row[second]))];
  const step = logarithmic ? 1 : data.recorded ? 0.5 : 0.25; // With more charts, each is lower.
  const low = Math.floor(Math.min(logarithmic ? -2 : 0, ...levels) / step) * step;
  const high = logarithmic ? Math.ceil(Math.max(-1, ...levels)) : 1;
  const across = (time) => MARGIN.left + (time / duration) * (canvas.clientWidth - MARGIN.left - MARGIN.right);
  const background = Object.assign(document.createElement("canvas"), { width: 0 }); // Drawn again only when the size changes.
  canvas.onpointerdown = canvas.onpointermove = (event) => {
    if (event.buttons) seek(((event.offsetX - across(0)) / (across(duration) - across(0))) * duration);
  };

  function drawAxesAndData(pen, height) {
    const floor = height - MARGIN.bottom, up = (at) => floor - ((at - low) / (high - low)) * (floor - MARGIN.top);
    pen.fillStyle = colour("halt");
    for (const [start, end] of data.halts) {
      pen.fillRect(across(start), MARGIN.top, Math.max(across(Math.min(end, duration)) - across(start), 2), floor - MARGIN.top);
    }
    pen.fillStyle = colour("faint");
    pen.textAlign = "right";
    for (let at = low; at <= high; at += step) {
      stroke(pen, [[across(0), up(at)], [across(duration), up(at)]], colour("line"), 1);
      pen.fillText(logarithmic ? +(10 ** at).toPrecision(1) : at, MARGIN.left - 6, up(at) + 4);
    }
    pen.textAlign = "center";
    for (let time = 0, tick = roundStep(duration / 7); time < 0.97 * duration; time += tick) {
      pen.fillText(`${+time.toFixed(2)} s`, across(time), height - 3);
    }
    pen.setLineDash([4, 3]);
    for (const time of data.triggers ?? []) {
      const at = across(Math.min(time, duration));
      stroke(pen, [[at, MARGIN.top], [at, floor]], colour("lost"), 1);
    }
    pen.setLineDash([]);
    stroke(pen, others.map((row) => [across(row[TIME]), up(level(row[second]))]), colour("recorded"), 1);
    stroke(pen, rows.map((row, i) => [across(row[TIME]), up(levels[i])]), "#3d5a80", 1);
    gradeColours.forEach((paint, number) => {
      pen.fillStyle = paint;
      data.samples.forEach((sample, i) => {
        const start = across(sample[TIME]), end = across(data.samples[i + 1]?.[TIME] ?? duration);
        if (grade(sample) === number) pen.fillRect(start, floor + 4, Math.max(end - start + 0.5, 2), 6);
      });
    });
  }

  return () => {
    if (!canvas.clientWidth) return;
    const { pen, width, height } = prepare(canvas);
    if (background.width === canvas.width && background.height === canvas.height) {
      pen.drawImage(background, 0, 0, width, height);
    } else {
      drawAxesAndData(pen, height);
      [background.width, background.height] = [canvas.width, canvas.height];
      background.getContext("2d").drawImage(canvas, 0, 0);
    }
    const now = across(frame()?.[0][TIME] ?? 0);
    stroke(pen, [[now, MARGIN.top], [now, height - MARGIN.bottom + 10]], colour("scan"), 1.5);
  };
}

const charts = [
  chart("confidence", CONFIDENCE, false), chart("fit", FIT, false), chart("spread", SPREAD, true), chart("error", ERROR, true),
  chart("fits", OUR_FIT, false, THEIR_FIT), chart("apart", APART, true),
];

function draw() {
  drawMap();
  charts.forEach((drawChart) => drawChart());
  if (!frame()) return;
  const [now, particles] = frame();
  const parts = [`${now[TIME].toFixed(1)} s`, data.states[now[STATE]], `confidence ${now[CONFIDENCE]?.toFixed(2)}`, `fit ${now[FIT]?.toFixed(2)}`];
  if (now[X] !== null) parts.push(`x ${now[X].toFixed(2)}, y ${now[Y].toFixed(2)}, ${((now[YAW] * 180) / Math.PI).toFixed(0)}°`);
  if (now[SPREAD] !== null) parts.push(`spread ${now[SPREAD].toFixed(3)} m`);
  if (now[ERROR] !== null) parts.push(`error ${now[ERROR].toFixed(3)} m`);
  if (known(now[APART])) parts.push(`${now[APART].toFixed(2)} m from the recorded pose`);
  if (known(now[OUR_FIT])) parts.push(`this scan fits ${now[OUR_FIT].toFixed(2)} here and ${now[THEIR_FIT].toFixed(2)} there`);
  byId("moment").textContent = [...parts, `${particles} particles`].join(" · ");
}

function seek(time) {
  const index = data.frames.findIndex(([sample]) => sample[TIME] >= time);
  slider.value = index < 0 ? slider.max : index;
  draw();
}

let player = 0;
function play(on) {
  clearInterval(player);
  press("play", on);
  if (!on) return;
  if (slider.value === slider.max) slider.value = 0;
  player = setInterval(() => {
    slider.stepUp();
    draw();
    if (slider.value === slider.max) play(false);
  }, 50);
}

map.addEventListener("pointermove", (event) => event.buttons && press("follow", false), { capture: true });
byId("play").onclick = () => play(!pressed("play"));
byId("follow").onclick = () => {
  press("follow", !pressed("follow"));
  zoom(pressed("follow") ? Math.max(1, 35 / view.scale) : 1);
};
byId("whole").onclick = () => {
  press("follow", false);
  show([...posed, ...recorded]);
  draw();
};
for (const button of document.querySelectorAll("[data-time]")) {
  button.onclick = () => {
    seek(+button.dataset.time);
    if (button.closest("#answer") && frame()) {
      press("follow", false);
      show([frame()[0], theirs(frame()[0])].filter((pose) => known(pose[X])));
      draw();
    }
    map.scrollIntoView({ block: "nearest" });
  };
}
slider.max = Math.max(data.frames.length - 1, 0);
slider.value = Math.max(data.frames.findIndex(([, , points]) => points), 0);
slider.oninput = draw;
byId("reference-key").hidden = !data.reference;
byId("halt-key").hidden = !data.halts.length;
byId("recorded-key").hidden = !data.recorded;
loadPicture();
byId("whole").onclick();
if (data.triggers?.length) seek(data.triggers[0] - 0.005);
else if (data.recorded) seek(+document.querySelector("#answer button").dataset.time); // The largest difference.

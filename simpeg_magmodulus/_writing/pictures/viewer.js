// The rotatable view. It fills triangles into its own depth buffer, so it needs no WebGL and
// works over a remote desktop too. x is east, y north and z up; the projection is orthographic.
"use strict";
(() => {
  const element = (id) => document.getElementById(id);
  const scene = JSON.parse(element("scene").textContent);
  const canvas = element("view");
  const context = canvas.getContext("2d");

  const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer;
  const floats = (text) => new Float32Array(bytes(text));
  const unpack = (surface) => ({
    label: surface.label,
    colour: [1, 3, 5].map((at) => parseInt((surface.colour ?? "#8894a0").substr(at, 2), 16)),
    vertices: floats(surface.vertices),
    faces: new Uint32Array(bytes(surface.faces)),
  });
  const bodies = scene.bodies.map(unpack);
  const truth = scene.truth.map(unpack);
  const shells = scene.shells.map((shell) => ({ ...unpack(shell), level: shell.level }));
  const planned = scene.planned.map((hole) => ({ ...hole, points: floats(hole.points) }));
  const ground = scene.ground.map(floats);
  const holes = scene.holes.map((hole) => ({ ...hole, points: floats(hole.points) }));

  const view = { azimuth: -30, elevation: 25, zoom: 1, x: 0, y: 0 };
  let ratio = 1; // canvas pixels to a CSS pixel
  let owners = []; // the body seen at each pixel, from 1
  let waiting = false;

  // Turn x, y, z triples into pixels across, pixels down, and nearness to the eye.
  function project(points) {
    const [a, e] = [view.azimuth, view.elevation].map((angle) => (angle * Math.PI) / 180);
    const [sinA, cosA, sinE, cosE] = [Math.sin(a), Math.cos(a), Math.sin(e), Math.cos(e)];
    const scale = view.zoom * Math.min(0.8 * canvas.width, 0.96 * canvas.height);
    const [left, top] = [canvas.width / 2 + view.x * ratio, canvas.height / 2 + view.y * ratio];
    const out = new Float32Array(points.length);
    for (let i = 0; i < points.length; i += 3) {
      const away = points[i + 1] * cosA - points[i] * sinA;
      out[i] = left + scale * (points[i] * cosA + points[i + 1] * sinA);
      out[i + 1] = top - scale * (away * sinE + points[i + 2] * cosE);
      out[i + 2] = scale * (points[i + 2] * sinE - away * cosE);
    }
    return out;
  }

  // Paint surfaces over the canvas, and return the surface seen at each pixel.
  function paint(surfaces, opacity) {
    const { width, height } = canvas;
    const image = new ImageData(width, height);
    const pixels = image.data;
    const nearest = new Float32Array(width * height).fill(-Infinity);
    const seen = new Uint32Array(width * height);
    surfaces.forEach(({ vertices, faces, colour }, index) => {
      const p = project(vertices);
      for (let f = 0; f < faces.length; f += 3) {
        const a = 3 * faces[f], b = 3 * faces[f + 1], c = 3 * faces[f + 2];
        const ux = p[b] - p[a], uy = p[b + 1] - p[a + 1], uz = p[b + 2] - p[a + 2];
        const vx = p[c] - p[a], vy = p[c + 1] - p[a + 1], vz = p[c + 2] - p[a + 2];
        const nx = uy * vz - uz * vy, ny = uz * vx - ux * vz, nz = ux * vy - uy * vx;
        if (nz >= 0) continue; // faces away
        const lit = (0.35 * nx + 0.5 * ny - 0.79 * nz) / Math.sqrt(nx * nx + ny * ny + nz * nz);
        const shade = 0.45 + 0.62 * Math.max(lit, 0);
        const x0 = Math.max(0, Math.ceil(Math.min(p[a], p[b], p[c])));
        const x1 = Math.min(width - 1, Math.max(p[a], p[b], p[c]));
        const y0 = Math.max(0, Math.ceil(Math.min(p[a + 1], p[b + 1], p[c + 1])));
        const y1 = Math.min(height - 1, Math.max(p[a + 1], p[b + 1], p[c + 1]));
        for (let y = y0; y <= y1; y++) {
          for (let x = x0; x <= x1; x++) {
            const s = ((x - p[a]) * vy - (y - p[a + 1]) * vx) / nz;
            const t = ((y - p[a + 1]) * ux - (x - p[a]) * uy) / nz;
            if (s < -1e-6 || t < -1e-6 || s + t > 1 + 1e-6) continue;
            const at = y * width + x, z = p[a + 2] + s * uz + t * vz;
            if (z <= nearest[at]) continue;
            nearest[at] = z;
            seen[at] = index + 1;
            for (let k = 0; k < 3; k++) pixels[4 * at + k] = colour[k] * shade;
            pixels[4 * at + 3] = 255 * opacity;
          }
        }
      }
    });
    const layer = Object.assign(document.createElement("canvas"), { width, height });
    layer.getContext("2d").putImageData(image, 0, 0);
    context.drawImage(layer, 0, 0);
    return seen;
  }

  function stroke(points, colour) {
    const p = project(points);
    context.strokeStyle = colour;
    context.beginPath();
    for (let i = 3; i < p.length; i += 3) {
      if (Number.isNaN(p[i - 2] + p[i + 1])) continue;
      context.moveTo(p[i - 3], p[i - 2]);
      context.lineTo(p[i], p[i + 1]);
    }
    context.stroke();
  }

  // The four edges of the box along an axis, each as its two ends.
  function edges(axis) {
    return [[-1, -1], [-1, 1], [1, -1], [1, 1]].map((signs) =>
      [-1, 1].flatMap((end) => {
        const corner = [...signs];
        corner.splice(axis, 0, end);
        return corner.map((sign, k) => sign * scene.half[k]);
      }),
    );
  }

  // Name each axis, and give its limits, along its lowest edge on screen or else its leftmost.
  function labelAxes() {
    const middle = project([0, 0, 0]);
    context.fillStyle = "#1f2328";
    context.font = `${12 * ratio}px system-ui, sans-serif`;
    context.textBaseline = "middle";
    ["Easting (m)", "Northing (m)", "Elevation (m)"].forEach((name, axis) => {
      const rank = (p) => (axis === 2 ? 0 : p[1] + p[4]) - 0.001 * (p[0] + p[3]);
      const p = edges(axis).map(project).sort((a, b) => rank(b) - rank(a))[0];
      const length = Math.hypot(p[3] - p[0], p[4] - p[1]);
      if (length < 45 * ratio) return;
      let [outX, outY] = [(p[4] - p[1]) / length, (p[0] - p[3]) / length];
      if (outX * (p[0] - middle[0]) + outY * (p[1] - middle[1]) < 0) [outX, outY] = [-outX, -outY];
      context.textAlign = outX > 0.2 ? "left" : outX < -0.2 ? "right" : "center";
      const inset = (8 * ratio) / length;
      const [low, high] = scene.limits[axis];
      for (const [text, share] of [[low, inset], [name, 0.5], [high, 1 - inset]]) {
        const x = p[0] + share * (p[3] - p[0]) + 12 * ratio * outX;
        context.fillText(text, x, p[1] + share * (p[4] - p[1]) + 12 * ratio * outY);
      }
    });
  }

  function draw() {
    waiting = false;
    ratio = Math.min(window.devicePixelRatio, 1.5);
    canvas.width = Math.max(1, canvas.clientWidth * ratio);
    canvas.height = Math.max(1, canvas.clientHeight * ratio);
    context.lineWidth = ratio;
    [0, 1, 2].flatMap(edges).forEach((edge) => stroke(edge, "#aab1b8"));
    const shown = shells.filter(({ level }) => element(`show-${level}`).checked);
    const solid = element("show-bodies")?.checked ?? true;
    owners = solid ? paint(bodies, 1) : [];
    shown.forEach((shell, k) => paint([shell], k || solid ? 0.4 : 1));
    if (element("show-truth")?.checked) paint(truth, 0.4);
    if (element("show-ground").checked) ground.forEach((line) => stroke(line, "#6b4f2a40"));
    for (const { colour, points } of holes) {
      const p = project(points);
      context.fillStyle = colour;
      for (let i = 0; i < p.length; i += 3) {
        context.fillRect(p[i] - 2 * ratio, p[i + 1] - 2 * ratio, 4 * ratio, 4 * ratio);
      }
    }
    labelAxes();
    context.lineWidth = 2.5 * ratio;
    context.textAlign = "left";
    for (const { label, points } of planned) {
      stroke(points, "#12355b");
      const [x, y] = project(points);
      context.fillText(label, x + 5 * ratio, y - 7 * ratio);
    }
  }

  function redraw() {
    if (!waiting) requestAnimationFrame(draw);
    waiting = true;
  }

  function turn(across, down) {
    view.azimuth -= across;
    view.elevation = Math.max(-90, Math.min(90, view.elevation + down));
    redraw();
  }

  function zoom(factor) {
    const next = Math.max(0.3, Math.min(40, view.zoom * factor));
    view.x *= next / view.zoom;
    view.y *= next / view.zoom;
    view.zoom = next;
    redraw();
  }

  let last = null;
  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    last = event;
  };
  canvas.onpointerup = canvas.onpointercancel = () => (last = null);
  canvas.onpointermove = (event) => {
    if (!last) {
      const [x, y] = [event.offsetX, event.offsetY].map((at) => Math.floor(at * ratio));
      element("picked").textContent = bodies[owners[y * canvas.width + x] - 1]?.label ?? "";
      return;
    }
    const [across, down] = [event.clientX - last.clientX, event.clientY - last.clientY];
    last = event;
    if (!event.shiftKey) return turn(0.4 * across, 0.4 * down);
    view.x += across;
    view.y += down;
    redraw();
  };
  canvas.onwheel = (event) => {
    if (document.activeElement !== canvas) return; // let the page scroll past
    event.preventDefault();
    zoom(1.15 ** -Math.sign(event.deltaY));
  };
  const keys = {
    ArrowLeft: () => turn(-5, 0),
    ArrowRight: () => turn(5, 0),
    ArrowUp: () => turn(0, -5),
    ArrowDown: () => turn(0, 5),
    "+": () => zoom(1.15),
    "-": () => zoom(1 / 1.15),
  };
  canvas.onkeydown = (event) => {
    if (!(event.key in keys) || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    keys[event.key]();
  };
  for (const button of document.querySelectorAll("[data-view]")) {
    button.onclick = () => {
      const [azimuth, elevation] = button.dataset.view.split(",").map(Number);
      Object.assign(view, { azimuth, elevation, zoom: 1, x: 0, y: 0 });
      redraw();
    };
  }
  document.querySelector(".controls").onchange = window.onresize = redraw;
  draw();
})();

// Asks the server how the run stands, again and again, and shows each answer.

import { showCurves } from "./curves.js";
import { clearAgent, showAgent, showJournal } from "./lists.js";
import { Drawing, Table } from "./network.js";
import { byId, classify, count, duration, write } from "./parts.js";

const STATE_MS = 150; // between requests for the state
const DETAIL_MS = 400; // between requests for the curves, and for the picked agent
const GRACE_MS = 700; // without an answer, after which a failed request counts
const TIMEOUT_MS = 5000;
const PHASE_TONES = { starting: "idle", running: "good", completed: "idle", aborted: "bad", crashed: "bad" };

let network, drawing, table, state, curves; // the latest of each, all of one run
let picked = null;
let lastAnswer = -Infinity; // when the server last answered
let drawn = null; // the question that `curves` answers

async function ask(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

function announce(tone, claim, reasons) {
  classify(byId("coverage"), tone);
  write(byId("claim"), claim);
  write(byId("reasons"), reasons.join(" "));
}

function showPhase(tone, words) {
  classify(byId("phase"), `pill ${tone}`);
  write(byId("phase"), words);
}

function pick(node) {
  picked = node === picked ? null : node;
  clearAgent(network, picked);
  showNodes();
  followAgent().catch(console.warn);
}

function begin(next) {
  [network, picked, curves, drawn] = [next, null, null, null];
  const buses = network.labels.length - network.units;
  const units = `${count(network.units)} ${network.grid ? "converter" : "unit"}${network.units > 1 ? "s" : ""}`;
  document.title = `${network.name}: passigrid watch`;
  write(byId("name"), network.name);
  write(byId("description"), network.description ?? "");
  write(byId("scope"), network.scope);
  write(byId("outside"), "");
  const channels = network.channels.length ? ", dotted channels" : "";
  write(byId("census"), units + (buses ? `, ${count(buses)} bus${buses > 1 ? "es" : ""}` : "") + channels);
  write(byId("recent"), `Last ${duration(network.recent * network.sample_time)}`);
  for (const id of ["journal", "curves", "legend"]) byId(id).replaceChildren();
  byId("run").hidden = false;
  table = new Table(network, pick);
  drawing = new Drawing(network, pick);
  clearAgent(network, picked);
}

function showNodes() {
  table.show(state, picked);
  drawing.show(state, picked);
}

function showState() {
  const { phase, reason, steps, when, coverage, verdict } = state;
  showPhase(PHASE_TONES[phase], phase);
  if (verdict) {
    const covered = verdict.tone === "bad" ? [] : [`${coverage.words}.`];
    const tone = verdict.tone === "good" && coverage.tone !== "good" ? "warn" : verdict.tone;
    announce(tone, verdict.headline, [...verdict.reasons, ...covered, ...coverage.reasons]);
  } else {
    const ending = reason ? [`The run has ended: ${reason}.`] : [];
    announce(coverage.tone, coverage.words, [...coverage.reasons, ...ending]);
  }
  write(byId("clock"), `${when} of ${network.end}`);
  byId("progress").value = steps / network.steps;
  showNodes();
  showJournal(network, state);
}

function showNoRun({ folder, problem }) {
  network = state = curves = null;
  byId("run").hidden = true;
  byId("progress").value = 0;
  for (const id of ["description", "scope", "outside", "clock"]) write(byId(id), "");
  write(byId("name"), "passigrid");
  showPhase(problem ? "bad" : "idle", problem ? "unreadable" : "waiting");
  if (problem) announce("bad", "The run cannot be read", [problem]);
  else announce("idle", "Waiting for a run", [`It will show here once it starts in ${folder}.`]);
}

async function followState() {
  try {
    const next = await ask("state");
    if (next.run && next.run !== network?.run) {
      const whole = await ask("network");
      if (whole.run !== next.run) return;
      begin(whole);
    }
    lastAnswer = performance.now();
    document.body.classList.remove("stale");
    if (!next.run) return showNoRun(next);
    state = next;
    showState();
  } catch (error) {
    // A browser drops its requests whenever a container comes or goes, so one miss tells nothing.
    if (performance.now() - lastAnswer < GRACE_MS) return;
    // What was shown of a run that has ended stays true. Of any other, nothing is known now.
    if (["completed", "aborted"].includes(state?.phase)) return;
    document.body.classList.add("stale");
    showPhase("bad", "no answer");
    announce("idle", "Nothing is known of the run now", [`The view's server does not answer (${error.message}).`]);
  }
}

async function followCurves() {
  const question = () => `curves?${byId("window").value}${picked === null ? "" : `&node=${picked}`}`;
  const asked = question();
  if (!state || (asked === drawn && curves.read === state.steps)) return;
  const next = await ask(asked);
  if (next.run !== network?.run || asked !== question()) return;
  [curves, drawn] = [next, asked];
  showCurves(network, curves, picked);
  const behind = curves.read < curves.stop;
  const outside = curves.outside
    ? `This run has been outside the covered range for ${duration(curves.outside * network.sample_time)}.`
    : "";
  write(byId("outside"), behind ? `Reading the run: ${Math.floor((100 * curves.read) / curves.stop)} %.` : outside);
  return behind;
}

async function followAgent() {
  const node = picked;
  if (!state || node === null || node >= network.units) return;
  const agent = await ask(`agent?node=${node}`);
  if (agent.run === network?.run && node === picked) showAgent(agent);
}

// One question of each kind at a time, so that a slow server is never given a queue.
async function repeat(follow, milliseconds) {
  for (;;) {
    const behind = await follow().catch(console.warn);
    await new Promise((resolve) => setTimeout(resolve, behind ? 20 : milliseconds));
  }
}

new ResizeObserver(() => {
  if (!state) return;
  drawing = new Drawing(network, pick);
  showNodes();
}).observe(byId("network"));
new ResizeObserver(() => curves && showCurves(network, curves, picked)).observe(byId("curves"));
byId("find").addEventListener("input", showNodes);
repeat(followState, STATE_MS);
repeat(followCurves, DETAIL_MS);
repeat(followAgent, DETAIL_MS);

// Shows a run of explorer-run.js. The address holds the edition, the rules, the nodes and the reader's choices.
addEventListener("DOMContentLoaded", () => {
  const root = document.querySelector(".mcx-explorer");
  const find = (selector) => root.querySelector(selector);
  const SWITCHES = ["edition", "model", "setting"];
  const inputs = (name) => [...root.querySelectorAll(`input[name=${name}]`)];
  const chosen = (name) => inputs(name).find((input) => input.checked).value;
  const inService = (three) => three[inputs("service").findIndex((input) => input.checked)];
  // The script is kept apart from the run, so that a choice which does not arise under some rules is not lost for others.
  let run, script = "", replays = 0, lastPressed;

  function make(tag, attributes = {}, ...children) {
    const isShape = ["svg", "line", "circle", "marker", "path"].includes(tag);
    const element = document.createElementNS(`http://www.w3.org/${isShape ? "2000/svg" : "1999/xhtml"}`, tag);
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    element.append(...children.filter(Boolean));
    return element;
  }
  const span = (kind, ...children) => make("span", { class: kind }, ...children);
  const link = (text, href) => (href ? make("a", { href }, text) : text);
  const breach = ([name, page, says], words) => span("breach", make("b", {}, link(name, page), ` ${words}.`), ` ${says}`);

  async function tables(name) {
    if (!window.mcxExplorer?.[name]) {
      const file = make("script", { src: `${root.dataset.tables}${name}.js` });
      await new Promise((done) => document.head.append(Object.assign(file, { onload: done, onerror: done })));
    }
    return window.mcxExplorer?.[name];
  }

  // An address that was made for other tables is followed as far as it fits.
  function follow() {
    const parts = location.hash.slice(1).split("/");
    SWITCHES.forEach((name, at) => inputs(name).forEach((input) => input.value === parts[at] && (input.checked = true)));
    mcxSwitches.choose("edition", chosen("edition"));
    script = parts[SWITCHES.length] ?? "";
    return replay();
  }

  async function replay() {
    const name = `${chosen("model")}-${chosen("edition")}`, own = ++replays;
    const loaded = await tables(name);
    if (own !== replays) return;
    root.classList.toggle("failed", !loaded);
    if (!loaded) return showFailure(name);
    run = new McxRun(loaded, chosen("setting")).play(script);
    show();
    find(".rung.breaks")?.select();
  }

  const fragment = () => `#${SWITCHES.map(chosen).join("/")}/${script}`;
  const remember = () => history.replaceState(null, "", fragment());

  function change(how) {
    how();
    run.skipped = 0;
    script = run.script;
    remember();
    show();
  }

  // After a click, another button may stand under the pointer. The rest of a double click is not meant for that one.
  function onPress(button, how) {
    button.onclick = ({ detail: clicks }) => {
      if (clicks > 1 && button.textContent !== lastPressed) return;
      lastPressed = button.textContent;
      change(how);
    };
    return button;
  }

  function showFailure(name) {
    const again = Object.assign(make("button", {}, "Try again"), { onclick: replay });
    const why = span("breach", make("b", {}, "The explorer could not load its tables. "), `It needs the file ${root.dataset.tables}${name}.js. Your choices are kept.`);
    find(".choices").replaceChildren();
    find(".verdict").replaceChildren(why, again);
    find("[data-do=undo]").disabled = find("[data-do=reset]").disabled = true;
    delete root.dataset.shows;
  }

  function wordsFor({ verb, cause, move, place }) {
    const label = inService(cause.label), node = run.nodes[place]?.[0];
    if (verb === "command") return run.nodes[1][1] === "client" ? `On the ${node.split(".")[1]}, ${label}` : label.replace(/^t/, "T");
    if (verb === "timer") return `At ${node}, ${label}`;
    if (verb === "release") return `Release the delayed ${label}`;
    if (verb === "deliver") return cause.sip ? "Deliver it" : `${node} gives up waiting`;
    return { lose: "Lose it", delay: "Delay it" }[verb] ?? `Deliver it, and ${move.unusual.map(([, words]) => words).join(" and ")}`;
  }

  function showChoices() {
    const button = (text, kind, how) => onPress(make("button", { class: kind }, text), () => run.asOneClick(how));
    const choices = run.choices(), { cause } = choices[0] ?? {};
    const buttons = choices.map((choice) =>
      Object.assign(button(wordsFor(choice), choice.verb, () => run.take(choice)), { disabled: !run.isKnown(choice) }));
    if (choices.some(({ isUsual }) => isUsual)) buttons.splice(1, 0, button("Deliver everything", "all", () => run.deliver()));
    const next = run.state.queue.length && cause.sip && make("p", {}, make("b", {}, inService(cause.label)), ` is on its way from ${cause.from} to ${cause.to}.`);
    const beyond = buttons.some(({ disabled }) => disabled) && make("p", { class: "aside" }, "A greyed choice leads past what this page has worked out. Undo a step, or reset.");
    const hadFocus = find(".choices").contains(document.activeElement);
    find(".choices").replaceChildren(...[next, ...buttons, beyond].filter(Boolean));
    if (hadFocus) buttons.find(({ disabled }) => !disabled)?.focus({ preventScroll: true });
  }

  function showVerdict(shown) {
    const atRest = shown.length ? run.verdict() : null, onTheWay = shown.flatMap(({ move }) => move.breaks);
    const broken = [...onTheWay.map((one) => breach(one, "was broken on the way")), ...(atRest ?? []).map((one) => breach(one, "is broken"))];
    const skipped = run.skipped && make("p", { class: "aside" }, `${run.skipped} of your choices did not arise in this run.`);
    const holds = atRest && !broken.length && make("p", { class: "holds" }, "Nothing more is on its way, and every property holds.");
    const open = run.steps.length && !run.verdict() && make("p", { class: "aside" }, "The run is not over, so there is no verdict yet.");
    find(".verdict").replaceChildren(...[skipped, holds, ...broken, open].filter(Boolean));
  }

  // The same markup as templates/chart.html makes.
  function rungOf(choice, at, lanes, breaks) {
    const { cause, move, place, leftAfter, verb } = choice, isLate = verb === "release" && leftAfter < at;
    const to = lanes.indexOf(run.nodes[place][0]) + 0.5, from = cause.sip ? lanes.indexOf(cause.from) + 0.5 : to;
    const words = inService(cause.label) + (move.lost ? " (lost)" : isLate ? " (delayed)" : "");
    const changes = move.fired.map((one) => run.pool[one]).filter((one) => one.source !== one.target && one.machine !== "gateway");
    const kinds = { answer: cause.kind === "answer", lost: move.lost, late: isLate, breaks: breaks.length };
    const kind = ["rung", ...Object.keys(kinds).filter((name) => kinds[name])].join(" ");
    const rung = make("a", { class: kind, tabindex: 0, style: `--row: ${2 * at + 2}; --from: ${from}; --to: ${to}` },
      span("above", span(cause.sip ? "label" : "event", words), cause.sip && !isLate && span(to < from ? "arrow back" : "arrow")),
      span("below", ...changes.map(({ target }) => make("span", { class: "state", style: `--at: ${to}` }, target)),
        breaks.length && span("breach", ...breaks.map(([name]) => make("b", {}, `${name} breaks here. `)))));
    rung.detail = () => make("div", { class: "detail" }, ...detailOf(choice));
    rung.select = rung.onfocus = () => showStep(rung);
    rung.onclick = () => reveal(rung);
    rung.onkeydown = ({ key }) => key === "Enter" && setTimeout(reveal, 0, rung);
    const [x1, x2] = [from, to].map((lane) => `${(100 * lane) / lanes.length}%`);
    const slope = isLate && make("svg", { class: "slope", style: `grid-row: ${2 * leftAfter + 2} / ${2 * at + 3}` },
      make("line", { x1, x2, y2: "100%", "marker-end": "url(#explorer-tip)" }), make("circle", { cx: x1, r: 3.5 }));
    return [slope, rung];
  }

  function showChart(shown) {
    const nodes = [...run.nodes].sort(([one], [other]) => laneOrder(one) - laneOrder(other)), lanes = nodes.map(([name]) => name);
    const heads = nodes.map(([name, role]) => make("span", {}, make("b", {}, role), make("small", {}, name.replace(/^\w+\./, ""))));
    const lines = lanes.map((_, lane) => `${(100 * (lane + 0.5)) / lanes.length}%`).map((x) => make("line", { x1: x, x2: x, y2: "100%" }));
    const tip = make("marker", { id: "explorer-tip", refX: 9, refY: 4, markerWidth: 9, markerHeight: 8, markerUnits: "userSpaceOnUse", orient: "auto" },
      make("path", { d: "M0 0l9 4l-9 4z" }));
    // A property of a state at rest is broken by the last step that changed a state.
    const lastChange = shown.findLastIndex(({ move }) => move.fired.some((one) => run.pool[one].source !== run.pool[one].target));
    const rungs = shown.flatMap((choice, at) => rungOf(choice, at, lanes, [...choice.move.breaks, ...((at === lastChange && run.verdict()) || [])]));
    const chart = find(".mcx-chart");
    chart.style.setProperty("--lanes", lanes.length);
    chart.classList.toggle("crowded", lanes.length > 5);
    chart.replaceChildren(make("div", { class: "sheet" }, make("div", { class: "heads" }, make("div", {}, ...heads)),
      make("svg", { class: "lifelines", style: `grid-row: 2 / ${2 * shown.length + 3}` }, ...lines, tip), ...rungs));
    chart.parentElement.scrollTop = chart.parentElement.scrollHeight;
    return rungs.at(-1);
  }

  // Clients first. Then the first partner, the primary and the second partner, each gateway on the side of its traffic.
  const laneOrder = (node) => ["server.b", "gateway.b", "gateway.a", "server.a", "gateway.c", "server.c"].findIndex((start) => node.startsWith(start));

  function showStep(rung) {
    find(".chosen")?.classList.remove("chosen");
    rung?.classList.add("chosen");
    find(".step").replaceChildren(rung?.detail() ?? make("p", { class: "aside" }, "Each step's transitions and SIP message will show here."));
  }

  // On a narrow screen the panel is below the chart, and out of sight.
  function reveal(rung) {
    showStep(rung);
    if (find(".beside").offsetLeft === find(".steering").offsetLeft) mcxShowMessage(rung);
    else find(".step").scrollIntoView({ block: "nearest" });
  }

  function detailOf({ cause, move, place }) {
    const lines = cause.sip ? run.pool[inService(cause.sip)] : [];
    const fired = move.fired.map((one) => run.pool[one]).map(({ says, transition, clause, clausePage, decisionPage }) =>
      make("p", { class: "fired" }, says, make("br"), link(...transition), link(inService(clause), inService(clause) && clausePage), decisionPage && link("our decision", decisionPage)));
    const listing = lines.length && Object.assign(make("div", { class: "mcx-listing" }), { innerHTML: lines.map((line) => run.pool[line]).join("") });
    const route = cause.sip ? `${cause.from} → ${cause.to}` : run.nodes[place][0];
    return [make("p", { class: "title" }, inService(cause.label)), make("p", { class: "route" }, route), ...fired, listing];
  }

  function showRoles(last) {
    const figures = find(`template[data-model="${chosen("model")}"]`).content;
    find(".roles").replaceChildren(...run.nodes.map(([name], place) => {
      const fired = last?.place === place ? last.move.fired.map((one) => run.pool[one]) : [];
      const states = Object.entries(run.pool[run.locals[run.state.locals[place]].states]);
      const own = states.map(([machine, state]) => {
        const figure = figures.querySelector(`[data-machine="${machine}"]`).cloneNode(true);
        const edges = fired.filter((one) => one.machine === machine).map(({ source, target }) => `${source}/${target}`);
        for (const lit of [state, ...edges]) figure.querySelector(`[data-name="${lit}"]`)?.classList.add("lit");
        return figure;
      });
      return make("div", { class: `role ${name.split(".")[0]}${fired.length ? " lit" : ""}` }, make("h3", {}, name), ...own);
    }));
  }

  function show() {
    const shown = run.steps.map(({ choice }) => choice).filter(({ move }) => move);
    find("[data-do=undo]").disabled = !run.canUndo;
    find("[data-do=reset]").disabled = !run.steps.length;
    find("[data-do=share]").textContent = "Copy link";
    showChoices();
    showVerdict(shown);
    showStep(showChart(shown));
    showRoles(shown.at(-1));
    root.dataset.shows = SWITCHES.map(chosen).join("/");
  }

  onPress(find("[data-do=undo]"), () => run.undo());
  onPress(find("[data-do=reset]"), () => run.asOneClick(() => run.reset()));
  find("[data-do=share]").onclick = async ({ target }) => {
    const address = mcxSwitches.inFull(new URL(fragment(), location.href)).href;
    try {
      await navigator.clipboard.writeText(address);
      target.textContent = "Copied";
    } catch {
      prompt("The link to this run:", address);
    }
  };
  // The reader's choices are played again, as they were made, under the new rules.
  root.addEventListener("change", () => {
    remember();
    replay();
  });
  // Any other fragment is that of a heading, and leaves the run alone.
  const hasRun = () => location.hash.includes("/");
  addEventListener("hashchange", () => hasRun() && follow().then(() => root.scrollIntoView()));
  if (hasRun()) follow();
  else replay();
});

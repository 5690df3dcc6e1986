// Walks the graph in explorer-graph.js. The address holds the edition and the choices so far, and all else follows.
(() => {
  const { nodes, graphs } = window.mcxExplorer;
  const root = document.querySelector(".mcx-explorer");
  const find = (selector) => root.querySelector(selector);
  const PITCH = 76, RUNG = 34, WIDTH = PITCH * nodes.length;
  const lane = (node) => PITCH * (node + 0.5);

  function make(tag, attributes = {}, ...children) {
    const isShape = ["g", "path", "text", "rect"].includes(tag);
    const element = document.createElementNS(`http://www.w3.org/${isShape ? "2000/svg" : "1999/xhtml"}`, tag);
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    element.append(...children);
    return element;
  }

  function stateOf(graph, number) {
    const [view, busy, ...pairs] = graph.states[number];
    const choices = [];
    for (let at = 0; at < pairs.length; at += 2) choices.push({ move: graph.moves[pairs[at]], target: pairs[at + 1] });
    return { view: graph.views[view], busy, choices };
  }

  // An address that was made for other tables is followed as far as it fits.
  function walk() {
    const [named, digits = ""] = location.hash.slice(1).split("/");
    const edition = Object.hasOwn(graphs, named) ? named : Object.keys(graphs)[0];
    const graph = graphs[edition], moves = [];
    let state = stateOf(graph, 0);
    for (const digit of digits) {
      const choice = state.choices[digit];
      if (!choice) break;
      moves.push(choice.move);
      state = stateOf(graph, choice.target);
    }
    return { edition, graph, state, moves, path: digits.slice(0, moves.length) };
  }

  function go(edition, path) {
    location.replace(`#${edition}/${path}`);
    show();
  }

  function showChoices({ edition, graph, state, path }) {
    const button = (text, more, attributes) =>
      Object.assign(make("button", attributes, text), { onclick: () => go(edition, path + more) });
    const buttons = state.choices.map(({ move }, number) => button(move.choice, number));
    let usual = "";
    for (let at = state; at.busy; at = stateOf(graph, at.choices[0].target)) usual += "0";
    if (usual) buttons.push(button("Deliver everything", usual, { class: "all" }));
    const hadFocus = find(".choices").contains(document.activeElement);
    find(".choices").replaceChildren(...buttons);
    if (hadFocus) buttons[0].focus({ preventScroll: true });
  }

  function showRoles(view, last) {
    for (const lit of root.querySelectorAll(".lit")) lit.classList.remove("lit");
    for (const figure of root.querySelectorAll("figure")) {
      const node = Number(figure.parentElement.dataset.node), machine = figure.dataset.machine;
      const fired = last?.rung.node === node ? last.fired.filter((one) => one.machine === machine) : [];
      for (const name of [view[node][machine], ...fired.map((one) => one.edge)]) {
        figure.querySelector(`[data-name="${name}"]`)?.classList.add("lit");
      }
      if (fired.length) figure.parentElement.classList.add("lit");
    }
  }

  function showClauses(last) {
    const told = (last?.fired ?? []).map(({ says, links }) =>
      make("p", {}, says, make("br"), ...links.map(([text, href]) => make("a", { href }, text))));
    find(".applied").replaceChildren(...(told.length ? told : [last ? "No machine hears of it." : "Nothing has happened yet."]));
  }

  function rungOf({ rung: { node, from, label, lost, answer } }, number) {
    const y = RUNG * (number + 0.75), start = lane(from ?? node), toward = Math.sign(lane(node) - start);
    const end = lost ? (start + lane(node)) / 2 : lane(node), half = label.length * 3.3 + 6;
    const x = Math.min(Math.max((start + lane(node)) / 2, half), WIDTH - half);
    if (from === undefined) {
      const frame = make("rect", { x: x - half, y: y - 18, width: 2 * half, height: 20, rx: 4 });
      return make("g", { class: "rung event" }, frame, make("text", { x, y: y - 4 }, label));
    }
    const tip = lost ? "m-4,-4l8,8m0,-8l-8,8" : `m${-7 * toward},-4l${7 * toward},4l${-7 * toward},4`;
    const shaft = make("path", { class: "shaft", d: `M${start},${y}H${end}` });
    const kind = `rung${answer ? " answer" : ""}${lost ? " lost" : ""}`;
    return make("g", { class: kind }, shaft, make("path", { d: `M${end},${y}${tip}` }), make("text", { x, y: y - 7 }, label));
  }

  function showLadder(moves) {
    const height = RUNG * (Math.max(moves.length, 3) + 0.25), ladder = find(".rungs");
    ladder.setAttribute("viewBox", `0 0 ${WIDTH} ${height}`);
    const lifelines = nodes.map((_, node) => make("path", { class: "lifeline", d: `M${lane(node)},0V${height}` }));
    ladder.replaceChildren(...lifelines, ...moves.map(rungOf));
    ladder.parentElement.scrollTop = ladder.parentElement.scrollHeight;
  }

  function show() {
    const run = walk(), last = run.moves.at(-1);
    find("select").value = run.edition;
    find("[data-do=undo]").disabled = find("[data-do=reset]").disabled = !last;
    find("[data-do=share]").textContent = "Copy link";
    showChoices(run);
    showRoles(run.state.view, last);
    showClauses(last);
    showLadder(run.moves);
  }

  const actions = {
    undo: ({ edition, path }) => go(edition, path.slice(0, -1)),
    reset: ({ edition }) => go(edition, ""),
    async share(_, button) {
      try {
        await navigator.clipboard.writeText(location.href);
        button.textContent = "Copied";
      } catch {
        prompt("The link to this run:", location.href);
      }
    },
  };
  for (const button of root.querySelectorAll("[data-do]")) {
    button.onclick = () => actions[button.dataset.do](walk(), button);
  }
  find("select").onchange = (event) => go(event.target.value, "");
  find(".heads").setAttribute("viewBox", `0 0 ${WIDTH} 36`);
  nodes.forEach((name, node) => {
    const [role, ...rest] = name.split(".");
    find(".heads").append(...[role, rest.join(".")].map((text, line) => make("text", { x: lane(node), y: 15 + 14 * line }, text)));
  });
  addEventListener("hashchange", show);
  show();
})();

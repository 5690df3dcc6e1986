// Opens an arrow's message in a dialog, from which the reader can step to its neighbours.
(() => {
  let dialog, body, shown;

  function show(rung) {
    if (!dialog) create();
    for (const other of document.querySelectorAll(".rung.chosen")) other.classList.remove("chosen");
    shown = rung;
    rung.classList.add("chosen");
    // The explorer makes an arrow's message only when it is asked for.
    const detail = rung.detail?.() ?? document.getElementById(rung.getAttribute("href").slice(1)).cloneNode(true);
    detail.removeAttribute("id");
    body.replaceChildren(detail);
    if (!dialog.open) dialog.showModal();
    dialog.scrollTop = 0;
  }

  function step(by) {
    const rungs = [...shown.closest(".sheet").querySelectorAll("a.rung")];
    show(rungs[rungs.indexOf(shown) + by] ?? shown);
  }

  function create() {
    dialog = document.body.appendChild(document.createElement("dialog"));
    dialog.className = "mcx-dialog";
    dialog.ariaLabel = "Message";
    const bar = dialog.appendChild(document.createElement("nav"));
    const buttons = { Previous: () => step(-1), Next: () => step(1), Close: () => dialog.close() };
    for (const [textContent, onclick] of Object.entries(buttons)) {
      bar.append(Object.assign(document.createElement("button"), { textContent, onclick }));
    }
    body = dialog.appendChild(document.createElement("div"));
    dialog.addEventListener("mousedown", (event) => event.target === dialog && outside(event) && dialog.close());
    dialog.addEventListener("keydown", (event) => {
      const by = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
      if (by) step(by);
    });
  }

  function outside({ clientX: x, clientY: y }) {
    const box = dialog.getBoundingClientRect();
    return x < box.left || x > box.right || y < box.top || y > box.bottom;
  }

  // A link may lead into a part of a page that is folded away.
  function unfold() {
    const target = location.hash && document.getElementById(location.hash.slice(1));
    if (!target) return;
    target.querySelector(":scope > details:first-child")?.setAttribute("open", "");
    for (let folded; (folded = target.parentElement.closest("details:not([open])")); target.scrollIntoView()) folded.open = true;
  }

  window.mcxShowMessage = show;
  addEventListener("hashchange", unfold);
  addEventListener("DOMContentLoaded", unfold);
  document.addEventListener("click", (event) => {
    const rung = event.target.closest(".mcx-chart a.rung[href]");
    if (!rung) return;
    event.preventDefault();
    show(rung);
  });
})();

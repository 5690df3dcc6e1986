// The reader's service and edition. They stand on the root element, where the style sheet finds them, and in the address.
// They go on to the next page in storage, and in the link as well, since Firefox gives each file a storage of its own.
const mcxSwitches = (() => {
  const root = document.documentElement, offered = JSON.parse(document.currentScript.dataset.offered);
  const made = {};
  const chosen = (name) => made[name] ?? offered[name][0];
  const inputs = () => document.querySelectorAll(".mcx-switches input");

  // A browser may refuse a page its storage, and the switches work without it.
  function stored(use) {
    try {
      return use(localStorage);
    } catch {
      return null;
    }
  }

  function withChoices(address, names = Object.keys(made)) {
    for (const name of names) address.searchParams.set(name, chosen(name));
    return address;
  }

  function show() {
    root.dataset.chosen = Object.keys(offered).map(chosen).join("-");
    for (const input of inputs()) input.checked = input.value === chosen(input.name);
  }

  function choose(name, value) {
    if (!offered[name].includes(value)) return;
    made[name] = value;
    stored((storage) => storage.setItem(`mcx-${name}`, value));
    history.replaceState(history.state, "", withChoices(new URL(location.href)));
    show();
  }

  // A link that names a choice itself keeps it.
  function carry({ target }) {
    const link = target.closest?.("a[href]"), written = link?.getAttribute("href");
    if (!link || /^(#|\w+:|\/\/)/.test(written)) return;
    const [, path, query, fragment] = (link.dataset.written ??= written).match(/([^?#]*)\??([^#]*)(.*)/);
    const choices = new URLSearchParams({ ...made, ...Object.fromEntries(new URLSearchParams(query)) });
    if (path.endsWith(".html") && choices.size) link.setAttribute("href", `${path}?${choices}${fragment}`);
  }

  const asked = new URLSearchParams(location.search);
  for (const name in offered) {
    choose(name, [asked.get(name)?.toLowerCase(), stored((storage) => storage.getItem(`mcx-${name}`))].find((value) => offered[name].includes(value)));
  }
  show();
  addEventListener("DOMContentLoaded", () => {
    show();
    for (const input of inputs()) input.addEventListener("change", () => choose(input.name, input.value));
  });
  for (const event of ["click", "auxclick", "contextmenu"]) addEventListener(event, carry, true);
  addEventListener("formdata", ({ formData }) => Object.entries(made).forEach(([name, value]) => formData.set(name, value)), true);
  // `inFull` is for a link that goes to somebody else, whose own choices may differ even from the defaults.
  return { choose, inFull: (address) => withChoices(address, Object.keys(offered)) };
})();

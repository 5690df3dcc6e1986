// Plays a run from the tables that the build has made: what each node does in each of its own states.
// This file is only the network between the nodes. It delivers in order, but for what the reader delays or loses.
class McxRun {
  static #MOST_STEPS = 500;
  // The run as it stood before each click.
  #earlier = [];
  #beginning;

  constructor({ settings, pool }, setting) {
    Object.assign(this, settings[setting], { pool });
    // A message in flight is its cause's number, and how many steps came before it left.
    this.state = { locals: this.start, queue: [], delayed: [], shown: 0 };
    this.steps = [];
    this.#beginning = this.state;
    this.skipped = 0;
  }

  // The reader's own choices, and then how many usual steps follow. A choice is taken at its first chance, or at its nth.
  // So a script means the same under other rules, where the steps between the choices differ. That of a run which is
  // over ends in "end", since other rules may leave more to deliver.
  get script() {
    const words = [];
    let chances = {}, usual = 0;
    for (const { choice, offered } of this.steps) {
      for (const key of offered) chances[key] = (chances[key] ?? 0) + 1;
      if (choice.isUsual) {
        usual += 1;
      } else {
        words.push(choice.key + (chances[choice.key] > 1 ? `*${chances[choice.key]}` : ""));
        [chances, usual] = [{}, 0];
      }
    }
    if (words.length && this.verdict()) words.push("end");
    else if (usual) words.push(this.#usual(this.state) ? usual : "all");
    return words.join(",");
  }

  play(script) {
    for (const word of script.split(",").filter(Boolean)) {
      if (word === "end") this.asOneClick(() => this.#finish());
      else if (word === "all") this.asOneClick(() => this.deliver());
      else if (/^\d+$/.test(word)) this.asOneClick(() => this.deliver(Number(word)));
      else if (!this.#choose(...word.split("*"))) this.skipped += 1;
    }
    return this;
  }

  #choose(key, nth = 1) {
    const wanted = this.asOneClick(() => this.#deliverUntil(key, nth));
    if (!wanted || !this.isKnown(wanted)) return false;
    this.asOneClick(() => this.take(wanted));
    return true;
  }

  #deliverUntil(key, nth) {
    while (this.steps.length < McxRun.#MOST_STEPS) {
      const choices = this.choices(), wanted = choices.find((choice) => choice.key === key && !choice.isUsual);
      if (wanted && --nth <= 0) return wanted;
      const usual = choices.find((choice) => choice.isUsual);
      if (!usual) break;
      this.take(usual);
    }
    return null;
  }

  #finish() {
    for (let most = McxRun.#MOST_STEPS, next; most-- > 0 && (next = this.#towardsEnd(this.state)); ) this.take(next);
  }

  deliver(most = McxRun.#MOST_STEPS) {
    for (let usual; most-- > 0 && (usual = this.#usual(this.state)); ) this.take(usual);
  }

  take(choice) {
    this.steps.push({ choice, offered: new Set(this.choices().map(({ key }) => key)) });
    this.state = choice.after;
  }

  reset() {
    [this.state, this.steps] = [this.#beginning, []];
  }

  // Whatever `act` does, `undo` takes it back at once.
  asOneClick(act) {
    const before = [this.state, [...this.steps]], result = act();
    if (this.state !== before[0]) this.#earlier.push(before);
    return result;
  }

  get canUndo() {
    return this.#earlier.length > 0;
  }

  undo() {
    [this.state, this.steps] = this.#earlier.pop();
  }

  // The properties that are broken, if nothing more is to come.
  verdict(state = this.state) {
    if (state.queue.length || state.delayed.length || this.#own(state).some(({ cause }) => cause.kind === "timer")) return null;
    return this.pool[this.verdicts[state.locals.map((local) => this.locals[local].facts).join()]];
  }

  // Whether the run can be played to its end after this choice. It cannot if a node would leave its known states.
  isKnown(choice) {
    let state = choice.after;
    for (let steps = 0; state && steps < McxRun.#MOST_STEPS; steps++) {
      if (this.verdict(state)) return true;
      state = this.#towardsEnd(state)?.after;
    }
    return false;
  }

  choices(state = this.state) {
    const [next, ...queue] = state.queue;
    const choices = next ? this.#arrivals(state, next, queue) : this.#ownChoices(state);
    for (const flight of state.delayed) {
      const delayed = state.delayed.filter((other) => other !== flight);
      const [arrival] = this.#moves({ ...state, delayed }, flight, this.#receiver(flight));
      // Two that are held back may be alike.
      let key = `release${next ? "-early" : ""}:${arrival.cause.key}`;
      while (choices.some((choice) => choice.key === key)) key += "+";
      choices.push({ ...arrival, verb: "release", key });
    }
    return choices;
  }

  #usual(state) {
    return this.choices(state).find(({ isUsual, after }) => isUsual && after);
  }

  #towardsEnd(state) {
    const choices = this.choices(state);
    const next = choices.find(({ isUsual }) => isUsual) ?? choices.find(({ verb }) => verb === "release");
    return next?.after && next;
  }

  #arrivals(state, flight, queue) {
    const choices = this.#moves({ ...state, queue }, flight, this.#receiver(flight)).map((choice) => {
      const verb = choice.move?.lost ? "lose" : choice.move?.unusual.map(([question]) => question).join("+") || "deliver";
      return { ...choice, verb, key: `${verb}:${choice.cause.key}`, isUsual: verb === "deliver" };
    });
    const { cause } = choices[0], after = { ...state, queue, delayed: [...state.delayed, flight] };
    return cause.sip ? [...choices, { cause, verb: "delay", key: `delay:${cause.key}`, after }] : choices;
  }

  #ownChoices(state) {
    const choices = this.#own(state).map(({ place, number, cause }) => {
      const [choice] = this.#moves(state, { number }, place);
      const owner = place > 0 || cause.kind === "timer" ? `${this.nodes[place][0].split(".")[1]}:` : "";
      return { ...choice, verb: cause.kind, key: owner + cause.key };
    });
    // A timer runs out by itself only if the reader is holding nothing back.
    const timer = choices.find(({ verb }) => verb === "timer");
    if (timer && !state.delayed.length) timer.isUsual = true;
    return choices;
  }

  #own(state) {
    return state.locals.flatMap((local, place) =>
      this.locals[local].own.map((number) => ({ place, number, cause: this.pool[this.causes[number]] })));
  }

  #receiver({ number }) {
    return this.nodes.findIndex(([name]) => name === this.pool[this.causes[number]].to);
  }

  // Each thing that a cause can lead to at a node. If the tables do not say, there is one, with nothing after it.
  #moves(state, { number, leftAfter }, place) {
    const about = { cause: this.pool[this.causes[number]], place, leftAfter }, shown = state.shown + 1;
    const moves = (this.locals[state.locals[place]].on[number] ?? []).map(([move, local, ...posts]) => {
      const queue = [...state.queue, ...posts.map((post) => ({ number: post, leftAfter: shown }))];
      return { ...about, move: this.pool[move], after: { ...state, locals: state.locals.with(place, local), queue, shown } };
    });
    return moves.length ? moves : [about];
  }
}

"""What a tester may do to one node. Each procedure says that in its own folder, in the terms defined here.

A procedure's modules `stimuli`, `scripts` and `survey` may define any of the functions below. Each takes the `Setup`
first, and yields nothing for a machine that it does not concern. A new machine needs only the first.

alphabets(setup)             each `Alphabet` from which the machine's cases are generated
sequences(setup)             (name, stimuli) for what no search of the reference's states would suggest
scripts(setup)               each `Script` that puts a guarantee to the test
stories(setup)               (name, steps) of one user, which must go the same way beside any other user's
way_in(setup, device)        the requests that must come before the node serves this client
service(setup, device)       the request that has it served, and the one that ends that
ending(setup, seen)          the requests that undo what a case has done, and any `Await`; `seen` grows meanwhile
reset(setup)                 those that bring the node to rest from any state
clean(setup)                 those that are answered otherwise if it is not at rest
trials(setup)                (feature, requests): the plainest use of a feature that a server may well lack
follow_up(setup, request)    what a willing neighbour sends after it has accepted this request
refusals(setup, state, send) further answers that the tester may give to one of the node's requests
needs(setup, state, stimulus, firings)   the features in the lab's [supports] that one step takes
circumstances(setup, asks)   what the tester knows and the tables cannot; see machines/alternatives.toml
doubts(setup, asks)          why the text does not settle what follows from these requests
concerns(setup, mutant)      True if the suite should notice this mutant of another machine
tested_elsewhere(setup, rows)   why these transitions of the machine belong to another suite
find_forms(setup, surveyor), find_probes(setup, surveyor)   the opening survey; these return nothing

Two tuples may stand beside them: `FOR_VISITORS` names the machines that run in a partner system, and `LONG_TIMERS`
the timers that are too long to race with a tester's next request.
"""

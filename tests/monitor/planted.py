"""Plants each mutant, lets the tester show it, and gives the traffic to the monitor."""

from itertools import islice

from mcx.lab.loading import load_lab
from mcx.messages.trace import Entry
from mcx.model.mutants import mutants
from mcx.model.stepping import builtin_model
from mcx.tester.generate.faults import occasions_for, rival_for, shows
from mcx.tester.generate.generator import Generator
from mcx.tester.run.link import AdapterLink
from mcx.tester.run.runner import Runner
from mcx.tester.run.simulated import Simulated, simulated_runner
from tests.monitor.captures import address, findings
from tests.tester.suites import strict_policies


class Recorded(Simulated):
    """Keeps the messages between each reset and the next, since no capture shows a reset."""

    def __init__(self, model, made, suite):
        self.runs, self.node = [], suite.node
        super().__init__(model, made.setup.lab, suite, made.setup.user.id)

    def reset(self):
        super().reset()
        self.runs.append([])

    def step(self, message, sender):
        sent = super().step(message, sender)
        self.runs[-1].append(Entry(sender=sender, receiver=self.node, label="", sip=message))
        self.runs[-1] += [Entry(sender=self.node, receiver=node, label="", sip=data) for node, data in sent]
        return sent


def objections(entries, lab, node):
    """The findings against one node. The tester's own requests are often faulty on purpose."""
    found = findings(entries, lab=lab)
    return [one for one in found if one.severity != "note" and one.message.startswith(address(node)[0])]


def breaches(machine):
    """For each mutant in which the tester finds an error: its id, that error, and whether the monitor objects."""
    lab = strict_policies(load_lab())
    made = Generator(builtin_model(), lab, machine, "mcptt", "cr")
    suite = made.suite(["transition", "guard", "message", "fault"])
    cases = {case.id: case for case in suite.cases if not case.waits}
    survey = simulated_runner(made, suite).survey
    for planted in mutants(builtin_model(), [machine]):
        rival, server = rival_for(planted, made.edges), Recorded(planted.model, made, suite)
        runner = Runner(suite, made.oracle, AdapterLink(server), survey=survey)
        through = (name for name in made.cases_through(occasions_for(planted)) if name in cases)
        first, objects = None, False
        for name in islice((name for name in through if shows(made.paths[name], rival)), 6):
            result = runner.run(cases[name])
            if result.verdict == "fail":
                first = first or result.summary
                if objects := any(objections(run, lab, suite.node) for run in reversed(server.runs)):
                    break
            del server.runs[:-1]
        if first:
            yield planted.id, first, objects

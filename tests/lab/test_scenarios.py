from itertools import product

import pytest

import mcx
from mcx.catalog.services import EDITIONS, SERVICES
from mcx.lab.scenario import builtin_scenarios

HEAD = 'format = 1\ntitle = "t"\n{}\n[clients]\nphone = {{ user = "sip:roamer@a.example" }}\n'
A, B, PHONE = "server.a.example", "server.b.example", "client.phone"


@pytest.fixture
def play(tmp_path):
    def play(*steps, top="", expect=()):
        tables = f"step = [{', '.join(f'{{ {s} }}' for s in steps)}]\n"
        tables += f"expect = [{', '.join(f'{{ {e} }}' for e in expect)}]\n"
        (tmp_path / "mine.toml").write_text(tables + HEAD.format(top))
        return mcx.run(tmp_path / "mine.toml")

    return play


def link(do, sender, to, more=""):
    return f'do = "{do}", from = "{sender}", to = "{to}"{more}'


def runs():
    """Opening a key takes a while, so the quick suite runs a protected scenario only once for each service."""
    for name, service, edition, gateways in product(builtin_scenarios(), SERVICES, EDITIONS, [True, False]):
        is_slow = name == "protected-migration" and (edition, gateways) != ("cr", True)
        yield pytest.param(name, service, edition, gateways, marks=[pytest.mark.slow] if is_slow else [])


@pytest.mark.parametrize(("name", "service", "edition", "gateways"), list(runs()))
def test_every_scenario_ends_as_expected(name, service, edition, gateways):
    trace = mcx.run(name, service=service, edition=edition, gateways=gateways)
    assert trace.surprises == ()
    assert {finding.rule for entry in trace.entries for finding in entry.findings} <= {"token-not-good"}


def test_every_scenario_expects_something():
    assert all("[[expect]]" in path.read_text() for path in builtin_scenarios().values())


@pytest.mark.parametrize(
    ("gateways", "path"), [(True, [A, "gateway.a.example", "gateway.b.example", B]), (False, [A, B])]
)
def test_the_notification_takes_the_path_of_ts_23_280(gateways, path):
    entries = [e for e in mcx.run(gateways=gateways).entries if e.label == "MESSAGE deauthorisation"]
    assert [entry.sender for entry in entries] == path
    assert entries[-1].receiver == PHONE


def test_each_hop_is_encrypted_under_its_own_key():
    hops = [e for e in mcx.run("encrypted-hops").entries if e.label == "MESSAGE migration request"]
    assert len({entry.sip.split(b"KeyName>")[1] for entry in hops}) == 3
    assert not any(b"sip:roamer@" in entry.sip for entry in hops)


def test_the_core_sends_a_third_party_register():
    _, direct, wrapped, *_ = mcx.run("authorise-by-register").entries
    assert (wrapped.sender, wrapped.receiver) == ("core.a.example", A)
    assert b"message/sip" in wrapped.sip
    assert wrapped.sip.endswith(direct.sip)


def test_the_partner_gives_up_after_16_virtual_seconds():
    assert [entry.time for entry in mcx.run("primary-silent").entries if entry.receiver == PHONE] == [16]


def test_waiting_lets_a_kept_mapping_go(play):
    steps = ['do = "migrate", system = "b.example"', 'do = "authorise"']
    top = f'assume."{B}".retention = 60'
    for seconds, state in [(59, "deauthorised"), (60, "absent")]:
        trace = play(*steps, f'do = "wait", seconds = {seconds}', top=top)
        assert trace.states[B]["sip:roamer@b.example"]["partner-server"] == state


def test_a_manual_run_delivers_loses_and_times_out_only_as_told(play):
    trace = play(
        *['do = "authorise"'] * 3,
        link("deliver", PHONE, A, ", skip = 1, assume.token-is-good = false"),
        link("lose", PHONE, A),
        link("deliver", PHONE, A),
        link("time-out", PHONE, A, ", skip = 2"),
        link("deliver", A, PHONE, ", skip = 1"),
        f'do = "expire", node = "{A}", timer = "publication-expired", client = "phone"',
        top="manual = true",
    )
    assert [(e.lost, [t.id for t in e.transitions][:1]) for e in trace.entries if e.receiver] == [
        (False, ["publish-bad-token"]),
        (True, []),
        (False, ["publish-first"]),
        (False, []),
        (False, []),
    ]
    assert trace.states[PHONE]["sip:roamer@a.example"] == {"client": "unauthorised"}
    assert trace.entries[-2].transitions[0].id == "last-publication-expires"


def test_an_end_that_differs_is_a_surprise(play):
    wrong = ["bindings = 0", "answers = [403]", 'warning = "user-unknown"', "multiple-devices = true"]
    expect = [f'node = "{A}", {wrong[0]}', *(f'node = "{PHONE}", {w}' for w in wrong[1:])]
    trace = play('do = "authorise"', expect=[*expect, f'node = "{A}", states.primary-server = "migrated"'])
    assert len(trace.surprises) == 5
    assert trace.surprises[-1] == f"{A}: primary-server: expected migrated, found at-home"


@pytest.mark.parametrize(
    ("step", "expect", "complaint"),
    [
        ('do = "dance"', None, r"step\[1\].do: 'dance' is not allowed; the choices are authorise, "),
        ('do = "migrate"', None, "missing required field `system`"),
        ('do = "migrate", system = "d.example"', None, "step 1: there is no partner system 'd.example'"),
        ('do = "migrate", system = "a.example"', None, "no partner system 'a.example'"),
        ('do = "authorise", client = "fone"', None, "step 1: there is no client 'fone'; did you mean phone"),
        ('do = "wait", seconds = -1', None, "seconds"),
        ('do = "silence", node = "server.z"', None, "no node 'server.z'"),
        (link("deliver", PHONE, A), None, "0 messages are in flight"),
        (f'do = "expire", node = "{A}", timer = "primary-silent"', None, "is not running"),
        ('do = "authorise"', f'node = "{A}", states.client = "x"', "expect 1: there is no machine at"),
        ('do = "authorise"', f'node = "{PHONE}", states.client = "x"', "no client state 'x'"),
        ('do = "authorise"', f'node = "{PHONE}", warning = "x"', "no warning 'x'"),
    ],
)
def test_a_mistake_in_a_scenario_names_the_file_the_place_and_the_cause(play, step, expect, complaint):
    with pytest.raises(mcx.InputError, match=rf"mine.toml:\d.*{complaint}"):
        play(step, expect=[expect] if expect else [])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_scenario_may_be_saved_in_any_unicode_encoding_with_crlf(tmp_path, encoding):
    text = builtin_scenarios()["log-off"].read_text().replace("Log off", "Zürich")
    (tmp_path / "s.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    trace = mcx.run(tmp_path / "s.toml")
    assert (trace.title, trace.surprises) == ("Zürich", ())


def test_a_legacy_code_page_is_refused_with_its_line(tmp_path):
    (tmp_path / "s.toml").write_bytes('format = 1\ntitle = "Zürich"'.encode("cp1252"))
    with pytest.raises(mcx.InputError, match=r"s\.toml:2: this is not utf-8"):
        mcx.run(tmp_path / "s.toml")


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        (
            'do = "migrate"',
            'do = "migrat"',
            "did you mean migrate. The choices are authorise, command, deliver",
        ),
        ('system = "b.example"', 'system = "d.example"', "the choices are b.example, c.example"),
        ('system = "b.example"', 'system = "b.example\u00a0"', "no-break space"),
        ('node = "server.b.example"', 'nod = "server.b.example"', "unknown field `nod`"),
        ('node = "server.b.example"', 'node = "b"', "the choices are client.phone, gateway.a.example"),
        ('partner-server = "absent"', 'partner-server = "gone"', "the choices are absent, awaiting-primary"),
        (
            'node = "server.b.example"',
            'user = "roamer"\nnode = "server.b.example"',
            "not an ID in any system",
        ),
        ("[clients]", "```", "code fence"),
        ("phone = {", "Phone = {", "a name of lower-case letters"),
    ],
)
def test_a_mistake_in_a_scenario_names_its_line_and_the_choices(tmp_path, old, new, problem):
    text = builtin_scenarios()["migrate-and-return"].read_text()
    line = text[: text.index(old)].count("\n") + 1
    (tmp_path / "s.toml").write_text(text.replace(old, new, 1))
    with pytest.raises(mcx.InputError, match=rf"s.toml:{line}: .*{problem}"):
        mcx.run(tmp_path / "s.toml")

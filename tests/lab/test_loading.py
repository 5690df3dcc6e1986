import json
import re
import time
from pathlib import Path

import pytest

import mcx
from mcx.errors import InputError
from mcx.lab.environment import LabEnvironment
from mcx.lab.loading import load_lab
from mcx.lab.template import write_lab
from mcx.security.tokens import Issuer, new_signing_key
from mcx.sip.message import parse_sip

HOP = '\n[[hop]]\nbetween = ["client", "{}"]\nkey-name = "AAAAAQ=="\nkey = "{}"\n[supports]'


@pytest.fixture
def edited(tmp_path):
    write_lab(tmp_path)
    text = (tmp_path / "lab.toml").read_text()

    def load(old, new, encoding="utf-8"):
        assert old in text
        (tmp_path / "lab.toml").write_text(text.replace(old, new, 1), encoding)
        return load_lab(tmp_path)

    return load


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("format = 1", "format = 2", "reads formats up to 1"),
        ("gateways = true", "gateways = tru", "line 6"),
        ("127.0.0.1:5070", "5070", 'systems."a.example".server.address: .* is not HOST:PORT'),
        ("127.0.0.1:5072", "127.0.0.1:5070", "is the address of two nodes"),
        (
            '\nissuer = "',
            '\nisuer = "',
            'systems."a.example".isuer: unknown field `isuer`; did you mean issuer',
        ),
        ('\nissuer = "', '\nadmits = ["d.example"]\nissuer = "', "admits: the lab has no system 'd.example'"),
        ('systems."a.example"', 'systems."A.example"', "lower case"),
        ("a.example/signing-key.pem", "a.example/jwks.json", "signing-key: .*not an unencrypted private key"),
        ("a.example/jwks.json", "nothing.json", "trusts: .*nothing.json: No such file"),
        ("a.example/jwks.json", "lab.toml", "not a JWKS"),
        ("mcvideo-configuration", "mcptt-configuration", "mcptt has two documents"),
        ('"sip:resident@b.example"', '"sip:roamer@b.example"', "is given to two users"),
        ('"sip:resident@b.example"', '"sip:resident@d.example"', "partner-ids.1.: .* is in no system"),
        ('"sip:resident@b.example"', '"resident"', "is not a URI"),
        (
            "\n[supports]",
            HOP.format("server.a", "a.example/client.key"),
            "the choices are client, .*server.a.example",
        ),
        ("\n[supports]", HOP.format("server.a.example", "lab.toml"), "32 hex digits"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_key(edited, old, new, problem):
    with pytest.raises(InputError, match=rf"lab.toml(:\d+)?: .*{problem}"):
        edited(old, new)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_lab_may_be_saved_in_any_unicode_encoding(edited, encoding):
    assert not edited("gateways = true\n", "gateways = false\r\n", encoding).gateways


def test_another_issuers_tokens_count_once_its_jwks_is_trusted(edited, tmp_path):
    stranger = Issuer("https://idp.example", new_signing_key("RS256"))
    token = stranger.issue("sip:roamer@a.example", time.time())
    (tmp_path / "idp.json").write_bytes(stranger.jwks())
    assert not LabEnvironment(load_lab(tmp_path), "a.example", "mcptt").token_is_good(token)
    lab = edited("trusts = [", 'trusts = [{ issuer = "https://idp.example", jwks = "idp.json" }, ')
    assert LabEnvironment(lab, "a.example", "mcptt").token_is_good(token)


def test_a_protected_hop_has_one_key_at_both_ends(edited):
    lab = edited("\n[supports]", HOP.format("server.a.example", "a.example/client.key"))
    assert lab.keys_of("server.a.example") == lab.keys_of("client.phone") != lab.keys_of("server.b.example")


ISSUER = '\nissuer = "https://id.a.example"'
ROAMER = "sip:roamer@a.example"


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ('5080" }', '5080", transport = "sctp" }', "'sctp' is not allowed; the choices are tcp, tls, udp"),
        ('5090" }', '5090", wrapping = "mime" }', "the choices are bare, multipart, none"),
        ('"mcvideo", "mcdata"]', '"video"]', "did you mean mcvideo. The choices are mcdata, mcptt, mcvideo"),
        ("log-off = true", "logoff = true", "did you mean log-off"),
        ("limit = true", "limit = 2", "expected true or false, not a whole number"),
        ('[systems."c.example"]', "[systems.c.example]", 'needs quotes; write "c.example"'),
        ("[supports]", "[hop]", r"write \[\[hop]] above each item"),
        ('"b.example/mcdata-configuration.xml"', '"gone.xml"', "No such file"),
        ("limit = true", "limit\u00a0= true", "no-break space"),
        ('issuer = "https://id.c.example"\n', 'admits = ["a.example\u00a0"]\n', "no-break space"),
        ("# An mcx lab. Paths are relative to this file.", "```toml", "code fence"),
        ("migration = true", "migration = \u201cyes\u201d", "curly quotation mark"),
        ("protect = false", 'protect = [["client", "gateway.a.example"]]', "never talk to each other"),
        ('secret = "authority.key"', 'secret = "a.example/client.key"', "64 hex digits"),
        ('issuer = "https://id.c.example"\n', "tokens = {}\n", "either `file` or `command`"),
        ('issuer = "https://id.c.example"\n', "tokens.command = '\"x'\n", "no closing quotation"),
    ],
)
def test_a_mistake_names_its_line_and_what_to_do(edited, tmp_path, old, new, problem):
    text = (tmp_path / "lab.toml").read_text()
    line = text[: text.index(old)].count("\n") + 1
    with pytest.raises(InputError, match=f"lab.toml:{line}: .*{problem}"):
        edited(old, new)


def test_the_manuals_own_lab_needs_no_other_file():
    lab = load_lab(Path(__file__).parents[2] / "docs/examples/own-server.toml")
    assert (list(lab.endpoints), lab.supports.services) == (["server.mc.example"], ("mcptt",))


def test_a_lab_is_named_by_its_folder_or_its_file(edited, tmp_path):
    assert load_lab(tmp_path / "lab.toml").endpoints == load_lab(tmp_path).endpoints


def test_a_lab_without_gateways_need_not_give_any(edited, tmp_path):
    path = tmp_path / "lab.toml"
    path.write_text(re.sub(r"(?m)^gateway = .*\n", "", path.read_text()))
    with pytest.raises(InputError, match="has no `gateway`"):
        load_lab(tmp_path)
    path.write_text(path.read_text().replace("gateways = true", "gateways = false"))
    assert mcx.run(lab=tmp_path).surprises == mcx.run("gateway-refuses", lab=tmp_path).surprises == ()
    (tmp_path / "s.toml").write_text('format = 1\ntitle = "t"\ngateways = true')
    with pytest.raises(InputError, match=r"s\.toml:3: gateways: the scenario needs gateways"):
        mcx.run(tmp_path / "s.toml", lab=tmp_path)


def test_protection_is_one_switch_or_a_list_of_hops(edited):
    hops = [("client.phone", "server.a.example"), ("gateway.a.example", "gateway.b.example")]
    for switch, required in [("true", [True, True]), ('[["server.a.example", "client"]]', [True, False])]:
        lab = edited("protect = false", f"protect = {switch}")
        assert [lab.requires_protection(*hop) for hop in hops] == required
    with pytest.raises(InputError, match="this needs `key-authority"):
        edited("protect = false\nkey-authority", "protect = true\n# key-authority")


@pytest.mark.parametrize(
    ("audience", "good"), [("https://other.example", False), ("https://mc.example", True)]
)
def test_rfc_7519_4_1_3_a_token_for_another_audience_is_not_good(edited, audience, good):
    token = edited(ISSUER, f'{ISSUER}\naudience = "{audience}"').token_for(ROAMER, "mcptt", time.time())
    lab = edited(ISSUER, f'{ISSUER}\naudience = ["https://mc.example", "sip:mcptt@a.example"]')
    assert LabEnvironment(lab, "a.example", "mcptt").token_is_good(token) == good


def test_ids_in_a_lab_compare_by_rfc_3261_19_1_4(edited):
    lab = edited('"sip:resident@b.example"', '"SIP:%72esident@B.example"')
    assert "sip:resident@b.example" in lab.visitors


def test_clients_take_the_public_identities_that_the_lab_gives(edited, tmp_path):
    listed = 'public-ids = { "a.example" = ["tel:+1-555-0100"], "b.example" = ["sip:guest7@ims.b.example"] }'
    edited(f'[users."{ROAMER}"]', f'[users."{ROAMER}"]\n{listed}')
    trace = mcx.run(lab=tmp_path)
    senders = {re.search(rb"From: <(.*?)>", e.sip)[1] for e in trace.entries if e.method == "PUBLISH"}
    assert (trace.surprises, senders) == ((), {b"tel:+15550100", b"sip:guest7@ims.b.example"})


def test_tokens_may_come_from_a_file(edited, tmp_path):
    lab = edited(ISSUER, f'{ISSUER}\ntokens.file = "tokens.txt"')
    token = mcx.token(ROAMER)
    (tmp_path / "tokens.txt").write_text(f"# from the identity server\n{token}\n\nsip:x@A.example opaque\n")
    assert [lab.token_for(user, "mcptt", 0) for user in (ROAMER, "sip:x@a.example")] == [token, "opaque"]
    with pytest.raises(InputError, match=r"tokens\.txt: no mcptt token for sip:y@a\.example"):
        lab.token_for("sip:y@a.example", "mcptt", 0)


def test_tokens_may_come_from_a_command_which_gets_the_id_as_one_word(edited):
    lab = edited(ISSUER, f'{ISSUER}\ntokens.command = "echo {{service}}/{{id}}"')
    assert lab.token_for("sip:r&d;$x@a.example", "mcdata", 0) == "mcdata/sip:r&d;$x@a.example"


@pytest.mark.parametrize(
    ("command", "problem"),
    [("false", "status 1"), ("echo Bearer x", "printed 2 words"), ("./none", "cannot be run")],
)
def test_a_token_command_that_fails_is_named(edited, command, problem):
    with pytest.raises(InputError, match=problem):
        edited(ISSUER, f'{ISSUER}\ntokens.command = "{command}"').token_for(ROAMER, "mcptt", 0)


@pytest.mark.parametrize("source", ['file = "answer.json"', 'command = "cat answer.json"'])
@pytest.mark.parametrize("indent", [None, 2])
def test_a_token_may_come_inside_the_json_of_rfc_6749_5(edited, tmp_path, source, indent):
    def token_from(answer):
        (tmp_path / "answer.json").write_text(json.dumps(answer, indent=indent, separators=(",", ":")))
        return edited(ISSUER, f"{ISSUER}\ntokens.{source}").token_for(ROAMER, "mcptt", 0)

    token = mcx.token(ROAMER)
    assert token_from({"access_token": token, "token_type": "Bearer"}) == token
    with pytest.raises(InputError, match="no access_token, and the error invalid_grant"):
        token_from({"error": "invalid_grant"})


@pytest.mark.parametrize(
    ("wrapping", "sender", "media_type"),
    [
        ("bare", "core", "message/sip"),
        ("multipart", "core", "multipart/mixed"),
        ("none", "client", "application/"),
    ],
)
def test_a_register_reaches_a_server_in_the_wrapping_that_it_takes(
    edited, tmp_path, wrapping, sender, media_type
):
    edited('5070" }', f'5070", wrapping = "{wrapping}" }}')
    trace = mcx.run("authorise-by-register", lab=tmp_path)
    arrived = next(entry for entry in trace.entries if entry.receiver == "server.a.example")
    assert (trace.surprises, arrived.sender.partition(".")[0]) == ((), sender)
    assert parse_sip(arrived.sip).header("content-type").startswith(media_type)


@pytest.mark.parametrize(
    ("group", "problem"),
    [
        ('[groups."sip:g@z.example"]\nmembers = []', "sip:g@z.example is not an ID in any system"),
        ('[groups."sip:g@a.example"]\nmembers = ["bob"]', "bob is not an ID in any system"),
        ('[groups."sip:roamer@a.example"]\nmembers = []', "already the ID of a user"),
    ],
)
def test_a_group_and_its_members_must_be_ids_of_the_lab(tmp_path, group, problem):
    write_lab(tmp_path)
    with (tmp_path / "lab.toml").open("a") as file:
        file.write(group)
    with pytest.raises(InputError, match=rf"lab.toml:\d+: .*{problem}"):
        load_lab(tmp_path)

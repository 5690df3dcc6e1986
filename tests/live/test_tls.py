"""SIP over TLS (RFC 3261 26.3.1, RFC 5922 7). The clients here are Python's `ssl` on plain sockets, and OpenSSL's."""

import socket
import ssl
import subprocess

import pytest

import mcx
from mcx.errors import InputError
from mcx.inputs.reader import read_capture
from mcx.lab.loading import load_lab
from mcx.live.settings import Settings
from mcx.messages.protocol import MigrationRequest
from mcx.security import certificates
from mcx.security.certificates import CertificateAuthority
from tests.live.phone import (
    GATEWAY_A,
    GATEWAY_B,
    ROAMER,
    SERVER_A,
    SERVER_B,
    VISITOR,
    eventually,
    migrate_and_return,
)
from tests.peers import HOST, lab_on_disk, lab_with, serve_process, serving
from tests.programs import require

REQUEST = MigrationRequest(primary_id=ROAMER, partner_id=VISITOR, profile_index=1)
MUTUAL = "tls = { require-client-certificate = true }"


@pytest.fixture
def lab(tmp_path):
    return lab_on_disk(tmp_path, "tls")


@pytest.fixture
def context(lab, tmp_path):
    def context(name=None):
        made = ssl.create_default_context(cafile=tmp_path / "tls/authority.crt")
        made.verify_flags |= ssl.VERIFY_X509_STRICT
        if name:
            made.load_cert_chain(tmp_path / f"tls/{name}.crt", tmp_path / f"tls/{name}.key")
        return made

    return context


class Log(list):
    def says(self, words):
        eventually(lambda: any(words in entry.label for entry in self))
        return True


def install(directory, name, pair):
    for suffix, pem in zip(("crt", "key"), pair, strict=True):
        (directory / f"tls/{name}.{suffix}").write_bytes(pem)


def migration(lab, phones, context):
    log = Log()
    with serving(lab, report=log.append):
        phone = phones(lab.endpoint(SERVER_B).port, "tls", context=context("client"))
        return phone.ask(phone.migrate(lab)).status, log


def test_a_visit_passes_over_tls_and_the_capture_has_what_was_inside(lab, context, phones, tmp_path):
    with serve_process("--lab", tmp_path, "--pcap", tmp_path / "out.pcap", "--quiet"):
        migrate_and_return(lab, phones, "tls", context=context())
    with (tmp_path / "out.pcap").open("rb") as stream:
        requests = [one.data for one in read_capture(stream, "out.pcap") if one.data.startswith(b"MESSAGE")]
    assert len(requests) == 10 and all(b"Via: SIP/2.0/TLS " in data for data in requests)


def test_one_node_may_have_tls_among_others_that_have_not(context, phones, tmp_path):
    for name in load_lab(tmp_path).endpoints:
        lab = lab_with(tmp_path, name, "", "tls" if name == GATEWAY_A else "udp")
    with serving(lab):
        migrate_and_return(lab, phones)


def test_the_python_peers_speak_tls_with_no_lab_on_disk(phones):
    with mcx.Peers(transport="tls") as peers:
        phone = phones(peers.addresses[SERVER_A][1], "tls", context=peers.tls_context())
        assert phone.ask(phone.bare()).status == 200


@pytest.mark.parametrize("version", ["-tls1_2", "-tls1_3"])
def test_openssl_verifies_the_sip_domain_and_is_served(lab, phones, tmp_path, version):
    port = lab.endpoint(SERVER_A).port
    command = [require("openssl"), "s_client", "-connect", f"{HOST}:{port}", version, "-quiet"]
    command += [
        "-CAfile",
        tmp_path / "tls/authority.crt",
        "-verify_hostname",
        "a.example",
        "-verify_return_error",
    ]
    with serving(lab), subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as client:
        client.stdin.write(phones(port).publish(lab).replace(b"/UDP", b"/TLS"))
        client.stdin.close()
        line = client.stdout.readline()
        client.terminate()
    assert line == b"SIP/2.0 200 OK\r\n"


def test_a_node_with_tls_takes_nothing_in_clear(lab, phones):
    log = Log()
    with serving(lab, report=log.append):
        phone, plain = (phones(lab.endpoint(SERVER_A).port, transport) for transport in ("udp", "tcp"))
        refusal = phone.ask(phone.publish(lab))
        assert refusal.status == 403 and "TLS only" in refusal.header("warning")
        plain.send(plain.publish(lab))
        assert log.says("it does not speak TLS")


@pytest.mark.parametrize(
    ("certificate", "via_names_gateway", "status"),
    [(GATEWAY_A, False, 200), ("client", True, 403), (GATEWAY_B, True, 403)],
)
def test_where_a_certificate_is_required_it_alone_names_the_neighbour(
    context, phones, tmp_path, certificate, via_names_gateway, status
):
    lab = lab_with(tmp_path, SERVER_A, MUTUAL, "tls")
    via_port = lab.endpoint(GATEWAY_A).port if via_names_gateway else None
    with serving(lab):
        phone = phones(lab.endpoint(SERVER_A).port, "tls", via_port=via_port, context=context(certificate))
        assert phone.ask(phone.write(REQUEST)).status == status


def test_a_whole_lab_can_require_certificates(context, phones, tmp_path):
    for name in load_lab(tmp_path).endpoints:
        lab = lab_with(tmp_path, name, MUTUAL, "tls")
    log = Log()
    with serving(lab, report=log.append):
        migrate_and_return(lab, phones, "tls", context=context("client"))
        phone = phones(lab.endpoint(SERVER_A).port, "tls", context=context())
        with pytest.raises(ssl.SSLError):
            phone.ask(phone.bare())
        assert log.says("it showed no client certificate")


def test_a_certificate_of_another_authority_is_refused_unless_the_lab_says_otherwise(
    lab, context, phones, tmp_path
):
    other = CertificateAuthority("other")
    install(tmp_path, GATEWAY_A, other.issue(GATEWAY_A))
    status, log = migration(lab, phones, context)
    assert status == 403 and log.says("add its authority to the lab's `tls.authorities`")
    assert (
        migration(lab_with(tmp_path, GATEWAY_A, "tls = { verify = false }", "tls"), phones, context)[0] == 200
    )
    with (tmp_path / "tls/authority.crt").open("ab") as trusted:
        trusted.write(other.certificate)
    assert migration(lab_with(tmp_path, GATEWAY_A, "", "tls"), phones, context)[0] == 200


def test_a_certificate_must_have_the_nodes_name_or_the_one_that_the_lab_gives(context, phones, tmp_path):
    files = 'certificate = "tls/gateway.c.example.crt", key = "tls/gateway.c.example.key"'
    status, log = migration(lab_with(tmp_path, GATEWAY_A, f"tls = {{ {files} }}", "tls"), phones, context)
    assert status == 403 and log.says(f"not for {GATEWAY_A}")
    named = lab_with(tmp_path, GATEWAY_A, f'tls = {{ {files}, name = "Gateway.C.example" }}', "tls")
    assert migration(named, phones, context)[0] == 200


def test_an_expired_certificate_is_named(lab, context, phones, tmp_path, monkeypatch):
    other = CertificateAuthority("other")
    with (tmp_path / "tls/authority.crt").open("ab") as trusted:
        trusted.write(other.certificate)
    monkeypatch.setattr(certificates, "_LIFETIME", certificates.timedelta(hours=1))
    install(tmp_path, GATEWAY_B, other.issue(GATEWAY_B))
    status, log = migration(lab, phones, context)
    assert status == 403 and log.says("certificate has expired")


def test_a_refusal_of_our_certificate_fails_the_request_at_once(context, phones, tmp_path):
    """In TLS 1.3 the refusal comes after the request has left."""
    other = CertificateAuthority("other")
    install(tmp_path, GATEWAY_B, other.issue(GATEWAY_B))
    lab_with(tmp_path, GATEWAY_B, "tls = { verify = false }", "tls")
    status, log = migration(lab_with(tmp_path, GATEWAY_A, MUTUAL, "tls"), phones, context)
    assert status == 403 and log.says("it does not trust the authority of our certificate")
    assert not any("timer" in entry.label for entry in log)


def test_handshakes_that_stall_hold_up_nobody_and_are_bounded_in_number(lab, context, phones):
    with serving(lab, settings=Settings(silent_connections=3)):
        first, *others = [phones(lab.endpoint(SERVER_A).port, "tcp") for _ in range(5)]
        for stalled in others[2:]:
            stalled.send(b"\x16\x03\x01\x02\x00\x01")
        phone = phones(lab.endpoint(SERVER_A).port, "tls", context=context())
        assert (phone.ask(phone.publish(lab)).status, first.receive()) == (200, None)


def test_a_handshake_that_stalls_ends_in_either_direction(context, phones, tmp_path):
    log = Log()
    lab_with(tmp_path, SERVER_B, "")
    lab = lab_with(tmp_path, GATEWAY_B, "", "tls", external=True)
    silent = socket.create_server((HOST, lab.endpoint(GATEWAY_B).port))
    with silent, serving(lab, settings=Settings(t1=0.01), report=log.append):
        stalled, phone = phones(lab.endpoint(SERVER_A).port, "tcp"), phones(lab.endpoint(SERVER_B).port)
        assert (phone.ask(phone.migrate(lab)).status, stalled.receive()) == (403, None)
        assert log.says("is refused: TLS: the handshake was not over")
        assert log.says("cannot be reached: TLS: the handshake was not over")


def test_a_client_that_half_closes_under_tls_is_answered(lab, context, phones):
    with serving(lab):
        phone = phones(lab.endpoint(SERVER_B).port, "tls", context=context())
        phone.send(phone.migrate(lab))
        socket.socket.shutdown(phone.socket, socket.SHUT_WR)
        assert (phone.receive().status, phone.receive()) == (200, None)


@pytest.mark.parametrize(
    ("tls", "problem"),
    [
        ('certificate = "lost.crt"', "lost.crt: No such file"),
        ('certificate = "lab.toml"', "lab.toml: expected a certificate and its unencrypted key"),
        ('key = "tls/client.key"', "client.key: the key is not the certificate's"),
    ],
)
def test_a_file_that_tls_cannot_use_is_named_at_the_start(lab, tmp_path, tls, problem):
    with (
        pytest.raises(InputError, match=problem),
        serving(lab_with(tmp_path, SERVER_A, f"tls = {{ {tls} }}", "tls")),
    ):
        pass

"""A plain UDP client affiliates at `mcx serve`. Its requests are written by hand, and its NOTIFYs read with lxml."""

from lxml import etree

from mcx.lab.loading import load_lab
from tests.live.phone import ROAMER, SERVER_A
from tests.peers import HOST, lab_on_disk, serve_process

NORTH, SOUTH, MAX = "sip:north@a.example", "sip:south@b.example", 4294967295
INFO = (
    '--b\r\nContent-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0">'
    f'<mcptt-Params><mcptt-request-uri type="Normal"><mcpttURI>{ROAMER}</mcpttURI></mcptt-request-uri>'
    "</mcptt-Params></mcpttinfo>\r\n"
)


def send(phone, method, expires, parts):
    headers = "Event: presence", f"Expires: {expires}", f"Contact: <sip:{HOST}:{phone.port}>"
    head, body = phone.bare(method, *headers, "Content-Type: multipart/mixed;boundary=b"), f"{parts}--b--\r\n"
    return phone.ask(head.replace(b"Length: 0", b"Length: %d" % len(body)) + body.encode())


def affiliate(phone, *groups, expires=MAX):
    listed = "".join(f'<m:affiliation group="{group}"/>' for group in groups)
    pidf = (
        '--b\r\nContent-Type: application/pidf+xml\r\n\r\n<presence xmlns="urn:ietf:params:xml:ns:pidf" '
        f'xmlns:m="urn:3gpp:ns:mcpttPresInfo:1.0" entity="{ROAMER}"><tuple id="{phone.client_id}">'
        f"<status>{listed}</status></tuple><m:p-id>1</m:p-id></presence>\r\n"
    )
    return send(phone, "PUBLISH", expires, INFO + pidf)


def settled(phone):
    """The groups in the first NOTIFY that has no change under way."""
    while True:
        phone.answer(notify := phone.receive())
        listed = list(etree.fromstring(notify.body).iterfind(".//{urn:3gpp:ns:mcpttPresInfo:1.0}affiliation"))
        if all(one.get("status") == "affiliated" for one in listed):
            return {one.get("group") for one in listed}


def test_a_client_joins_and_leaves_groups_through_a_kill(tmp_path, phones):
    lab_on_disk(tmp_path)
    profile = tmp_path / "a.example/roamer-mcptt-profile-1.xml"
    profile.write_text(profile.read_text().replace("N2>8<", "N2>2<"))
    lab = load_lab(tmp_path)
    arguments, phone = (
        ("--lab", tmp_path, "--state", tmp_path / "state.db", "--quiet"),
        phones(lab.endpoint(SERVER_A).port),
    )
    with serve_process(*arguments) as process:
        assert phone.ask(phone.publish(lab)).status == 200
        assert send(phone, "SUBSCRIBE", MAX, INFO).status == 200
        assert settled(phone) == {"sip:dispatch@a.example", "sip:incident@a.example"}
        assert affiliate(phone, "sip:wardens@b.example", "sip:wardens@a.example").status == 200
        assert settled(phone) == set()
        assert affiliate(phone, NORTH, SOUTH, "sip:dispatch@a.example").status == 200
        assert settled(phone) == {NORTH, SOUTH}
        brief = affiliate(phone, NORTH, expires=3600)
        assert (brief.status, brief.header("min-expires")) == (423, str(MAX))
        process.kill()
    with serve_process(*arguments):
        assert affiliate(phone, NORTH, SOUTH).status == 200
        assert settled(phone) == {NORTH, SOUTH}
        # Only a NOTIFY in the dialog from before the kill can confirm this at once.
        assert affiliate(phone, expires=0).status == 200
        assert settled(phone) == set()

"""Small info bodies, written by hand and not by the product."""

from mcx.wire.xml.info import read_info

NAMESPACES = {
    "mcptt": "urn:3gpp:ns:mcpttInfo:1.0",
    "mcvideo": "urn:3gpp:ns:mcvideoInfo:1.0",
    "mcdata": "urn:3gpp:ns:mcdataInfo:1.0",
}
DEAUTHORISATION = "migration-service-deauthorization-notification"

#: A right value for each type.
SAMPLES = {
    "xs:string": "a;b;c",
    "xs:boolean": True,
    "xs:anyURI": "sip:alice@a.example",
    "xs:dateTime": "2024-01-31T12:00:00",
    "xs:nonNegativeInteger": 3,
    "xs:anyType": "",
    "ProfileIndex": 2,
    "IdList": "sip:alice@a.example sip:bob@a.example",
    "KmsUri": "https://kms.a.example",
}


def body(params="", service="mcptt", root=""):
    """`params` starts on line 3. X stands for the service."""
    text = f'<Xinfo xmlns="{NAMESPACES[service]}">\n<X-Params>\n{params}\n</X-Params>{root}</Xinfo>'
    return (
        text.replace("<X", f"<{service}")
        .replace("</X", f"</{service}")
        .replace("-X-", f"-{service}-")
        .encode()
    )


def wrapped(name, wrapper, value, attribute=' type="Normal"'):
    return f"<{name}{attribute}><X{wrapper}>{value}</X{wrapper}></{name}>"


def plain(name, value):
    return f"<{name}>{value}</{name}>"


def any_ext(content):
    return plain("anyExt", content)


def read(params="", service="mcptt", root="", **options):
    return read_info(body(params, service, root), **options)


def verdicts(info):
    return [f"{finding.severity} {finding.rule}" for finding in info.findings]


TOKEN = wrapped("X-access-token", "String", "token")
USER = wrapped("X-request-uri", "URI", "sip:alice@a.example")
CLIENT = wrapped("X-client-id", "String", "urn:uuid:1")

"""Puts Kamailio, as core.cfg has it, between one reference server and whoever plays its clients and its gateway."""

import shutil
from contextlib import contextmanager
from pathlib import Path

from mcx.lab.loading import load_lab
from tests.peers import HOST, free_port, kamailio_with, lab_on_disk, place_node

PASSWORD = "open sesame"


@contextmanager
def sip_core(directory, system, algorithm="SHA-256", password=PASSWORD):
    """Gives the lab as the server sees it. `directory / "outside"` is the lab of those who call it.

    There the server is at the core's address, and `password` is what its clients believe.
    """
    inside, outside = directory / "inside", directory / "outside"
    server, gateway = f"server.{system}", f"gateway.{system}"
    lab = lab_on_disk(inside)
    shutil.copytree(inside, outside)
    core_port, tls_port, gateway_port = free_port(), free_port(), free_port()
    keys = f'credentials = {{ password = "{password}" }}' if password else ""
    place_node(outside, server, tls_port, "tls", external=True, more=keys)
    place_node(outside, gateway, gateway_port, "tls")
    bare = {
        "OUTSIDE": f"tls:{HOST}:{tls_port}",
        "AS_CORE": f"udp:{HOST}:{core_port}",
        "AS_GATEWAY": f"udp:{HOST}:{lab.endpoint(gateway).port}",
        "AS_GATEWAY_PORT": lab.endpoint(gateway).port,
        "SERVER_PORT": lab.endpoint(server).port,
    }
    texts = {
        "AS_CORE_SOCKET": bare["AS_CORE"],
        "SERVER_URI": f"sip:{HOST}:{lab.endpoint(server).port}",
        "GATEWAY_URI": f"sip:{HOST}:{gateway_port};transport=tls",
        "GATEWAY_NAME": gateway,
        "CERTIFICATE": inside / f"tls/{server}.crt",
        "KEY": inside / f"tls/{server}.key",
        "AUTHORITY": inside / "tls/authority.crt",
        "ALGORITHM": algorithm,
        "PASSWORD": PASSWORD,
    }
    defined = bare | {name: f'"{text}"' for name, text in texts.items()}
    script = "".join(f"#!define {name} {value}\n" for name, value in defined.items())
    with kamailio_with(directory, core_port, script + Path(__file__).with_name("core.cfg").read_text()):
        yield load_lab(inside)

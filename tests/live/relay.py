"""A lossy network between the nodes of a lab, on loopback."""

import select
import socket
import threading
from contextlib import ExitStack, contextmanager

from tests.peers import HOST


@contextmanager
def lossy_relay(ports, one_in=5):
    """Gives a stand-in port for each real one, and a list of the datagrams that were dropped.

    What a node sends to another's stand-in comes from its own stand-in, so the rule of trust still holds.
    """
    with ExitStack() as stack:
        fronts = {port: stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for port in ports}
        for front in fronts.values():
            front.bind((HOST, 0))
        behind = {front: port for port, front in fronts.items()}
        dropped, done = [], threading.Event()

        def carry():
            count = 0
            while not done.is_set():
                for front in select.select(list(behind), [], [], 0.05)[0]:
                    data, (_, source) = front.recvfrom(65_535)
                    count += 1
                    if count % one_in:
                        fronts[source].sendto(data, (HOST, behind[front]))
                    else:
                        dropped.append(data)

        thread = threading.Thread(target=carry)
        thread.start()
        stack.callback(thread.join)
        stack.callback(done.set)
        yield {port: front.getsockname()[1] for port, front in fronts.items()}, dropped

"""A TCP relay on loopback: a Service in front of a pod, or a slow network in front of a bucket."""

import re
import socket
import socketserver
import threading
from contextlib import suppress

_REQUEST = re.compile(rb"([A-Z]+ \S+) HTTP/1.1\r\n")


class Relay(socketserver.ThreadingTCPServer):
    """`on_request("GET /path")` is called before each HTTP request goes on, and may delay it."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = 256

    def __init__(self, address, target):
        super().__init__(address, None)
        self.target, self.on_request, self.received = target, None, []
        threading.Thread(target=self.serve_forever, args=(0.1,), daemon=True).start()

    def finish_request(self, client, _):
        with suppress(OSError), socket.create_connection(self.target) as server:
            threading.Thread(target=_copy, args=(client, server, self._ask), daemon=True).start()
            _copy(server, client, lambda data: self.received.append(len(data)))

    def _ask(self, data):
        if (watch := self.on_request) and (request := _REQUEST.match(data)):
            watch(request[1].decode())

    def close(self):
        self.shutdown()
        self.server_close()


def _copy(source, sink, see):
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(2**18):
            see(data)
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)

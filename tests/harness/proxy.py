"""A TCP proxy on loopback that can lose replies and cut connections."""

import socket
import threading
from contextlib import suppress

from tests.harness.servers import HOST


class Proxy:
    def __init__(self, port):
        self._target = (HOST, port)
        self._listener = socket.create_server((HOST, 0))
        self._sockets = set()
        self.address = f"{HOST}:{self._listener.getsockname()[1]}"
        self.url = f"redis://{self.address}"
        self.losing_replies = False
        self.lose_reply_to = None
        """The next request that holds these bytes reaches the server, and its reply is lost."""
        self.hold_replies_with = None
        """Replies that hold these bytes wait here, and set `holding`, until `released` is set."""
        self.holding = threading.Event()
        self.released = threading.Event()

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        _shut(self._listener)
        self._listener.close()
        self.released.set()
        self.cut()

    def cut(self):
        for one in list(self._sockets):
            _shut(one)

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client):
        with suppress(OSError), client, socket.create_connection(self._target) as server:
            for one in (client, server):
                one.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._sockets.add(client)
            doomed = threading.Event()
            threading.Thread(target=self._ask, args=[client, server, doomed], daemon=True).start()
            try:
                while (data := server.recv(1 << 16)) and not (
                    doomed.is_set() or self.losing_replies
                ):
                    if self.hold_replies_with and self.hold_replies_with in data:
                        self.holding.set()
                        self.released.wait()
                    client.sendall(data)
            finally:
                self._sockets.discard(client)
                _shut(client)

    def _ask(self, client, server, doomed):
        with suppress(OSError):
            while data := client.recv(1 << 16):
                if self.lose_reply_to and self.lose_reply_to in data:
                    self.lose_reply_to = None
                    doomed.set()
                server.sendall(data)
        _shut(server)


def _shut(one):
    with suppress(OSError):
        one.shutdown(socket.SHUT_RDWR)

"""A TCP proxy that stands for a bad link: far, slow, or cut with no word to either end."""

import contextlib
import queue
import socket
import threading
import time

from . import free_port


class Link:
    def __init__(self, server_port, delay=0.0, bytes_per_second=None):
        """`delay` holds up the server's answers, and `bytes_per_second` limits what the client sends."""
        self.server_port = server_port
        self.delay = delay
        self.bytes_per_second = bytes_per_second
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"
        # The first connection on which the client sends these bytes is cut, before or after they pass.
        self.cut_before = None
        self.cut_after = None
        # How often the bytes of `cut_after` pass unharmed first.
        self.spared = 0
        self.cuts = 0
        # While this is set, new connections are accepted and never answered.
        self.is_silent = False
        # How often a client has spoken after it heard from the server.
        self.round_trips = 0
        self._sockets = []

    def __enter__(self):
        self._listener = socket.create_server(("127.0.0.1", self.port))
        self._sockets.append(self._listener)
        _in_background(self._accept)
        return self

    def __exit__(self, *_):
        for each in self._sockets:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def _accept(self):
        while client := self._listener.accept()[0]:
            self._sockets.append(client)
            if not self.is_silent:
                server = socket.create_connection(("127.0.0.1", self.server_port))
                self._sockets.append(server)
                _Connection(self, client, server)


class _Connection:
    def __init__(self, link, client, server):
        self.link = link
        self.client = client
        self.server = server
        self.is_cut = False
        self.is_clients_turn = True
        self.answers = queue.SimpleQueue()
        for end in (client, server):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for work in (self.pass_requests, self.read_answers, self.pass_answers):
            _in_background(work)

    def cut(self):
        self.is_cut = True
        self.link.cut_before = self.link.cut_after = None
        self.link.cuts += 1

    def pass_requests(self):
        link = self.link
        while data := self.client.recv(2048 if link.bytes_per_second else 1 << 16):
            link.round_trips += self.is_clients_turn
            self.is_clients_turn = False
            if link.cut_before and link.cut_before in data:
                data = data[: data.index(link.cut_before)]
                self.cut()
            elif link.cut_after and link.cut_after in data:
                if link.spared:
                    link.spared -= 1
                else:
                    self.cut()
            self.server.sendall(data)
            if self.is_cut:
                return
            if link.bytes_per_second:
                time.sleep(len(data) / link.bytes_per_second)
        self.server.shutdown(socket.SHUT_WR)

    def read_answers(self):
        with contextlib.suppress(OSError):
            while data := self.server.recv(1 << 16):
                self.answers.put((time.monotonic() + self.link.delay, data))
        self.answers.put(None)

    def pass_answers(self):
        for due, data in iter(self.answers.get, None):
            time.sleep(max(0, due - time.monotonic()))
            if not self.is_cut:
                self.is_clients_turn = True
                self.client.sendall(data)
        if not self.is_cut:
            self.client.shutdown(socket.SHUT_WR)


def _in_background(work):
    def until_closed():
        with contextlib.suppress(OSError):
            work()

    threading.Thread(target=until_closed, daemon=True).start()

"""HTTP by hand, for what a well-behaved library will not do."""

import http.client
import select
import socket


def connect(port):
    return socket.create_connection(("127.0.0.1", port), timeout=60)


def head(stream, length, *headers):
    lines = [f"POST /v1/streams/{stream} HTTP/1.1", "Host: localhost", f"Content-Length: {length}", *headers]
    return "\r\n".join([*lines, "", ""]).encode()


def begin_post(port, stream, length):
    """Returns once the gateway is reading the body."""
    connection, go_on = connect(port), b"HTTP/1.1 100 Continue\r\n\r\n"
    connection.sendall(head(stream, length, "Expect: 100-continue"))
    assert connection.recv(len(go_on), socket.MSG_WAITALL) == go_on
    return connection


def answer(connection):
    """The next status and body."""
    response = http.client.HTTPResponse(connection)
    response.begin()
    return response.status, response.read().decode()


def pipeline(port, requests):
    """Sends without waiting for answers, and returns how many were a 200."""
    with connect(port) as connection, connection.makefile("rb") as answers:
        connection.sendall(b"".join(requests) + b"GET /none HTTP/1.1\r\nConnection: close\r\n\r\n")
        return answers.read().count(b"HTTP/1.1 200 ")


def is_quiet(connection):
    """It is open, and nothing has come."""
    poll = select.poll()
    poll.register(connection, select.POLLIN)
    return not poll.poll(0)


def read_to_end(connection):
    try:
        return b"".join(iter(lambda: connection.recv(4096), b""))
    except ConnectionResetError:
        return b""

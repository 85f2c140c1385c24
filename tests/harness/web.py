"""Loopback HTTP servers: OpenSky's documented API, a webhook's receiver, and a meddling proxy for S3."""

import http.client
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from . import free_port


class WebServer:
    """Calls `answer(request, body)`, which returns a status, headers and a body."""

    port = 0

    def __enter__(self):
        outer = self

        class Handler(BaseHTTPRequestHandler):
            def handle_any(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                status, headers, body = outer.answer(self, body)
                self.send_response_only(status)
                for name, value in {"Content-Length": len(body), **headers, "Connection": "close"}.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(body)

            do_GET = do_POST = do_PUT = do_HEAD = do_DELETE = handle_any

        self.server = ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        self.url = f"http://127.0.0.1:{self.server.server_port}"
        threading.Thread(target=self.server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.server.shutdown()
        self.server.server_close()


def aircraft(number):
    """A made-up state vector. Every tenth has no position, and every seventh no velocity."""
    longitude, latitude = (None, None) if number % 10 == 0 else (number % 360 - 180, number % 170 - 84.75)
    velocity = None if number % 7 == 0 else number % 300 + 0.25
    return [
        *(f"{number:06x}", f"TST{number}".ljust(8), "Côte d'Ivoire", None, 1772359199, longitude, latitude),
        *(number % 12000, number % 2 == 0, velocity, 90.5, 0, None, None, "0042", False, 0, number % 8),
    ]


class OpenSky(WebServer):
    def __init__(self):
        self.reply = {"time": 1772359200, "states": None}
        self.headers = {}
        self.tokens, self.logins = set(), 0
        # Answers to give before the reply, and (time, query) for each request of states.
        self.interruptions, self.polls = [], []

    def env(self):
        return {
            "OPENSKY_URL": f"{self.url}/api",
            "OPENSKY_TOKEN_URL": f"{self.url}/token",
            "OPENSKY_CLIENT_ID": "tester",
            "OPENSKY_CLIENT_SECRET": "s3cr3t&=",
        }

    def answer(self, request, body):
        url = urlsplit(request.path)
        if (request.command, url.path) == ("POST", "/token"):
            expected = {
                "grant_type": "client_credentials",
                "client_id": "tester",
                "client_secret": "s3cr3t&=",
            }
            if dict(parse_qsl(body.decode())) != expected:
                return 401, {}, b'{"error": "invalid_client"}'
            self.logins += 1
            self.tokens.add(f"Bearer token-{self.logins}")
            return 200, {}, json.dumps({"access_token": f"token-{self.logins}", "expires_in": 1800}).encode()
        if url.path != "/api/states/all":
            return 404, {}, b""
        if request.headers["Authorization"] not in self.tokens:
            return 401, {}, b""
        self.polls.append((time.monotonic(), dict(parse_qsl(url.query))))
        if self.interruptions:
            return self.interruptions.pop(0)
        return 200, self.headers, json.dumps(self.reply).encode()


class Receiver(WebServer):
    """The other end of a webhook. It has its `url` before it listens, and may listen more than once."""

    def __init__(self):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.reply = lambda post: (200, {}, b"ok")
        # Every request, and those that were answered with a 2xx.
        self.posts, self.taken = [], []

    def answer(self, request, body):
        post = SimpleNamespace(method=request.command, path=request.path, headers=request.headers, body=body)
        self.posts.append(post)
        status, headers, body = self.reply(post)
        if status // 100 == 2:
            self.taken.append(post)
        return status, headers, body


class S3Proxy(WebServer):
    """Passes requests on. It can report failure for a write that worked, or strip `If-None-Match`."""

    def __init__(self, s3):
        self.s3, self.ignores_create_only, self.lie_about, self.lies = s3, False, lambda path: False, 0

    def answer(self, request, body):
        connection = http.client.HTTPConnection(self.s3.address)
        headers = {name.lower(): value for name, value in request.headers.items()}
        if self.ignores_create_only and headers.pop("if-none-match", None):
            # The signature covered it.
            del headers["authorization"]
            unsigned = AWSRequest(request.command, f"http://{headers['host']}{request.path}", headers, body)
            S3SigV4Auth(Credentials(self.s3.key, self.s3.secret), "s3", "us-east-1").add_auth(unsigned)
            headers = dict(unsigned.headers)
        connection.request(request.command, request.path, body, headers)
        reply = connection.getresponse()
        body = reply.read()
        connection.close()
        if request.command == "PUT" and reply.status == 200 and self.lie_about(request.path):
            self.lies += 1
            return (400, 500)[self.lies % 2], {}, b""
        passed_on = {name.title(): value for name, value in reply.getheaders()}
        passed_on.pop("Transfer-Encoding", None)
        return reply.status, passed_on, body

"""OpenADR servers: openleadr-vtn where OPENLEADR_VTN names its program, and else a stand-in.

The tests of the bridge run against either, which is what keeps the stand-in true.
"""

import base64
import hmac
import json
import os
import re
import secrets
import subprocess
import threading
import uuid
from contextlib import ExitStack
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import httpx

from tests.support.postgres import Postgres
from tests.support.processes import end, free_port, listening, until

CLIENT, SECRET = "ven-1", "s3cret-of-the-ven"


class _Server:
    """`call` acts as the grid operator, who makes the events."""

    def __init__(self):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"

    def call(self, method, path, body=None):
        answer = httpx.request(method, f"{self.url}/{path}", json=body, headers=self._operator())
        assert answer.is_success, (answer.status_code, answer.text)
        return answer.json()

    def reports(self):
        return {one["reportName"]: one for one in self.call("GET", "reports")}


class Openleadr(_Server):
    def __init__(self, folder):
        super().__init__()
        self._folder = folder

    def __enter__(self):
        with ExitStack() as stack:
            self._database = stack.enter_context(Postgres())
            self.start()
            stack.callback(self.stop)
            self._enrol()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def start(self):
        """Each start has a new key, so that earlier tokens are refused."""
        self._key = secrets.token_bytes(32)
        variables = {
            "PORT": str(self.port),
            "DATABASE_URL": self._database.dsn,
            "OAUTH_BASE64_SECRET": base64.b64encode(self._key).decode(),
            "OAUTH_TOKEN_URL": f"{self.url}/auth/token",
            "RUST_LOG": "warn",
        }
        with (self._folder / "vtn.log").open("a") as log:
            program = os.environ["OPENLEADR_VTN"]
            self._process = subprocess.Popen([program], env=variables, stdout=log, stderr=log)
        until(lambda: listening(self.port) and httpx.get(f"{self.url}/health").is_success)

    def stop(self):
        end(self._process)

    def _operator(self):
        """The database begins with no user, so the first token is signed with the test's key."""
        scopes = ["read_all", "write_programs", "write_events", "write_users", "write_vens_bl"]
        claims = {"sub": "operator", "nbf": 0, "exp": 2**32, "scope": [*scopes, "write_reports_bl"]}
        signed = b".".join(_encoded(json.dumps(one).encode()) for one in ({"alg": "HS256"}, claims))
        token = signed + b"." + _encoded(hmac.digest(self._key, signed, "sha256"))
        return {"Authorization": f"Bearer {token.decode()}"}

    def _enrol(self):
        scopes = ["read_targets", "read_ven_objects", "write_reports_ven"]
        user = self.call("POST", "users", {"reference": "aggregator", "scope": scopes})
        self.call("POST", f"users/{user['id']}", {"client_id": CLIENT, "client_secret": SECRET})
        ven = {"objectType": "BL_VEN_REQUEST", "clientID": CLIENT, "venName": "aggregator"}
        self.call("POST", "vens", ven | {"targets": ["p", "q"]})


def _encoded(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=")


class StandIn(_Server):
    """What openleadr-vtn 0.2.8 does, as far as a VEN sees it. `fault` can answer in its place."""

    def __init__(self, tls=None):
        super().__init__()
        self._tls = tls
        self.held = {"programs": {}, "events": {}, "reports": {}}
        self.fault = lambda method, path: None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        self.token = secrets.token_hex(16)
        server = self

        class Handler(BaseHTTPRequestHandler):
            def answer(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                status, content, *headers = server.fault(self.command, self.path) or server.answer(
                    self.command, self.path, self.headers.get("Authorization"), body
                )
                self.send_response(status)
                for name, value in headers:
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(json.dumps(content).encode())

            do_GET = do_POST = do_PUT = do_DELETE = answer

            def log_message(self, *_):
                pass

        self._http = ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        if self._tls is not None:
            self._http.socket = self._tls.wrap_socket(self._http.socket, server_side=True)
        threading.Thread(target=self._http.serve_forever, args=[0.05], daemon=True).start()

    def stop(self):
        self._http.shutdown()
        self._http.server_close()

    def _operator(self):
        return {"Authorization": f"Bearer {self.token}"}

    def answer(self, method, path, authorization, body):
        parts = urlsplit(path)
        kind, _, name = parts.path[1:].partition("/")
        if kind == "auth":
            form = dict(parse_qsl(body.decode()))
            if (form.get("client_id"), form.get("client_secret")) != (CLIENT, SECRET):
                return 401, {"error": "invalid_client"}
            return 200, {"access_token": self.token, "token_type": "Bearer", "expires_in": 2592000}
        if authorization != f"Bearer {self.token}":
            return 401, {"detail": "Invalid authentication token provided"}
        held = self.held[kind]
        if name and name not in held:
            return 404, {"title": "Not Found"}
        if method == "GET":
            return (200, held[name]) if name else self._page(held, dict(parse_qsl(parts.query)))
        if method == "DELETE":
            if any(one["eventID"] == name for one in self.held["reports"].values()):
                return 409, {"detail": "A foreign key constraint is violated"}
            return 200, held.pop(name)
        new = json.loads(re.sub(r'"PT(?:(\d+)H)?(?:(\d+)M)?(?:(\d+)S)?"', _in_full, body.decode()))
        if kind == "reports" and new["eventID"] not in self.held["events"]:
            return 409, {"detail": "A foreign key constraint is violated"}
        now, name = datetime.now(UTC).isoformat(), name or str(uuid.uuid4())
        created = held.get(name, {}).get("createdDateTime", now)
        held[name] = new | {"id": name, "createdDateTime": created, "modificationDateTime": now}
        return 200 if method == "PUT" else 201, held[name]

    def _page(self, held, query):
        skip, limit = int(query.pop("skip", 0)), int(query.pop("limit", 50))
        if limit > 50:
            return 400, {"title": "Bad Request"}
        fitting = [one for one in held.values() if query.items() <= one.items()]
        return 200, fitting[::-1][skip : skip + limit]


def _in_full(match):
    hours, minutes, seconds = match.groups("0")
    return f'"P0Y0M0DT{hours}H{minutes}M{seconds}S"'


def server(folder):
    return Openleadr(folder) if os.environ.get("OPENLEADR_VTN") else StandIn()

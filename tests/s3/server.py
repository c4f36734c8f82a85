"""SeaweedFS on loopback, and a proxy before it that counts requests and can fail them."""

import http.client
import http.server
import json
import os
import socket
import subprocess
import threading

from rig import claim_ports, until

KEY, SECRET, BUCKET = "the-access-key", "the-secret-key", "ledgers"


class Server:
    def __init__(self, folder):
        self.folder = folder
        self.base, self.claim = claim_ports()
        self.port = self.base
        identity = {
            "name": "arma",
            "credentials": [{"accessKey": KEY, "secretKey": SECRET}],
            "actions": ["Admin", "Read", "Write", "List"],
        }
        (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))

    def start(self):
        services = ["s3", "master", "volume", "filer"]
        ports = [
            f"-{service}.port{kind}={self.base + 2 * at + offset}"
            for at, service in enumerate(services)
            for offset, kind in enumerate(["", ".grpc"])
        ]
        command = [os.environ["ARMA_WEED"], "server", f"-dir={self.folder}", *ports]
        command += [
            "-ip=127.0.0.1",
            "-ip.bind=127.0.0.1",
            "-s3",
            f"-s3.config={self.folder}/s3.json",
        ]
        command += ["-master.volumeSizeLimitMB=256", "-volume.max=100", "-volume.minFreeSpace=1GiB"]
        command += ["-s3.port.iceberg=0", "-master.telemetry=false"]
        command += ["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"]
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, cwd=self.folder)
        until(self.is_up)

    def is_up(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def put(self, name):
        """Through the server's own door for files, which asks for no signature."""
        filer = http.client.HTTPConnection("127.0.0.1", self.base + 6)
        filer.request("PUT", f"/buckets/{name}", b"stray")
        assert filer.getresponse().status == 201
        filer.close()

    def kill(self):
        self.process.kill()
        self.process.wait()


class Proxy(http.server.ThreadingHTTPServer):
    """`before` and `after` see each request. A status from them replaces the true one."""

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), Handler)
        self.target = port
        self.requests = []
        self.before = lambda _request: None
        self.after = lambda _request: None
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def handle_error(self, *_):
        """Its clients are killed in mid-request on purpose."""


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def relay(self):
        self.server.requests.append(f"{self.command} {self.path}")
        self.size = int(self.headers.get("Content-Length", 0))
        self.body = self.rfile.read(self.size)
        self.upstream = http.client.HTTPConnection("127.0.0.1", self.server.target)
        status, headers = self.server.before(self), []
        if status is None:
            self.upstream.request(self.command, self.path, self.body, dict(self.headers))
            answer = self.upstream.getresponse()
            body, headers = answer.read(), answer.getheaders()
            status = self.server.after(self) or answer.status
        else:
            quoted = self.headers["Authorization"]
            body = f"<Error><Code>Planted</Code><Request>{quoted}</Request></Error>".encode()
        self.upstream.close()
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() not in ("content-length", "transfer-encoding"):
                self.send_header(name, value)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_PUT = relay

    def is_object(self):
        return self.command == "PUT" and self.path.endswith(".arma")

    def send_half(self):
        """Leaves the server with half of the upload."""
        self.upstream.request(
            self.command, self.path, self.body[: self.size // 2], dict(self.headers)
        )

    def log_message(self, *_):
        pass

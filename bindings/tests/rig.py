"""Real parties on loopback, and each language's driver as a process."""

import os
import random
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
DRIVERS = ROOT / "bindings/tests/drivers"
BUILT = Path(os.environ.get("ARMA_BUILT", ROOT / "target/debug"))
LANGUAGES = ["rust", "c", "python", "asyncio"]
WARNINGS = ["-Wall", "-Wextra", "-Wpedantic", "-Wconversion", "-Werror"]
SANITIZERS = ["-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
PATIENCE_SECONDS = 120


def until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return value


def claim_ports():
    """As the Rust tests do: 200 ports that are not ephemeral, claimed by listening on the next."""
    while True:
        base = 10_000 + 201 * random.randrange(100)
        try:
            claim = socket.create_server(("127.0.0.1", base + 200))
        except OSError:
            continue
        try:
            for port in range(base, base + 200):
                socket.create_server(("127.0.0.1", port)).close()
            return base, claim
        except OSError:
            claim.close()


class Network:
    """What `arma init` makes, in `folder`/net."""

    def __init__(self, folder, *flags):
        self.folder = folder / "net"
        self.client = self.folder / "client"
        self.parties = {}
        base, self.claim = claim_ports()
        self.arma("init", self.folder, "--base-port", base, *flags)

    def __enter__(self):
        self.start(1, 2, 3, 4)
        return self

    def __exit__(self, *_):
        self.kill(*self.parties)
        self.claim.close()

    def arma(self, *words):
        return subprocess.check_output([BUILT / "arma", *map(str, words)], text=True)

    def start(self, *parties):
        for party in parties:
            with (self.folder / f"party-{party}.log").open("a") as log:
                command = [BUILT / "arma", "run", self.folder / f"party-{party}"]
                self.parties[party] = subprocess.Popen(command, stdout=log, stderr=log)

    def kill(self, *parties):
        for party in parties:
            self.parties[party].kill()
        for party in parties:
            self.parties.pop(party).wait()


def install(prefix):
    subprocess.run([ROOT / "scripts/install-c", prefix, BUILT], check=True)
    return prefix


def compile_c(prefix, source, flags=SANITIZERS):
    """Builds a C or C++ file against the installed library, as pkg-config says to."""
    paths = {**os.environ, "PKG_CONFIG_PATH": str(prefix / "lib/pkgconfig")}
    found = subprocess.check_output(
        ["pkg-config", "--cflags", "--libs", "arma"], env=paths, text=True
    )
    compiler = ["cc", "-std=c11"] if source.suffix == ".c" else ["c++", "-std=c++17"]
    program = prefix / source.name.replace(".", "_")
    linking = [*found.split(), "-pthread", f"-Wl,-rpath,{prefix}/lib"]
    subprocess.run([*compiler, *WARNINGS, *flags, source, "-o", program, *linking], check=True)
    return program


def driver_commands(prefix, flags=SANITIZERS):
    return {
        "rust": [BUILT / "examples/scenario_driver"],
        "c": [compile_c(prefix, DRIVERS / "driver.c", flags)],
        "python": [sys.executable, DRIVERS / "driver.py"],
        "asyncio": [sys.executable, DRIVERS / "driver.py", "asyncio"],
    }


class FailedError(Exception):
    def __init__(self, code, text):
        super().__init__(f"{code}: {text}")


class Row(NamedTuple):
    block: int
    index: int
    time_ns: int
    session: str
    number: int
    signer: str
    payload: str
    bookmark: str = ""

    @classmethod
    def parse(cls, text):
        block, index, time_ns, session, number, *rest = text.split(",")
        return cls(int(block), int(index), int(time_ns), session, int(number), *rest)


class Driver:
    def __init__(self, command):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen(command, **pipes, encoding="utf-8")

    def __call__(self, *words):
        self.tell(*words)
        return self.answer()

    def tell(self, *words):
        print(*words, sep="\t", file=self.process.stdin, flush=True)

    def answer(self):
        line = self.process.stdout.readline()
        assert line, f"the driver ended with {self.process.wait()}"
        code, *results = line.rstrip("\t\n").split("\t")
        if code != "Ok":
            raise FailedError(code, *results)
        return results

    def open(self, folder, timeout_ms=PATIENCE_SECONDS * 1000, memory_bytes=24 << 20):
        self("open", folder, timeout_ms, memory_bytes)
        return self

    def wait(self):
        return [tuple(map(int, receipt.split(","))) for receipt in self("wait")]

    def read(self, kind, place, count=0):
        return [Row.parse(row) for row in self("read", kind, place, count)]

    def finish(self):
        """Gives its exit code, which the sanitizers set."""
        try:
            self.process.communicate(timeout=30)
        finally:
            self.process.kill()
        return self.process.wait()

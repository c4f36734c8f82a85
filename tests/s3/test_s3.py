"""Archives on a real S3 server. `scripts/test-s3` runs them."""

import json
import os
import random
import signal
import subprocess
import threading

import pytest
from server import BUCKET, KEY, SECRET, Proxy, Server

from rig import BUILT, Driver, Network, until


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("s3"))
    server.start()
    yield server
    server.kill()


@pytest.fixture
def proxy(server, monkeypatch):
    with Proxy(server.port) as proxy:
        for name in list(os.environ):
            if name.startswith("AWS_") or name.lower().endswith("_proxy"):
                monkeypatch.delenv(name)
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{proxy.server_port}")
        monkeypatch.setenv("AWS_ALLOW_HTTP", "true")
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", KEY)
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
        monkeypatch.setenv("AWS_TIMEOUT", "5s")
        yield proxy
        proxy.shutdown()


class Archived(Network):
    """Parties 1 and 2 share one archive, and all keep 1 MiB."""

    def __init__(self, folder, parties=(1, 2), object_size="256KiB"):
        super().__init__(folder, "--window", 100)
        self.url, self.sent, self.archiving = f"s3://{BUCKET}/{folder.name}", [], parties
        for party in range(1, 5):
            with (self.folder / f"party-{party}/party.toml").open("a") as file:
                file.write('[engine]\nledger_size = "1MiB"\n')
                if party in parties:
                    file.write(f'[archive]\nurl = "{self.url}"\ninterval = "200ms"\n')
                    file.write(f'object_size = "{object_size}"\n')

    def __enter__(self):
        super().__enter__()
        self.trader = Driver([BUILT / "examples/scenario_driver"]).open(self.client)
        self.trader("session", "trader")
        return self

    def __exit__(self, *_):
        self.trader.finish()
        super().__exit__()

    def send(self, rounds, count=100):
        for _ in range(rounds):
            self.trader("send", "order-", len(self.sent), count, 1024)
            self.trader.wait()
            self.sent += [f"order-{len(self.sent) + at}".ljust(1024, ".") for at in range(count)]

    def parties_say(self):
        return json.loads(self.arma("status", self.client, "--json"))["parties"]

    def is_archived(self):
        parties = [self.parties_say()[party - 1] for party in self.archiving]
        return all(
            it["transactions"] == len(self.sent)
            and it.get("archive", {}).get("block") == it["height"]
            for it in parties
        )

    def check_with_all_down(self):
        until(self.is_archived)
        self.kill(*self.parties)
        assert self.arma("read", self.client, "--archive", self.url).splitlines() == self.sent
        assert "is intact" in self.arma("verify", self.folder / "party-1", "--archive", self.url)
        logs = "".join(path.read_text() for path in self.folder.glob("*.log"))
        assert KEY not in logs and SECRET not in logs
        return logs


def test_twenty_ledgers_read_back_across_a_config_with_every_party_down(proxy, tmp_path):
    with Archived(tmp_path) as network:
        network.send(100)
        network.arma("reconfigure", network.folder, "--set", "limits.transaction_size=512KiB")
        network.send(105)
        until(lambda: network.parties_say()[0]["first_block"] > 150)
        network.check_with_all_down()
        proof = network.arma("prove", network.client, network.sent[0], "--archive", network.url)
        (tmp_path / "proof").write_text(proof)
        shown = network.arma(
            "prove", "--check", network.folder / "network.toml", tmp_path / "proof"
        )
        assert json.loads(shown)["number"] == 1

    (tmp_path / "other").mkdir()
    other = Network(tmp_path / "other")
    other.claim.close()
    refused = subprocess.run(
        [BUILT / "arma", "read", other.client, "--archive", network.url], capture_output=True
    )
    assert refused.returncode == 1 and b"not this network's archive" in refused.stderr


def test_kills_in_mid_upload_errors_and_stalls_lose_nothing(server, proxy, tmp_path, monkeypatch):
    monkeypatch.setenv("ARMA_LOG", "info,object_store=trace")
    with Archived(tmp_path) as network:

        def in_mid_upload(fault):
            struck, once = threading.Event(), threading.Lock()

            def strike(request):
                if request.is_object() and once.acquire(blocking=False):
                    request.send_half()
                    fault()
                    struck.set()
                    return 500

            proxy.before = strike
            network.send(3)
            assert struck.wait(120)

        # With party 2 down, the upload is party 1's. Ordering needs one of the two.
        def swap_parties():
            network.kill(1)
            network.start(2)

        network.kill(2)
        in_mid_upload(swap_parties)
        network.start(1)
        until(network.is_archived)

        in_mid_upload(server.kill)
        network.send(15)
        until(lambda: network.parties_say()[0]["archive"]["failing"])
        assert network.parties_say()[0]["archive"]["backlog_bytes"] > 1 << 20
        server.start()
        until(network.is_archived)

        # Requests fail before they take effect, and after.
        proxy.before = lambda _: random.choice([None] * 6 + [403, 500, 503])
        proxy.after = lambda request: 500 if request.is_object() and random.random() < 0.3 else None
        network.send(15)
        proxy.before = lambda _: 403
        until(
            lambda: (
                network.send(1)
                or "Planted"
                in (network.folder / "party-1.log").read_text()
                + (network.folder / "party-2.log").read_text()
            )
        )
        proxy.before = proxy.after = lambda _: None
        until(network.is_archived)

        server.process.send_signal(signal.SIGSTOP)
        network.send(15)
        until(lambda: network.parties_say()[0]["archive"]["failing"])
        server.process.send_signal(signal.SIGCONT)
        network.check_with_all_down()


def test_finding_a_block_takes_as_few_requests_among_over_a_thousand_objects(
    server, proxy, tmp_path
):
    def requests_to_find(number):
        """The requests before a read has the first object that it needs, by block and by time."""
        flags = ["--archive", network.url, "--format", "json"]
        row = json.loads(network.arma("read", network.client, *flags).splitlines()[number])
        counts = []
        for start in [("--from", row["block"]), ("--since", row["time"])]:
            proxy.requests.clear()
            assert (
                json.loads(network.arma("read", network.client, *flags, *start).split("\n")[0])
                == row
            )
            following = f"{row['block'] + 1:012}.arma"
            counts.append(
                next(at for at, it in enumerate(proxy.requests) if it.endswith(following))
            )
        return counts

    with Archived(tmp_path, parties=(1,), object_size="1KiB") as network:
        network.send(110, count=1)
        until(network.is_archived)
        small = requests_to_find(100)
        network.send(990, count=1)
        until(network.is_archived)
        large = requests_to_find(1090)
        print("requests by block and by time:", small, large)
        # A search by time that falls on the start of a minute lists the one before, too.
        assert large[0] <= small[0] and large[1] <= small[1] + 3
        # Strays make the listing of a full volume take a second page.
        for stray in range(100):
            server.put(f"{network.url.removeprefix('s3://')}/blocks/000000/000/-{stray}")
        network.check_with_all_down()
        assert any("continuation-token" in request for request in proxy.requests)
        assert "objects: 11" in network.arma("verify", network.client, "--archive", network.url)

"""What only Python has: signals, forks, its lock, `with`, and cancelled tasks."""

import array
import asyncio
import os
import re
import signal
import subprocess
import sys
import threading
from datetime import datetime, timedelta

import pytest

import arma
import arma.aio
from rig import ROOT, Network

FAR_BLOCK = 10**9


@pytest.fixture
def client(network):
    with arma.Client(network.client) as client:
        yield client


@pytest.fixture
def down(tmp_path):
    """The client folder of a network that never starts."""
    network = Network(tmp_path)
    with network.claim:
        yield network.client


@pytest.mark.parametrize("source", ["quickstart.py", "quickstart_async.py"])
def test_page_has_a_program_that_runs(network, source):
    path = ROOT / "examples" / source
    assert path.read_text() in (ROOT / "docs/python.md").read_text()
    printed = subprocess.check_output([sys.executable, path], cwd=network.folder.parent)
    assert re.search(rb"number \d+ is at Position\(block=|\[b'cancel'\]", printed)


def test_each_failure_code_has_its_exception():
    codes = re.findall(r"^  ARMA_(\w+) = ", (ROOT / "bindings/c/include/arma.h").read_text(), re.M)
    names = {code.title().replace("_", "") + "Error" for code in codes[3:]}
    assert names | {"Error"} == {name for name in arma.__all__ if name.endswith("Error")}


@pytest.mark.parametrize(
    "call",
    ["session('a')", "list_sessions(1e6)", "send(b'a').ordered()", "read(follow=True).next()"],
)
def test_ctrl_c_ends_a_wait(down, call):
    # The thread can run only if the waiting call has let go of Python's lock.
    program = f"""if True:
        import arma, os, signal, sys, threading
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with arma.Client(sys.argv[1], timeout=None) as client:
            threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
            client.{call}
    """
    ended = subprocess.run([sys.executable, "-c", program, down], capture_output=True)
    assert ended.returncode == -signal.SIGINT and b"KeyboardInterrupt" in ended.stderr


def test_other_threads_run_during_a_wait_and_can_end_it(client):
    reader = client.read(start=FAR_BLOCK, follow=True)
    threading.Timer(0.1, client.close).start()
    with pytest.raises(arma.ClosedError, match="the reader is closed"):
        reader.next()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_child_cannot_use_the_parents_objects_but_can_make_its_own(network, client):
    session, reader = client.session("fork"), client.read()
    receipt = session.send(b"before")
    if (child := os.fork()) == 0:
        try:
            for call in [
                lambda: session.send(b"child"),
                receipt.ordered,
                reader.next,
                client.status,
            ]:
                with pytest.raises(arma.ForkedError, match="open a new client in the child"):
                    call()
            client.close()
            with arma.Client(network.client) as own:
                os._exit(int(own.session("child").send(b"own").ordered() is None))
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
    assert session.send(b"after").ordered() > receipt.ordered()
    assert session.last == 2


def test_with_waits_for_unread_receipts(network, client):
    with arma.Client(network.client) as brief:
        brief.session("brief").send_all([b"a"] * 1000)
    assert client.session("brief").last == 1000


def test_close_raises_a_failure_only_if_nobody_was_told(down):
    client = arma.Client(down, timeout=0.2)
    client.send(b"unread")
    with pytest.raises(arma.TimedOutError):
        client.close()
    client.close()
    with arma.Client(down, timeout=0.2) as client, pytest.raises(arma.TimedOutError):
        client.send(b"read").ordered()


def test_flush_raises_each_sessions_failure(network, client):
    sessions = [client.session(name) for name in "ab"]
    with arma.Client(network.client) as rival:
        for name in "ab":
            rival.session(name)
    for session in sessions:
        session.send(b"late")
    for name in "ab":
        with pytest.raises(arma.FencedError, match=f'"{name}"'):
            client.flush()
    client.flush()
    with pytest.raises(arma.FencedError):
        sessions[0].flush()
    sessions[0].close()


def test_closing_ends_a_wait_for_a_receipt(down):
    client = arma.Client(down, timeout=None)
    receipt = client.send(b"abandoned")
    threading.Timer(0.1, lambda: client.close(flush=False)).start()
    with pytest.raises(arma.ClosedError, match="the client is closed"):
        receipt.ordered()


def test_own_timeout_loses_nothing(own_network):
    own_network.kill(1, 2)
    with arma.Client(own_network.client, timeout=None) as client:
        receipt = client.send(b"patient")
        with pytest.raises(TimeoutError):
            receipt.ordered(timeout=0.05)
        own_network.start(1, 2)
        assert receipt.ordered() is not None


def test_any_buffer_is_a_payload_and_text_is_not(client):
    session = client.session("buffers")
    with pytest.raises(TypeError, match="must be bytes, not str"):
        session.send_all([b"a", "b"])
    with pytest.raises(TypeError, match="send takes one"):
        session.send_all(b"abc")
    with pytest.raises(arma.RefusedError, match="no payload") as refused:
        session.send_all(
            [b"\0\xff", bytearray(b"b"), memoryview(b"cde")[::2], array.array("B", [7]), b""]
        )
    assert refused.value.sent == session.last == 4
    session.flush()
    payloads = []
    for block in client.read(follow=True):
        payloads += [it.payload for it in block.transactions() if it.session == "buffers"]
        if len(payloads) == 4:
            break
    assert payloads == [b"\0\xff", b"b", b"ce", b"\7"]


def test_read_takes_a_time_with_a_zone(client):
    position = client.session("times").send(b"timed").ordered()
    block = client.read(start=position.block, follow=True).next()
    assert client.read(since=block.time, follow=True).next().number == block.number
    with pytest.raises(arma.BadArgumentError, match="give nanoseconds"):
        client.read(since=1_900_000_000)
    early = client.read(since=block.time + timedelta(days=1), follow=True)
    position = client.send(b"before the open").ordered()
    while early.cursor <= position.block:
        with pytest.raises(TimeoutError):
            early.next(0.01)
    with pytest.raises(arma.BadArgumentError, match="no time zone"):
        client.read(since=datetime(2030, 1, 1))
    with pytest.raises(arma.BadArgumentError, match="only one"):
        client.read(start=1, since=1)


def test_tasks_send_in_turn_and_a_cancelled_wait_loses_nothing(network):
    async def main():
        async with arma.aio.Client(network.client, memory_bytes=1000) as client:
            session = await client.session("tasks")
            receipts = await asyncio.gather(*(session.send(b"." * 100) for _ in range(50)))
            assert [it.number for it in receipts] == list(range(1, 51))
            last = await receipts[-1].ordered()
            reader = await client.read(start=last.block + 1, follow=True, shards=[0, 1])
            cancelled = asyncio.create_task(reader.next())
            await asyncio.sleep(0)
            cancelled.cancel()
            receipt = await session.send(b"next")
            first, second = await asyncio.gather(receipt.ordered(), receipt.ordered())
            assert first == second > last
            assert (await reader.next()).number == last.block + 1

    asyncio.run(main())

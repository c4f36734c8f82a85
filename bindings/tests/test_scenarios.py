"""One set of scenarios, which each language's driver goes through."""

import json
import time

import pytest

from rig import FailedError, Row, until


def fails(code, text):
    return pytest.raises(FailedError, match=f"^{code}: .*{text}")


def test_session_is_ordered_as_sent_where_its_receipts_say(network, new_driver, language):
    driver, name = new_driver().open(network.client, memory_bytes=20_000), f"ordre-é-{language}"
    assert driver("session", name) == ["0"]
    driver("send", "order-", 1, 2000, 100)
    driver("send", "order-", 1, 1, 100)
    receipts = driver.wait()

    rows = driver.read("start", receipts[0][1], 2001)
    assert [(it.number, it.block, it.index) for it in rows] == receipts
    assert [it.number for it in rows] == list(range(1, 2002))
    assert [it.payload for it in rows] == [f"order-{serial}" for serial in [*range(1, 2001), 1]]
    assert {it.session for it in rows} == {name}
    assert rows[0].signer in (network.client / "network.toml").read_text()
    assert abs(rows[-1].time_ns - time.time_ns()) < 600e9

    until(lambda: f"{name},2001" in driver("sessions"))
    assert driver("session", name) == ["2001"]
    driver("end")
    assert driver("session", name) == ["0"]


def test_plain_transactions_are_where_their_receipts_say(network, new_driver, language):
    driver = new_driver().open(network.client)
    driver("plain", language, 0, 200, 3000)
    receipts = driver.wait()
    rows = driver.read("start", min(block for _, block, _ in receipts), 200)
    payloads = {(it.number, it.block, it.index): it.payload for it in rows}
    assert [payloads[it] for it in receipts] == [f"{language}{serial}" for serial in range(200)]


def test_read_starts_at_a_block_a_bookmark_or_a_time(network, new_driver, language):
    driver, blocks = new_driver().open(network.client), []
    driver("session", f"read-{language}")
    for serial in range(3):
        driver("send", "step-", serial, 1, 0)
        blocks += [block for _, block, _ in driver.wait()]
    rows = driver.read("start", blocks[0], 3)
    assert [it.payload for it in rows] == ["step-0", "step-1", "step-2"]
    assert driver.read("after", rows[0].bookmark, 2) == rows[1:]
    assert driver.read("since", rows[1].time_ns, 2) == rows[1:]
    assert driver.read("since", rows[1].time_ns + 1, 1) == rows[2:]
    until(lambda: driver.read("start", blocks[0]) == rows)
    with fails("BadArgument", "a bookmark is"):
        driver.read("after", "nonsense")


def test_proof_shows_its_transaction_and_no_other(network, new_driver, language):
    driver, genesis = new_driver().open(network.client), network.folder / "network.toml"
    driver("session", f"proof-{language}")
    driver("send", "proven-", 1, 2, 0)
    _, block, index = driver.wait()[1]
    shown = driver.read("start", block, 1)[index]
    [proof] = driver("prove", block, index)
    assert Row.parse(*driver("check", genesis, proof)) == shown._replace(bookmark="")
    assert shown.payload == "proven-2"
    with fails("FalseProof", "does not hold"):
        driver("check", genesis, proof[:-8])
    with fails("NotFound", "no transaction at"):
        driver("prove", block, 1000)


def test_earlier_holder_is_fenced(network, new_driver, language):
    earlier, later = new_driver().open(network.client), new_driver().open(network.client)
    earlier("session", f"fenced-{language}")
    earlier("send", "earlier-", 1, 5, 0)
    earlier.wait()
    assert later("session", f"fenced-{language}") == ["5"]
    with fails("Fenced", "another holder"):
        earlier("send", "earlier-", 6, 1, 0)
        earlier.wait()
    with fails("Fenced", "another holder"):
        earlier("send", "earlier-", 7, 1, 0)
    assert earlier("session", f"fenced-{language}") == ["5"]


def test_oversized_payload_takes_no_number(network, new_driver, language):
    driver = new_driver().open(network.client)
    driver("session", f"large-{language}")
    for command in ["send", "plain"]:
        with fails("Oversized", "limits.transaction_size"):
            driver(command, "large-", 1, 1, 300_000)
    driver("send", "small-", 1, 1, 0)
    assert [number for number, _, _ in driver.wait()] == [1]


def test_missing_folder_is_named(tmp_path, new_driver):
    with fails("File", "nowhere/network.toml"):
        new_driver().open(tmp_path / "nowhere")


# Rust's compiler lets no program use a closed handle.
@pytest.mark.parametrize("language", ["c", "python", "asyncio"])
def test_closed_handles_say_so(network, new_driver, language):
    driver = new_driver().open(network.client)
    driver("session", f"closed-{language}")
    driver("leave")
    with fails("Closed", "the session is closed"):
        driver("send", "late-", 1, 1, 0)
    driver("session", f"closed-{language}")
    driver("close")
    with fails("Closed", "the session is closed"):
        driver("send", "late-", 1, 1, 0)
    for words in [("plain", "late-", 1, 1, 0), ("status",), ("read", "start", 1, 0)]:
        with fails("Closed", "the client is closed"):
            driver(*words)


def test_killing_the_primary_and_then_all_loses_nothing(own_network, new_driver):
    network, driver = own_network, new_driver().open(own_network.client, memory_bytes=100_000)

    def send_through(first, fault):
        driver.tell("send", "order-", first, 10_000, 300)
        until(
            lambda: (
                json.loads(network.arma("sessions", network.client, "--json"))["sessions"][0][
                    "last"
                ]
                >= first
            )
        )
        fault()
        driver.answer()

    def restart_all():
        network.kill(*network.parties)
        network.start(1, 2, 3, 4)

    driver("session", "orders")
    [session] = until(
        lambda: json.loads(network.arma("sessions", network.client, "--json"))["sessions"]
    )
    primary = json.loads(network.arma("status", network.client, "--json"))["shards"][
        session["shard"]
    ]["primary"]
    send_through(1, lambda: network.kill(primary))
    assert f"{primary},down" in driver("status")
    send_through(10_001, restart_all)
    receipts = driver.wait()

    rows = driver.read("start", 1, 20_000)
    assert [it.payload for it in rows] == [f"order-{serial}" for serial in range(1, 20_001)]
    assert [(it.number, it.block, it.index) for it in rows] == receipts
    until(lambda: driver("status") == ["0,1,2", *(f"{party},20000" for party in range(1, 5))])


def test_client_goes_on_after_a_timeout(own_network, new_driver):
    network, driver = own_network, new_driver().open(own_network.client, timeout_ms=2000)

    def reopened():
        try:
            return driver("session", "orders")
        except FailedError as error:
            assert str(error).startswith("TimedOut")

    until(reopened)
    network.kill(1, 2, 3, 4)
    driver("send", "lost-", 1, 1, 0)
    with fails("TimedOut", "without progress"):
        driver.wait()
    network.start(1, 2, 3, 4)
    assert until(reopened) == ["0"]

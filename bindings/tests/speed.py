"""Compares the languages on the network that `arma init` makes, in runs that alternate.

docs/bench.md says how to build what it needs.
"""

import itertools
import json
import random
import statistics
import tempfile
import time
from pathlib import Path

import rig

RUNS = 5
PAYLOADS = 256 * 3000
PAYLOAD_BYTES = 300
PINGS = 1000


def measure_latency(drivers: dict[str, rig.Driver]) -> dict[str, float]:
    times: dict[str, list[float]] = {language: [] for language in drivers}
    for _ in range(PINGS):
        # In a fixed order each language would always meet the same proposer.
        for language, driver in random.sample(list(drivers.items()), len(drivers)):
            time.sleep(0.005)
            times[language].append(int(driver("ping", PAYLOAD_BYTES)[0]) / 1e6)
    return {language: statistics.median(it) for language, it in times.items()}


def measure_rate(drivers: dict[str, rig.Driver]) -> dict[str, float]:
    rates: dict[str, list[float]] = {language: [] for language in drivers}
    for _ in range(RUNS):
        for language, driver in drivers.items():
            began = time.monotonic()
            driver("load", PAYLOADS, PAYLOAD_BYTES)
            rates[language].append(PAYLOADS / (time.monotonic() - began))
    return {language: statistics.median(it) for language, it in rates.items()}


def open_in_first_shard(network: rig.Network, driver: rig.Driver, language: str) -> None:
    for serial in itertools.count():
        name = f"{language}-{serial}"
        driver("session", name)
        listed = json.loads(network.arma("sessions", network.client, "--json"))["sessions"]
        if any(it["name"] == name and it["shard"] == 0 for it in listed):
            return


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, rig.Network(Path(folder)) as network:
        commands = rig.driver_commands(rig.install(Path(folder) / "prefix"), ["-O2"])
        drivers = {language: rig.Driver(command) for language, command in commands.items()}
        for language, driver in drivers.items():
            open_in_first_shard(network, driver.open(network.client), language)
        latency, rate = measure_latency(drivers), measure_rate(drivers)
        for language, driver in drivers.items():
            print(
                f"{language:8} {rate[language]:9,.0f} tx/s ({rate[language] / rate['rust']:.0%})"
                f"  p50 {latency[language]:.2f} ms ({latency[language] - latency['rust']:+.2f})"
            )
            driver.finish()


if __name__ == "__main__":
    main()

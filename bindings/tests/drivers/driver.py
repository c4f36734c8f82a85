"""The scenarios' driver for Python: blocking, or with the argument `asyncio` through `arma.aio`.

Every language has a driver like this one. It reads a command a line, with tabs between the words,
and answers with a line: `Ok` and the results, or the name of an error's code and its text.

open FOLDER TIMEOUT_MS MEMORY_BYTES, close
session NAME             gives its last number. `leave` closes its handle, and `end` ends it.
send PREFIX FIRST COUNT SIZE
                         sends PREFIX with each serial number, padded with dots. So does `plain`.
wait                     gives "number,block,index" for each payload since the last `wait`.
read start|after|since PLACE COUNT
                         gives a row for each transaction. It follows until it has COUNT.
status, sessions, prove BLOCK INDEX, check NETWORK_TOML PROOF
load COUNT SIZE          sends as fast as it can, and waits for each payload.
ping SIZE                gives the nanoseconds that one payload takes.
"""

import asyncio
import inspect
import sys
import time
from collections import deque

import arma
import arma.aio

LIST_LENGTH = 256


async def done(value):
    return await value if inspect.isawaitable(value) else value


def row(it):
    fields = (it.position.block, it.position.index, it.time_ns, it.session or "", it.number or 0)
    return ",".join(map(str, (*fields, it.signer, it.payload.decode().rstrip("."))))


class Driver:
    def __init__(self, module):
        self.module = module
        self.receipts = []

    async def open(self, folder, timeout_ms, memory):
        timeout = int(timeout_ms) / 1000
        self.client = self.module.Client(folder, timeout=timeout, memory_bytes=int(memory))

    async def close(self):
        await done(self.client.close())

    async def session(self, name):
        self.flow = await done(self.client.session(name))
        return [self.flow.last]

    async def leave(self):
        await done(self.flow.close())

    async def end(self):
        await done(self.flow.end())

    async def send(self, *words):
        await self.send_to(self.flow, *words)

    async def plain(self, *words):
        await self.send_to(self.client, *words)

    async def send_to(self, outlet, prefix, first, count, size):
        serials = range(int(first), int(first) + int(count))
        payloads = [f"{prefix}{serial}".encode().ljust(int(size), b".") for serial in serials]
        self.receipts.append(await done(outlet.send_all(payloads)))

    async def wait(self):
        lists, self.receipts = self.receipts, []
        return [
            f"{number or 0},{position.block},{position.index}"
            for receipts in lists
            for number, position in zip(
                receipts.numbers, await done(receipts.ordered()), strict=True
            )
        ]

    async def read(self, kind, place, count):
        start = {kind: place if kind == "after" else int(place)}
        reader = await done(self.client.read(**start, follow=int(count) > 0))
        rows = []
        while not 0 < int(count) <= len(rows) and (block := await done(reader.next())):
            rows += [f"{row(it)},{block.bookmark}" for it in block.transactions()]
        await done(reader.close())
        return rows

    async def status(self):
        status = await done(self.client.status(10))
        parties = [f"{it.id},{'down' if it.error else it.transactions}" for it in status.parties]
        return [f"{status.config},{status.faults_tolerated},{len(status.terms)}", *parties]

    async def sessions(self):
        return [f"{it.name},{it.last}" for it in await done(self.client.list_sessions(30))]

    async def prove(self, block, index):
        return [await done(self.client.prove(arma.Position(int(block), int(index))))]

    async def check(self, network_toml, proof):
        return [row(arma.check_proof(proof, network_toml))]

    async def load(self, count, size):
        payloads, lists = [b"." * int(size)] * LIST_LENGTH, deque()
        for _ in range(int(count) // LIST_LENGTH):
            lists.append(await done(self.flow.send_all(payloads)))
            if len(lists) * LIST_LENGTH > 200_000:
                await done(lists.popleft().ordered())
        for receipts in lists:
            await done(receipts.ordered())

    async def ping(self, size):
        payload, began = b"." * int(size), time.perf_counter_ns()
        receipt = await done(self.flow.send(payload))
        await done(receipt.ordered())
        return [time.perf_counter_ns() - began]


async def main():
    driver = Driver(arma.aio if sys.argv[1:] == ["asyncio"] else arma)
    for line in sys.stdin:
        command, *words = line.rstrip("\n").split("\t")
        try:
            results = await getattr(driver, command)(*words)
            print("Ok", *results or [], sep="\t", flush=True)
        except arma.Error as error:
            print(type(error).__name__.removesuffix("Error"), error, sep="\t", flush=True)


asyncio.run(main())

import asyncio

from arma.aio import Client


async def main() -> None:
    async with Client("net/client") as client, client.session("orders") as orders:
        receipt = await orders.send(b"cancel")
        position = await receipt.ordered()
        assert position is not None
        async with client.read(start=position.block, follow=True) as blocks:
            async for block in blocks:
                print(block.time, block.payloads())
                break


asyncio.run(main())

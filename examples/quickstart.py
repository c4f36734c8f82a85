import arma

with arma.Client("net/client") as client:
    # A session's payloads are ordered as they were sent, each exactly once.
    with client.session("orders") as orders:
        print(f"the ledger has {orders.last} of its payloads")
        orders.send_all([b"buy 10", b"buy 10"])
        receipt = orders.send(b"sell 4")
        print(f"number {receipt.number} is at {receipt.ordered()}")

    # Every reader gets the same verified blocks, so replicas that apply them agree.
    with client.read() as blocks:
        for block in blocks:
            for transaction in block.transactions():
                print(transaction.session, transaction.number, transaction.payload)

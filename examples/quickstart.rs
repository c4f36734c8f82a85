use arma_client::{Client, Error, ReadOptions, SubmitOptions};

fn main() -> Result<(), Error> {
    let client = Client::open("net/client")?;

    // A session's payloads are ordered as they were sent, each exactly once.
    let orders = client.sessions(SubmitOptions::default())?.open("orders")?;
    println!("the ledger has {} of its payloads", orders.last());
    let receipts = [orders.send(b"buy 10")?, orders.send(b"sell 4")?];
    for receipt in receipts {
        println!("number {} is at {:?}", receipt.number(), receipt.ordered()?);
    }

    // Every reader gets the same verified blocks, so replicas that apply them agree.
    for block in client.reader(ReadOptions::default())? {
        for transaction in block?.transactions() {
            let text = String::from_utf8_lossy(transaction.payload());
            println!("{}: {text}", transaction.position());
        }
    }
    Ok(())
}

use arma_client::{Client, Error, ReadOptions, SubmitOptions};

fn main() -> Result<(), Error> {
    let client = Client::open("net/client")?;

    // The sender batches, signs, and resends until each payload is ordered.
    let sender = client.sender(SubmitOptions::default())?;
    let receipts = [sender.send(b"buy 10")?, sender.send(b"sell 4")?];
    for receipt in receipts {
        println!("ordered at {:?}", receipt.ordered()?);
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

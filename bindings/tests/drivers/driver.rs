//! The scenarios' driver for Rust. `driver.py` beside it describes the commands.

use std::collections::VecDeque;
use std::time::{Duration, Instant, UNIX_EPOCH};

use arma_bindings::{Failure, Outcome, Receipt, Result, nanoseconds, wait_until};
use arma_client::{BlockNumber, Client, Position, Proof, ReadOptions, SubmitOptions};
use arma_client::{PublicKey, Sender, Session};

#[derive(Default)]
struct Driver {
    client: Option<Client>,
    options: SubmitOptions,
    sender: Option<Sender>,
    session: Option<Session>,
    receipts: Vec<Receipt>,
}

fn main() {
    let mut driver = Driver::default();
    for line in std::io::stdin().lines().map_while(std::io::Result::ok) {
        match driver.run(&Vec::from_iter(line.split('\t'))) {
            Ok(words) => println!("Ok\t{}", words.join("\t")),
            Err(Failure { code, text }) => println!("{code:?}\t{text}"),
        }
    }
}

impl Driver {
    fn run(&mut self, words: &[&str]) -> Result<Vec<String>> {
        let number = |at: usize| words[at].parse::<u64>().expect("it is a number");
        let mut out = Vec::new();
        match words[0] {
            "open" => {
                let options = SubmitOptions::default().timeout(Duration::from_millis(number(2)));
                self.options = options.memory_bytes(number(3) as usize);
                self.client = Some(Client::open(words[1])?);
            }
            "session" => {
                let session = self.client().sessions(self.options.clone())?.open(words[1])?;
                out.push(self.session.insert(session).last().to_string());
            }
            "end" => self.session.take().expect("it is open").close()?,
            "send" | "plain" => {
                for serial in number(2)..number(2) + number(3) {
                    let mut payload = format!("{}{serial}", words[1]).into_bytes();
                    payload.resize(payload.len().max(number(4) as usize), b'.');
                    let receipt = match words[0] {
                        "send" => Receipt::InSession(self.session().send(&payload)?),
                        _ => Receipt::Plain(self.sender()?.send(&payload)?),
                    };
                    self.receipts.push(receipt);
                }
            }
            "wait" => {
                for mut receipt in std::mem::take(&mut self.receipts) {
                    let Position { block, index } =
                        outcome(&mut receipt)?.expect("it has a position");
                    out.push(format!("{},{block},{index}", receipt.number().unwrap_or(0)));
                }
            }
            "read" => self.read(words[1], words[2], number(3), &mut out)?,
            "status" => {
                let status = self.client().status(Duration::from_secs(10))?;
                out.push(format!(
                    "{},{},{}",
                    status.config.0,
                    status.faults_tolerated,
                    status.terms.len()
                ));
                out.extend(status.parties.iter().map(|party| match &party.answer {
                    Ok(state) => format!("{},{}", party.id.0, state.transactions),
                    Err(_) => format!("{},down", party.id.0),
                }));
            }
            "sessions" => {
                let sessions = self.client().list_sessions(Duration::from_secs(30))?;
                out.extend(sessions.iter().map(|it| format!("{},{}", it.name, it.last)));
            }
            "prove" => {
                let position = Position { block: BlockNumber(number(1)), index: number(2) as u32 };
                out.push(self.client().prove(position)?.to_string());
            }
            "check" => {
                let it = Proof::parse(words[2])?.check(words[1])?;
                let in_session = it.session.as_deref().zip(it.number);
                out.push(row(
                    it.position,
                    it.time.map(nanoseconds),
                    in_session,
                    it.signer,
                    &it.payload,
                ));
            }
            "load" => {
                let (payload, mut receipts) = (vec![b'.'; number(2) as usize], VecDeque::new());
                for _ in 0..number(1) {
                    receipts.push_back(self.session().send(&payload)?);
                    // More than its memory holds, so this one is ordered already.
                    if receipts.len() > 200_000 {
                        receipts.pop_front().expect("there are many").ordered()?;
                    }
                }
                receipts.iter().try_for_each(|receipt| receipt.ordered().map(drop))?;
            }
            "ping" => {
                let (payload, began) = (vec![b'.'; number(1) as usize], Instant::now());
                self.session().send(&payload)?.ordered()?;
                out.push(began.elapsed().as_nanos().to_string());
            }
            other => return Err(Failure::bad_argument(format!("there is no command {other}"))),
        }
        Ok(out)
    }

    fn read(&self, from: &str, place: &str, count: u64, out: &mut Vec<String>) -> Result<()> {
        let (options, number) = (ReadOptions::default(), place.parse().unwrap_or(0));
        let options = match from {
            "start" => options.starting_at(BlockNumber(number)),
            "after" => options.after(place.parse()?),
            _ => {
                let time = UNIX_EPOCH + Duration::from_nanos(number);
                options.starting_at(self.client().first_block_since(time, options)?)
            }
        };
        for block in self.client().reader(options.follow(count > 0))? {
            let block = block?;
            out.extend(block.transactions().map(|it| {
                let (time, in_session) =
                    (block.time().map(nanoseconds), it.session().zip(it.number()));
                let row = row(it.position(), time, in_session, it.signer(), it.payload());
                format!("{row},{}", block.bookmark())
            }));
            if count > 0 && out.len() as u64 >= count {
                break;
            }
        }
        Ok(())
    }

    fn client(&self) -> &Client {
        self.client.as_ref().expect("it is open")
    }

    fn session(&self) -> &Session {
        self.session.as_ref().expect("it is open")
    }

    fn sender(&mut self) -> Result<&Sender> {
        let sender = match self.sender.take().filter(|sender| !sender.has_failed()) {
            Some(sender) => sender,
            None => self.client().sender(self.options.clone())?,
        };
        Ok(self.sender.insert(sender))
    }
}

fn outcome(receipt: &mut Receipt) -> Outcome {
    let ordered = std::future::poll_fn(|context| receipt.poll(context.waker()));
    wait_until(ordered, None).expect("there is no deadline")
}

fn row(
    Position { block, index }: Position,
    time_ns: Option<i64>,
    in_session: Option<(&str, u64)>,
    signer: Option<PublicKey>,
    payload: &[u8],
) -> String {
    let ((session, number), time_ns) = (in_session.unwrap_or_default(), time_ns.unwrap_or(0));
    let (signer, payload) = (signer.expect("it is signed"), String::from_utf8_lossy(payload));
    format!(
        "{block},{index},{time_ns},{session},{number},{signer},{}",
        payload.trim_end_matches('.')
    )
}

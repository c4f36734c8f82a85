//! A submitter that threads and tasks share, with a receipt for each transaction.
//!
//! Callers put payloads in a queue. A thread takes all that wait there, signs them and gives them
//! to a [`Submitter`], so a lone payload leaves at once and many leave in few frames.

mod state;

use std::future::poll_fn;
use std::sync::Arc;

use self::state::{SenderState, Stage};
use crate::waiting::block_on;
use crate::{Client, Error, Position, SubmitOptions, Submitter};

/// Sends payloads from any thread or task, and resends each until it is ordered.
///
/// Clones share one set of connections. It keeps working while a clone or a [`Receipt`] lives, and
/// then abandons what is not yet ordered. The `_async` methods work on any runtime.
#[derive(Clone)]
pub struct Sender(Arc<Shared>);

struct Shared {
    client: Client,
    sender_state: Arc<SenderState>,
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.sender_state.close();
    }
}

/// What becomes of one transaction. Dropping it does not withdraw the transaction.
pub struct Receipt {
    sender: Sender,
    ticket: u64,
}

impl Client {
    /// Starts a sender. It goes on [until ordered](SubmitOptions::until_ordered) in any case.
    pub fn sender(&self, options: SubmitOptions) -> Result<Sender, Error> {
        let sender_state = Arc::new(SenderState::default());
        let (hearing, failing, serving) =
            (sender_state.clone(), sender_state.clone(), sender_state.clone());
        let submitter = self.start_submitter(
            options.until_ordered(true),
            Box::new(move |event| hearing.handle_event(event)),
            Box::new(move |error| failing.fail(error)),
        )?;
        sender_state.attach(submitter.frame_queue());
        let serve = move || {
            Error::catching(|| serve(&serving, submitter))
                .flatten()
                .unwrap_or_else(|error| serving.fail(error))
        };
        std::thread::Builder::new().name("arma-send".into()).spawn(serve).map_err(Error::system)?;
        Ok(Sender(Arc::new(Shared { client: self.clone(), sender_state })))
    }
}

fn serve(sender_state: &SenderState, mut submitter: Submitter) -> Result<(), Error> {
    while let Some((first_ticket, payloads)) = sender_state.take() {
        let payloads = Vec::from_iter((first_ticket..).zip(payloads.iter()));
        submitter.submit_each(&payloads, |ticket, reason| {
            sender_state.handle_event(crate::Event::Refused { ticket, reason });
            Ok(())
        })?;
        submitter.flush()?;
    }
    Ok(())
}

impl Sender {
    /// Sends a payload, signed if the network asks for it. It waits only while the sender's
    /// memory is full.
    ///
    /// After [`Error::Refused`] the sender goes on. Any other error is final.
    pub fn send(&self, payload: &[u8]) -> Result<Receipt, Error> {
        block_on(self.send_async(payload))
    }

    /// Like [`Self::send`]. If the future is dropped unfinished, nothing was sent.
    pub async fn send_async(&self, payload: &[u8]) -> Result<Receipt, Error> {
        let network = self.0.client.newest();
        crate::submit::check_size(&network, network.overhead_bytes() + payload.len())?;
        let mut place = None;
        let ticket =
            poll_fn(|context| self.0.sender_state.poll_put(payload, &mut place, context.waker()))
                .await?;
        Ok(Receipt { sender: self.clone(), ticket })
    }

    /// Whether it has failed for good, so that only a new one can send.
    pub fn has_failed(&self) -> bool {
        self.0.sender_state.has_failed()
    }
}

impl Receipt {
    /// Waits until enough parties hold the transaction in memory, or it is ordered.
    pub fn accepted(&mut self) -> Result<(), Error> {
        block_on(self.accepted_async())
    }

    /// Like [`Self::accepted`].
    pub async fn accepted_async(&mut self) -> Result<(), Error> {
        self.until(|stage| (stage != Stage::Sent).then_some(())).await
    }

    /// Waits until the transaction is ordered, and gives its position. A repeat of a transaction
    /// that was ordered before it was sent has none, unless the sender had not heard of that block yet.
    ///
    /// After [`Error::TimedOut`] the transaction may yet be ordered.
    pub fn ordered(mut self) -> Result<Option<Position>, Error> {
        block_on(self.ordered_async())
    }

    /// Like [`Self::ordered`]. If the future is dropped, it can be asked for again.
    pub async fn ordered_async(&mut self) -> Result<Option<Position>, Error> {
        self.until(|stage| match stage {
            Stage::Ordered(position) => Some(position),
            _ => None,
        })
        .await
    }

    async fn until<T>(&self, reached: impl Fn(Stage) -> Option<T>) -> Result<T, Error> {
        let sender_state = &self.sender.0.sender_state;
        poll_fn(|context| sender_state.poll_stage(self.ticket, &reached, context.waker())).await
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        self.sender.0.sender_state.forget(self.ticket);
    }
}

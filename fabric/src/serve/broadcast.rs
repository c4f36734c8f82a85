//! `Broadcast`: one response for each envelope, in their order.
//!
//! `SUCCESS` means that the party has the envelope in its pool, or has ordered it lately. In the
//! classic dialect any other status ends the stream; in Fabric-X's the stream goes on.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::ops::Range;
use std::rc::Rc;
use std::task::Poll;

use super::call::Call;
use super::courier::{Courier, Receipt};
use super::grpc::{Abort, Request, Responses, framed};
use crate::block::Dialect;
use crate::channel::unix_seconds;
use crate::proto::Response;
use crate::seats::Seat;
use crate::status::{Rejection, Status};

/// A stream that is owed this many runs of responses is not read.
const MOST_RUNS: usize = 256;
/// A stream that has been read this far queues again for its turn.
const TURN_BYTES: usize = 64 << 10;
/// A framed [`Response`] with status 200.
const SUCCESS: [u8; 8] = [0, 0, 0, 0, 3, 0x08, 0xc8, 0x01];

/// Responses that a stream is owed.
enum Run {
    /// To these envelopes of a frame.
    Sent(Rc<Receipt>, Range<u32>),
    Rejected(Rejection),
}

struct Debts {
    runs: VecDeque<Run>,
    ends_at_rejection: bool,
    /// No more envelopes are taken.
    is_closed: bool,
}

pub(super) async fn serve(
    call: &mut Call,
    responses: &mut Responses,
    courier: &Courier,
) -> Result<(), Abort> {
    let Call { shared, caller, requests } = call;
    let ends_at_rejection = shared.access.channel.dialect == Dialect::Classic;
    let mut debts = Debts { runs: VecDeque::new(), ends_at_rejection, is_closed: false };
    let mut ending = Ok(());
    loop {
        if responses.is_flushed() {
            responses.queue(
                debts.pay(&caller.seat, |reason| shared.log_refusal("an envelope", reason)).into(),
            );
        }
        if debts.is_closed && debts.runs.is_empty() {
            return ending;
        }
        let (is_flushed, may_read) = (responses.is_flushed(), debts.takes_more());
        let awaited = match debts.runs.front() {
            Some(Run::Sent(receipt, _)) if is_flushed => Some(receipt.clone()),
            _ => None,
        };
        let decided = async {
            awaited.as_ref()?.until_decided().await;
            Some(())
        };
        let read = async {
            courier.until_room().await;
            poll_fn(|context| {
                // Other streams may have taken the room while this one was silent.
                if !courier.has_room() {
                    return Poll::Ready(Ok(true));
                }
                let (now, mut read_bytes) = (unix_seconds(), 0);
                requests.poll_each(context, |request| {
                    let admitted = match request {
                        Request::Whole(envelope) => {
                            read_bytes += envelope.len();
                            shared.access.admit_transaction(&envelope, now).map(|()| envelope)
                        }
                        Request::TooLarge => Err(Rejection::TOO_LARGE),
                    };
                    match admitted {
                        Ok(envelope) => courier.take(&envelope, |to, at| debts.note_sent(to, at)),
                        Err(rejection) => debts.note_rejected(rejection),
                    }
                    read_bytes < TURN_BYTES && debts.takes_more() && courier.has_room()
                })
            })
            .await
        };
        tokio::select! {
            biased;
            flushed = responses.flush_in_time(), if !is_flushed => flushed?,
            Some(()) = decided => {}
            read = read, if may_read => if read != Ok(true) {
                (debts.is_closed, ending) = (true, read.map(drop));
            }
        }
    }
}

impl Debts {
    fn takes_more(&self) -> bool {
        !self.is_closed && self.runs.len() < MOST_RUNS
    }

    #[inline]
    fn note_sent(&mut self, receipt: &Rc<Receipt>, index: u32) {
        match self.runs.back_mut() {
            Some(Run::Sent(last, run)) if Rc::ptr_eq(last, receipt) && run.end == index => {
                run.end += 1;
            }
            _ => self.runs.push_back(Run::Sent(receipt.clone(), index..index + 1)),
        }
    }

    fn note_rejected(&mut self, rejection: Rejection) {
        self.runs.push_back(Run::Rejected(rejection));
        self.is_closed |= self.ends_at_rejection;
    }

    /// The responses that are known, up to about a flow-control window of them.
    fn pay(&mut self, seat: &Seat, log: impl Fn(&str)) -> Vec<u8> {
        let mut out = Vec::new();
        while let Some(run) = self.runs.front_mut().filter(|_| out.len() < 64 << 10) {
            let (rejection, is_paid) = match run {
                Run::Rejected(rejection) => (Some(*rejection), true),
                Run::Sent(receipt, run) => {
                    let Some(verdict) = receipt.verdict() else { break };
                    let later = verdict.refused.partition_point(|(at, _)| *at < run.start);
                    let refused = verdict.refused.get(later).filter(|(at, _)| *at < run.end);
                    let rejected = match (refused, verdict.outcome) {
                        (Some((at, why)), Ok(())) => Some((*at, Rejection::from(*why))),
                        (Some((at, why)), _) if *at == run.start => Some((*at, (*why).into())),
                        (_, outcome) => outcome.err().map(|rejection| (run.start, rejection)),
                    };
                    let accepted = rejected.map_or(run.end, |(at, _)| at) - run.start;
                    if accepted > 0 {
                        seat.earn();
                    }
                    out.extend(SUCCESS.repeat(accepted as usize));
                    run.start += accepted + u32::from(rejected.is_some());
                    (rejected.map(|(_, rejection)| rejection), run.start == run.end)
                }
            };
            if is_paid {
                self.runs.pop_front();
            }
            if let Some(Rejection { status, reason }) = rejection {
                log(reason);
                out.extend(response(status, reason));
                if self.ends_at_rejection {
                    self.runs.clear();
                    self.is_closed = true;
                }
            }
        }
        out
    }
}

pub(super) fn response(status: Status, info: &str) -> Vec<u8> {
    framed(&Response { status: status as i32, info: info.to_owned() })
}

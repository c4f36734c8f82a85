//! Keeps the chain level with the party's ledger.

use std::convert::Infallible;
use std::pin::pin;
use std::time::{Duration, Instant};

use arma_wire::{BlockNumber, NodeId};
use tokio::time::{sleep, timeout};

use super::Chain;
use super::feed::{Feed, FeedError};
use super::index::REBUILD;
use crate::Error;
use crate::link::{Dialler, REDIAL_PAUSE};

/// An assembler that is starting or restarting is back within this.
const GRACE: Duration = Duration::from_secs(3);

enum Ending {
    Feed(FeedError),
    Fatal(Error),
}

pub(crate) async fn follow(chain: &Chain, dialler: &Dialler, assemblers: &[NodeId]) -> Error {
    let mut served_at = Instant::now();
    for assembler in assemblers.iter().cycle() {
        let from = chain.tip().map_or(BlockNumber(1), |tip| tip.source);
        let cause = match Feed::open(dialler, *assembler, from).await {
            Ok(feed) => match derive_all(chain, feed, &mut served_at).await {
                Err(Ending::Fatal(error)) => return error,
                Err(Ending::Feed(cause)) => cause,
            },
            Err(cause) => cause.into(),
        };
        if served_at.elapsed() >= GRACE && chain.set_stalled(true) {
            tracing::warn!("the gateway makes no blocks, as it cannot read {assembler}: {cause}");
        }
        sleep(if chain.is_stalled() { 5 * REDIAL_PAUSE } else { REDIAL_PAUSE }).await;
    }
    Error::new("the party has no assembler")
}

async fn derive_all(
    chain: &Chain,
    mut feed: Feed,
    served_at: &mut Instant,
) -> Result<Infallible, Ending> {
    let mut next = 1;
    if let Some(tip) = chain.tip() {
        if feed.skip_to(tip.number).await.map_err(Ending::Feed)?.batch.id() != tip.batch {
            let fault = format_args!("this was made from another ledger; {REBUILD}");
            return Err(Ending::Fatal(Error::in_file(&chain.index.path, fault)));
        }
        next = tip.number + 1;
    }
    loop {
        chain.room().await;
        let mut fed = pin!(feed.skip_to(next));
        // A read that is neither refused nor ended is waiting on an idle ledger.
        let fed = match timeout(REDIAL_PAUSE, &mut fed).await {
            Ok(fed) => fed,
            Err(_) => {
                resume(chain);
                fed.await
            }
        };
        if !matches!(fed, Err(FeedError::Pruned(_))) {
            *served_at = Instant::now();
        }
        chain.derive(fed.map_err(Ending::Feed)?).map_err(Ending::Fatal)?;
        resume(chain);
        next += 1;
        // Catching up must not keep the thread from its clients.
        tokio::task::coop::consume_budget().await;
    }
}

fn resume(chain: &Chain) {
    if chain.set_stalled(false) {
        tracing::info!("the gateway reads the ledger again");
    }
}

//! The least time that a lone transaction can take on this host: its syncs, hops and signatures in
//! series, with a core for each node and nothing else to do.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;
use std::time::{Duration, Instant};

use arma_roles::node::Stage;
use arma_tuning::DiskSpeed;
use arma_wire::{BlockNumber, PartyId, Round, Vote, VoteKind};
use serde::Serialize;

use crate::{Error, SampleNetwork};

const TRIES: usize = 301;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Floor {
    pub sync_ms: f64,
    /// One way over loopback, with the receiver's wake-up.
    pub hop_ms: f64,
    pub sign_ms: f64,
    pub verify_ms: f64,
    /// From the client to its receipts.
    pub total_ms: f64,
    #[serde(skip)]
    parties: usize,
    #[serde(skip)]
    signed: bool,
}

impl Floor {
    /// Takes about a second. `dir` is on the disk to measure.
    pub fn measure(dir: &Path, parties: usize, signed: bool) -> Result<Self, Error> {
        let sync_ms =
            DiskSpeed::measure(dir).map_err(Error::cannot(format!("write to {dir:?}")))?.sync_ms;
        let hop_ms = round_trip_ms().map_err(Error::cannot("use loopback TCP"))? / 2.0;
        let signer = SampleNetwork::new(1, None, 1)?.signer(PartyId(1).consenter());
        let sign = || Vote::sign(VoteKind::Prevote, BlockNumber(1), Round(0), None, &signer);
        let (claim, network) = (sign().claim(signer.network()), signer.network());
        let (sign_ms, verify_ms) = (median_ms(sign), median_ms(|| network.holds(claim.clone())));
        let floor = Self { sync_ms, hop_ms, sign_ms, verify_ms, total_ms: 0.0, parties, signed };
        let stages =
            [Stage::Check, Stage::Batch, Stage::Sync, Stage::Order].map(|stage| floor.of(stage));
        Ok(Self { total_ms: floor.of_links() + stages.iter().sum::<f64>(), ..floor })
    }

    /// To the router, and back.
    pub fn of_links(&self) -> f64 {
        2.0 * self.hop_ms
    }

    pub fn of(&self, stage: Stage) -> f64 {
        let Self { sync_ms, sign_ms, verify_ms, parties, .. } = *self;
        let hop_ms = if parties > 1 { self.hop_ms } else { 0.0 };
        let (other_shares, other_votes) = (((parties - 1) / 3) as f64, (2 * parties / 3) as f64);
        let vote_ms = sign_ms + hop_ms + other_votes * verify_ms;
        let decide_ms = other_shares * verify_ms + sign_ms + hop_ms + 2.0 * vote_ms + sync_ms;
        match stage {
            Stage::Check if self.signed => verify_ms,
            Stage::Check | Stage::Admit | Stage::Assemble => 0.0,
            Stage::Batch => hop_ms,
            Stage::Sync | Stage::Write => sync_ms,
            Stage::Order => sign_ms + hop_ms + decide_ms,
            Stage::Decide => decide_ms,
            Stage::Receipt => {
                [Stage::Batch, Stage::Sync, Stage::Order].map(|it| self.of(it)).iter().sum()
            }
        }
    }
}

fn median_ms<T>(mut step: impl FnMut() -> T) -> f64 {
    let mut times = Vec::from_iter((0..TRIES).map(|_| {
        let began = Instant::now();
        std::hint::black_box(step());
        began.elapsed()
    }));
    times.sort_unstable();
    times[TRIES / 2].as_secs_f64() * 1e3
}

fn round_trip_ms() -> io::Result<f64> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let mut near = TcpStream::connect(listener.local_addr()?)?;
    let (mut far, _) = listener.accept()?;
    for end in [&near, &far] {
        end.set_nodelay(true)?;
        end.set_read_timeout(Some(Duration::from_secs(5)))?;
    }
    let (mut there, mut back, mut outcome) = ([0; 128], [0; 128], Ok(()));
    std::thread::scope(|scope| {
        scope.spawn(move || {
            (0..TRIES)
                .try_for_each(|_| far.read_exact(&mut there).and_then(|()| far.write_all(&there)))
        });
        let ms = median_ms(|| {
            if outcome.is_ok() {
                outcome = near.write_all(&back).and_then(|()| near.read_exact(&mut back));
            }
        });
        outcome.map(|()| ms)
    })
}

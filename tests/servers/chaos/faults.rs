//! The seeded schedule of faults.

use std::{collections::BTreeMap, time::Duration};

use fastrand::Rng;
use futures::future::join_all;
use shardis_harness::{Proxy, Server};
use tokio::time::{Instant, sleep};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    Kill,
    Restart,
    Freeze,
    Cut,
    BlackHole,
    BreakReplies,
    LoseAcknowledgements,
}

use Fault::*;

const FAULTS: [Fault; 7] = [
    Kill,
    Restart,
    Freeze,
    Cut,
    BlackHole,
    BreakReplies,
    LoseAcknowledgements,
];

/// The seed fixes each fault's kind, shard and length, and not which calls meet it.
pub(super) struct Schedule {
    rng: Rng,
    write_mark: &'static str,
    /// Dealt to its end before it is shuffled again, so that a short run has every kind.
    deck: Vec<Fault>,
    pub(super) dealt: BTreeMap<Fault, usize>,
}

impl Schedule {
    pub(super) fn new(rng: Rng, write_mark: &'static str) -> Self {
        let (deck, dealt) = Default::default();
        Self {
            rng,
            write_mark,
            deck,
            dealt,
        }
    }

    pub(super) fn has_dealt_every_kind(&self) -> bool {
        self.dealt.len() == FAULTS.len()
    }

    /// Breaks one shard, or two at once, mends them, and pauses.
    pub(super) async fn round(&mut self, shards: &[(&Server, &Proxy)]) {
        let mut victims = shards.to_vec();
        self.rng.shuffle(&mut victims);
        victims.truncate(if self.rng.u8(..3) == 0 { 2 } else { 1 });
        let mark = self.write_mark;
        let strike = |(server, proxy)| inflict(self.deal(), server, proxy, mark, self.rng.fork());
        join_all(victims.into_iter().map(strike)).await;
        sleep(Duration::from_millis(self.rng.u64(200..2000))).await;
    }

    fn deal(&mut self) -> Fault {
        if self.deck.is_empty() {
            self.deck.extend(FAULTS);
            self.rng.shuffle(&mut self.deck);
        }
        let fault = self.deck.pop().unwrap();
        *self.dealt.entry(fault).or_default() += 1;
        fault
    }
}

async fn inflict(fault: Fault, server: &Server, proxy: &Proxy, write_mark: &str, mut rng: Rng) {
    // From well under a call's deadline to several times it.
    let length = Duration::from_millis(rng.u64(200..3500));
    match fault {
        Kill => {
            server.kill();
            sleep(length).await;
            server.restart().await;
        }
        Restart => server.restart().await,
        Freeze => {
            server.freeze();
            sleep(length).await;
            server.thaw();
        }
        Cut => {
            proxy.refuse().await;
            sleep(length).await;
        }
        BlackHole => {
            proxy.black_hole();
            sleep(length).await;
            // Otherwise what was held back arrives late, after its caller has given up.
            if rng.bool() {
                proxy.cut().await;
            }
        }
        BreakReplies | LoseAcknowledgements => {
            let end = Instant::now() + length;
            while Instant::now() < end {
                match fault {
                    BreakReplies => proxy.cut_next_reply_after(rng.usize(..600)),
                    _ => proxy.cut_reply_to(write_mark, 0),
                }
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
    proxy.mend().await;
}

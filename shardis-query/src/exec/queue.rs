//! A leg's wait for one of a node's slots.

use std::pin::{Pin, pin};

use futures::future::poll_immediate;
use shardis_core::{Fault, telemetry::Incident};

use super::{
    leg::Leg,
    precedence::Precedence,
    progress::{Phase, Stop},
};
use crate::{GapReason, gate::Shed, topology::Node};

/// Takes a slot on the node. If none is free, this gives the wait for one: boxed, to keep a timer
/// out of the future of every call that does not queue.
#[inline]
pub(super) fn take_slot<'a, B>(
    leg: Leg<'a, B>,
    node: &'a Node<B>,
) -> Option<Pin<Box<impl Future<Output = Result<(), GapReason>> + use<'a, B>>>> {
    if let Some(merge) = leg.call.merge {
        Precedence::arrive(node, merge);
    }
    (!node.gate.try_enter()).then(|| {
        leg.progress.set(Phase::Queued);
        Box::pin(queue(leg, node))
    })
}

/// Counts a refusal by a node's gate, and gives it as a reason.
#[cold]
pub(super) fn refused<B>(leg: Leg<'_, B>, cause: String) -> GapReason {
    let incident = Incident::Error(Fault::Overloaded.as_str());
    leg.call.engine.count(&leg.shard.id, incident);
    GapReason::Overloaded { cause }
}

/// Reports a waiter that is dropped because its call has run out of time.
struct Waiter<'a, B>(Leg<'a, B>, &'a Node<B>);

impl<B> Drop for Waiter<'_, B> {
    fn drop(&mut self) {
        let Self(leg, node) = *self;
        if let Some(stop @ (Stop::Deadline | Stop::Stall)) = leg.progress.stopped() {
            leg.call.engine.count(&leg.shard.id, Incident::Expired);
            if stop == Stop::Deadline {
                node.gate.expired(leg.time());
            }
        }
    }
}

async fn queue<B>(leg: Leg<'_, B>, node: &Node<B>) -> Result<(), GapReason> {
    let (call, mut entering) = (leg.call, pin!(node.gate.enter(|| leg.time())));
    let _waiter = Waiter(leg, node);
    let entered = match poll_immediate(entering.as_mut()).await {
        Some(entered) => entered,
        None => {
            let precedence = &call.engine.precedence;
            let _claim = call.merge.and_then(|merge| precedence.claim(node, merge));
            entering.await
        }
    };
    entered.map_err(|shed| match shed {
        Shed::Full(cause) => refused(leg, cause),
        Shed::Expired(cause) => {
            call.engine.count(&leg.shard.id, Incident::Expired);
            refused(leg, cause)
        }
    })
}

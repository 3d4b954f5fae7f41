//! One shard's part of a call.

use super::{Call, call::Progress};
use crate::topology::Shard;

/// A shard of a call, and where to note how far things have got.
pub(crate) struct Leg<'a, B> {
    pub(crate) call: &'a Call<B>,
    pub(crate) shard: &'a Shard<B>,
    pub(crate) progress: &'a Progress,
}

impl<B> Clone for Leg<'_, B> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<B> Copy for Leg<'_, B> {}

//! Keyset paging: what is asked for, and what comes back.

mod batch;
mod bookmark;
mod cursor;
mod fetch;
mod layout;
mod turn;

use serde::Serialize;

pub(crate) use batch::{Batch, Order};
pub(crate) use cursor::Listing;
pub(crate) use fetch::Fetch;
pub(crate) use turn::turn;

use crate::Coverage;

/// Which page of which listing is wanted.
#[derive(Debug, Clone, Copy)]
#[must_use]
pub struct PageRequest<'a> {
    pub(crate) listing: &'a str,
    pub(crate) size: usize,
    pub(crate) cursor: Option<&'a str>,
}

impl<'a> PageRequest<'a> {
    /// The first page, of at most `size` rows. A cursor works only under the name of the listing
    /// that made it, so put in the name whatever sets the order and the filter.
    pub fn new(listing: &'a str, size: usize) -> Self {
        Self {
            listing,
            size,
            cursor: None,
        }
    }

    /// The page that follows the one which gave this cursor. `None` is the first page.
    pub fn after(mut self, cursor: Option<&'a str>) -> Self {
        self.cursor = cursor;
        self
    }
}

/// One page of a listing, from [`FanOut::page`](crate::FanOut::page).
#[derive(Debug, Clone, Serialize)]
pub struct Page<T> {
    pub(crate) rows: Vec<T>,
    pub(crate) late: usize,
    pub(crate) next_cursor: Option<String>,
    pub(crate) coverage: Coverage,
}

impl<T> Page<T> {
    /// The rows, in order.
    pub fn rows(&self) -> &[T] {
        &self.rows
    }

    /// The rows, in order.
    pub fn into_rows(self) -> Vec<T> {
        self.rows
    }

    /// How many rows at the start of this page belong before a row of an earlier one: their shard
    /// missed that page.
    pub fn late(&self) -> usize {
        self.late
    }

    /// The cursor of the next page, unless every shard answered and has no more rows. It is
    /// URL-safe.
    pub fn next_cursor(&self) -> Option<&str> {
        self.next_cursor.as_deref()
    }

    /// Which shards answered. Every page asks them all.
    pub fn coverage(&self) -> &Coverage {
        &self.coverage
    }
}

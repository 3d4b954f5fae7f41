//! Places in a shard's log of changes.

use crate::Role;

/// A place in a shard's log of changes, such as Postgres's WAL.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Position {
    term: u64,
    offset: u64,
}

impl Position {
    /// The `term` rises with each promotion, and is 0 for a store that counts none. The `offset`
    /// rises with each write, and goes on from one term to the next.
    pub const fn new(term: u64, offset: u64) -> Self {
        Self { term, offset }
    }

    /// The term. A replica may give a lower one than its own, but never a higher.
    pub const fn term(self) -> u64 {
        self.term
    }

    /// The offset.
    pub const fn offset(self) -> u64 {
        self.offset
    }
}

/// What a node has of its shard's log. See [`Backend::log_status`](crate::Backend::log_status).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LogStatus {
    role: Role,
    position: Position,
    exposed: u64,
    terms: Vec<Position>,
}

impl LogStatus {
    /// For a primary, a position at or after every write that it has acknowledged. For a replica,
    /// one up to which its reads see everything.
    pub const fn new(role: Role, position: Position) -> Self {
        Self {
            role,
            position,
            exposed: 0,
            terms: Vec::new(),
        }
    }

    /// Adds that writes up to this offset were acknowledged, though perhaps no replica has them.
    #[must_use]
    pub const fn with_exposed(mut self, offset: u64) -> Self {
        self.exposed = offset;
        self
    }

    /// Adds where a term began.
    #[must_use]
    pub fn with_term_from(mut self, start: Position) -> Self {
        self.terms.push(start);
        self
    }

    /// The node's role.
    pub const fn role(&self) -> Role {
        self.role
    }

    /// How far it is.
    pub const fn position(&self) -> Position {
        self.position
    }

    /// What was added with [`with_exposed`](Self::with_exposed), or 0.
    pub const fn exposed(&self) -> u64 {
        self.exposed
    }

    /// The offset after which nothing of `term` is in this node's log, if a later term is known.
    pub fn end_of(&self, term: u64) -> Option<u64> {
        let later = self.terms.iter().filter(|start| start.term > term);
        later.map(|start| start.offset).min()
    }
}

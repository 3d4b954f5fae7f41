//! The choice of a routing, before it meets a list of shards.

/// The rule that gives each key its shard.
///
/// Placement is a stored format: a key has the same owner in every process, platform and release.
/// Health never moves a key.
#[derive(Debug, Clone, Default)]
pub struct Routing(pub(super) Rule);

#[derive(Debug, Clone, Default)]
pub(super) enum Rule {
    #[default]
    Rendezvous,
    Jump,
    Modulo,
}

impl Routing {
    /// Rendezvous hashing, the default. The order of the shards does not matter, and adding or
    /// removing one moves only the keys that it gains or held.
    pub fn rendezvous() -> Self {
        Self(Rule::Rendezvous)
    }

    /// Jump consistent hashing, over the shards in declared order. Shards can be renamed freely,
    /// but only added or removed at the end.
    pub fn jump() -> Self {
        Self(Rule::Jump)
    }

    /// An integer key's non-negative remainder, over the shards in declared order. Other keys are
    /// an error.
    pub fn modulo() -> Self {
        Self(Rule::Modulo)
    }
}

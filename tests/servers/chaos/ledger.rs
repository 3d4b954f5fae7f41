//! What became of each write, and whether answers and servers agree with that.

use std::{collections::BTreeSet, ops::Range};

/// A row is its number, which is also its routing key.
pub(super) type Row = i64;

/// Rows in a bucket. A query reads one bucket, so answers stay small however long the run is.
pub(super) const BUCKET: Row = 256;

pub(super) fn rows_of(bucket: Row) -> Range<Row> {
    bucket * BUCKET..(bucket + 1) * BUCKET
}

/// What the library said of a write.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    Acknowledged,
    Refused,
    Unknown,
    UnderWay,
}

/// A broken promise. Shards are given by position.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Breach {
    Lost(Row),
    Doubled(Row),
    RefusedYetPresent(Row),
    NeverWritten(Row),
    Misplaced { row: Row, on: usize },
    NotAskedFor(Row),
    CoverageNotOfTargets,
    TooFewShards { answered: usize, required: usize },
    GapMiscounted { shard: usize, said: u64, gave: u64 },
}

/// A query, as it began.
#[derive(Debug)]
pub(super) struct Question {
    rows: Range<Row>,
    shards: BTreeSet<usize>,
    required: usize,
    acknowledged: Vec<Row>,
}

/// What a query gave, and what its coverage says.
#[derive(Debug, Default)]
pub(super) struct Claim {
    pub(super) rows: Vec<Row>,
    pub(super) answered: Vec<usize>,
    /// Each missing shard, with the number of rows that it is said to have given.
    pub(super) missing: Vec<(usize, u64)>,
}

/// The owner and fate of every row, in two bytes each.
#[derive(Debug, Default)]
pub(super) struct Ledger(Vec<(u8, Fate)>);

impl Ledger {
    /// Numbers up to `count` new rows, all in one bucket.
    pub(super) fn open(&mut self, count: Row, owner: impl Fn(Row) -> usize) -> Range<Row> {
        let first = self.len();
        let rows = first..(first + count).min(rows_of(first / BUCKET).end);
        let entry = |row| (u8::try_from(owner(row)).unwrap(), Fate::UnderWay);
        self.0.extend(rows.clone().map(entry));
        rows
    }

    pub(super) fn settle(&mut self, row: Row, fate: Fate) {
        self.0[row as usize].1 = fate;
    }

    pub(super) fn len(&self) -> Row {
        self.0.len() as Row
    }

    pub(super) fn count(&self, fate: Fate) -> usize {
        self.0.iter().filter(|entry| entry.1 == fate).count()
    }

    /// Notes what an answer owes. Call it before the query begins.
    pub(super) fn ask(
        &self,
        rows: Range<Row>,
        shards: BTreeSet<usize>,
        required: usize,
    ) -> Question {
        let is_owed = |&row: &Row| matches!(self.entry(row), Some((_, Fate::Acknowledged)));
        Question {
            acknowledged: rows.clone().filter(is_owed).collect(),
            rows,
            shards,
            required,
        }
    }

    /// Checks one answer.
    pub(super) fn judge(&self, question: &Question, claim: &Claim) -> Result<(), Breach> {
        let mut covered = claim.answered.clone();
        covered.extend(claim.missing.iter().map(|gap| gap.0));
        covered.sort_unstable();
        if !covered.iter().eq(&question.shards) {
            return Err(Breach::CoverageNotOfTargets);
        }
        let (answered, required) = (claim.answered.len(), question.required);
        if answered < required {
            return Err(Breach::TooFewShards { answered, required });
        }

        let mut seen = BTreeSet::new();
        for &row in &claim.rows {
            let owner = self.admit(row, &mut seen)?;
            if !question.rows.contains(&row) || !question.shards.contains(&owner) {
                return Err(Breach::NotAskedFor(row));
            }
        }
        for &(shard, said) in &claim.missing {
            let gave = seen.iter().filter(|&&row| self.owner(row) == shard).count() as u64;
            if gave != said {
                return Err(Breach::GapMiscounted { shard, said, gave });
            }
        }
        let is_lost =
            |row: &&Row| claim.answered.contains(&self.owner(**row)) && !seen.contains(*row);
        let lost = question.acknowledged.iter().find(is_lost);
        lost.map_or(Ok(()), |&row| Err(Breach::Lost(row)))
    }

    /// Checks all that each server holds, and counts the rows of unknown fate that are there.
    pub(super) fn audit(&self, servers: &[Vec<Row>]) -> Result<usize, Breach> {
        let mut seen = BTreeSet::new();
        for (on, rows) in servers.iter().enumerate() {
            for &row in rows {
                if self.admit(row, &mut seen)? != on {
                    return Err(Breach::Misplaced { row, on });
                }
            }
        }
        let mut applied = 0;
        for (row, &(_, fate)) in (0..).zip(&self.0) {
            match (fate, seen.contains(&row)) {
                (Fate::Acknowledged, false) => return Err(Breach::Lost(row)),
                (Fate::Unknown, true) => applied += 1,
                _ => {}
            }
        }
        Ok(applied)
    }

    /// The owner of a row that may exist, and is not among those `seen` before.
    fn admit(&self, row: Row, seen: &mut BTreeSet<Row>) -> Result<usize, Breach> {
        match self.entry(row) {
            None => Err(Breach::NeverWritten(row)),
            Some((_, Fate::Refused)) => Err(Breach::RefusedYetPresent(row)),
            Some(_) if !seen.insert(row) => Err(Breach::Doubled(row)),
            Some((owner, _)) => Ok(owner.into()),
        }
    }

    fn owner(&self, row: Row) -> usize {
        self.0[row as usize].0.into()
    }

    fn entry(&self, row: Row) -> Option<(u8, Fate)> {
        self.0.get(usize::try_from(row).ok()?).copied()
    }
}

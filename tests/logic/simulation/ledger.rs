//! What callers were told of their writes, against which answers and final rows are checked.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    journal::Journal,
    server::{Row, Table, first_rows},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Told {
    Acknowledged,
    Refused,
    Unknown,
}

#[derive(Default)]
pub(super) struct Ledger {
    ran: BTreeSet<Row>,
    told: BTreeMap<Row, Told>,
    /// By shard, each with its place among all acknowledgements.
    acknowledged: BTreeMap<usize, Vec<(usize, Row)>>,
    acknowledgements: usize,
}

impl Ledger {
    pub(super) fn runs(&mut self, row: Row) {
        assert!(self.ran.insert(row), "the write of {row:?} ran twice");
    }

    pub(super) fn tell(&mut self, row: Row, told: Told) {
        self.told.insert(row, told);
        if told == Told::Acknowledged {
            let rows = self.acknowledged.entry(row.shard).or_default();
            rows.push((self.acknowledgements, row));
            self.acknowledgements += 1;
        }
    }

    /// The present moment, for a read that starts now.
    pub(super) fn mark(&self) -> usize {
        self.acknowledgements
    }

    /// Checks what a read that began at `mark` gave for a shard that it claims.
    pub(super) fn check_read(&self, shard: usize, mark: usize, rows: &[Row]) {
        assert!(rows.is_sorted_by(|a, b| a < b), "repeats in {rows:?}");
        assert!(rows.iter().all(|row| row.shard == shard), "{rows:?}");
        let written = self.acknowledged.get(&shard).into_iter().flatten();
        let written = written.filter(|(at, _)| *at < mark).map(|(_, row)| *row);
        for row in first_rows(shard).chain(written) {
            assert!(rows.contains(&row), "{rows:?} lacks {row:?}");
        }
    }

    /// Checks the shards' rows once every call has ended.
    pub(super) fn audit(&self, tables: &[Table], journal: &Journal) {
        for row in tables.iter().flat_map(|rows| rows.lock().unwrap().clone()) {
            assert!(self.told.contains_key(&row), "{row:?} is on a wrong shard");
        }
        for (row, told) in &self.told {
            let table = tables[row.shard].lock().unwrap();
            let copies = table.iter().filter(|other| *other == row).count();
            let met = match (told, copies) {
                (Told::Acknowledged, 1) => Some("acknowledged write"),
                (Told::Refused, 0) => Some("refused write"),
                (Told::Unknown, 0) => Some("unknown write, not applied"),
                (Told::Unknown, 1) => Some("unknown write, applied"),
                _ => None,
            };
            assert!(
                met.is_some(),
                "{row:?} was {told:?}, and has {copies} copies"
            );
            journal.count(met.unwrap());
        }
    }
}

const WRITTEN: Row = Row {
    serial: 9,
    shard: 0,
};

#[test]
#[should_panic(expected = "lacks Row { serial: 9")]
fn an_answer_without_an_acknowledged_row_is_caught() {
    let mut ledger = Ledger::default();
    ledger.tell(WRITTEN, Told::Acknowledged);
    ledger.check_read(0, ledger.mark(), &Vec::from_iter(first_rows(0)));
}

#[test]
#[should_panic(expected = "was Refused, and has 1 copies")]
fn a_refused_write_that_was_applied_is_caught() {
    let mut ledger = Ledger::default();
    ledger.tell(WRITTEN, Told::Refused);
    ledger.audit(&[Table::new(vec![WRITTEN].into())], &Journal::default());
}

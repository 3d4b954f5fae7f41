//! Random filters and orders, each as SQL and as the comparison that means the same.

use std::cmp::Ordering;

use fastrand::Rng;

pub(super) const REGIONS: [&str; 5] = ["east", "East", "north", "süd", ""];

/// Region, total, day and serial: every column that an order may use.
pub(super) type SortKey = (Option<String>, Option<i32>, i32, i32);

#[derive(Clone, Copy, Debug)]
enum Column {
    Region,
    Total,
    Day,
}

#[derive(Debug)]
struct Term {
    column: Column,
    descending: bool,
    nulls_first: bool,
}

#[derive(Debug)]
pub(super) struct Query {
    pub(super) filter: String,
    terms: Vec<Term>,
}

impl Query {
    pub(super) fn random(rng: &mut Rng) -> Self {
        let filter = match rng.u8(..3) {
            0 => condition(rng),
            1 => format!("({} and {})", condition(rng), condition(rng)),
            _ => format!("({} or {})", condition(rng), condition(rng)),
        };
        let mut columns = [Column::Region, Column::Total, Column::Day];
        rng.shuffle(&mut columns);
        let terms = columns[..rng.usize(1..=3)].iter().map(|&column| Term {
            column,
            descending: rng.bool(),
            nulls_first: rng.bool(),
        });
        let terms = terms.collect();
        Self { filter, terms }
    }

    /// The list for `order by`. It leaves ties.
    pub(super) fn order(&self) -> String {
        let terms: Vec<_> = self.terms.iter().map(Term::sql).collect();
        terms.join(", ")
    }

    pub(super) fn compare(&self, a: &SortKey, b: &SortKey) -> Ordering {
        let terms = self.terms.iter().map(|term| term.compare(a, b));
        terms.fold(Ordering::Equal, Ordering::then)
    }

    /// Selects the rows after the key in `$1` to `$4`, in this order and then by serial.
    pub(super) fn after(&self) -> String {
        let terms = self.terms.iter().rev();
        terms.fold("serial > $4".to_owned(), |rest, term| term.after(&rest))
    }
}

fn condition(rng: &mut Rng) -> String {
    match rng.u8(..7) {
        0 => "true".to_owned(),
        1 => format!("total > {}", rng.i32(-25..25)),
        2 => format!("day <= {}", rng.i32(0..8)),
        3 => format!("region <> '{}'", REGIONS[rng.usize(..REGIONS.len())]),
        4 => "total is null".to_owned(),
        // Few rows, so that some shards have none.
        5 => format!("id < {}", rng.i32(0..6)),
        _ => format!("id % {} = 0", rng.i32(2..9)),
    }
}

impl Term {
    fn name_and_parameter(&self) -> (&str, &str) {
        match self.column {
            Column::Region => ("region", "$1"),
            Column::Total => ("total", "$2"),
            Column::Day => ("day", "$3"),
        }
    }

    fn sql(&self) -> String {
        let way = if self.descending { "desc" } else { "asc" };
        let nulls = if self.nulls_first { "first" } else { "last" };
        format!("{} {way} nulls {nulls}", self.name_and_parameter().0)
    }

    fn after(&self, on_a_tie: &str) -> String {
        let (name, key) = self.name_and_parameter();
        let beyond = if self.descending { '<' } else { '>' };
        let null = if self.nulls_first { key } else { name };
        format!(
            "case when {name} is not distinct from {key} then {on_a_tie} \
             else coalesce({name} {beyond} {key}, {null} is null) end"
        )
    }

    fn compare(&self, a: &SortKey, b: &SortKey) -> Ordering {
        match self.column {
            Column::Region => self.compare_values(a.0.as_ref(), b.0.as_ref()),
            Column::Total => self.compare_values(a.1, b.1),
            Column::Day => self.compare_values(Some(a.2), Some(b.2)),
        }
    }

    fn compare_values<T: Ord>(&self, a: Option<T>, b: Option<T>) -> Ordering {
        let reversed = if a.is_some() && b.is_some() {
            self.descending
        } else {
            !self.nulls_first
        };
        if reversed { b.cmp(&a) } else { a.cmp(&b) }
    }
}

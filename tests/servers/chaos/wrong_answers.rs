//! Each of the ledger's checks can fail.

use super::ledger::{BUCKET, Breach, Claim, Fate, Ledger, Row};

/// Shard 0 owns the even rows and shard 1 the odd. Rows 0 to 3 are acknowledged, 4 is refused, and
/// 5 is of unknown outcome.
fn ledger() -> Ledger {
    let mut ledger = Ledger::default();
    ledger.open(6, |row| row as usize % 2);
    (0..4).for_each(|row| ledger.settle(row, Fate::Acknowledged));
    ledger.settle(4, Fate::Refused);
    ledger.settle(5, Fate::Unknown);
    ledger
}

fn claim(rows: &[Row], answered: &[usize], missing: &[(usize, u64)]) -> Claim {
    Claim {
        rows: rows.to_vec(),
        answered: answered.to_vec(),
        missing: missing.to_vec(),
    }
}

/// Judges an answer to a best-effort query for every row.
fn judge(rows: &[Row], answered: &[usize], missing: &[(usize, u64)]) -> Result<(), Breach> {
    let ledger = ledger();
    let question = ledger.ask(0..BUCKET, [0, 1].into(), 1);
    ledger.judge(&question, &claim(rows, answered, missing))
}

fn complete(rows: &[Row]) -> Result<(), Breach> {
    judge(rows, &[0, 1], &[])
}

fn audit(even: &[Row], odd: &[Row]) -> Result<usize, Breach> {
    ledger().audit(&[even.to_vec(), odd.to_vec()])
}

#[test]
fn right_answers_pass() {
    assert_eq!(complete(&[0, 1, 2, 3]), Ok(()));
    assert_eq!(complete(&[5, 3, 2, 1, 0]), Ok(()));
    assert_eq!(judge(&[0, 2], &[0], &[(1, 0)]), Ok(()));
    assert_eq!(judge(&[0, 1, 2], &[0], &[(1, 1)]), Ok(()));
    assert_eq!(audit(&[0, 2], &[1, 3]), Ok(0));
    assert_eq!(audit(&[0, 2], &[1, 3, 5]), Ok(1));
}

#[test]
fn a_write_is_owed_only_to_queries_that_begin_after_it() {
    let mut ledger = ledger();
    let ask = |ledger: &Ledger| ledger.ask(0..BUCKET, [1].into(), 1);
    let before = ask(&ledger);
    ledger.settle(5, Fate::Acknowledged);
    let without = claim(&[1, 3], &[1], &[]);
    assert_eq!(ledger.judge(&before, &without), Ok(()));
    assert_eq!(ledger.judge(&ask(&ledger), &without), Err(Breach::Lost(5)));
}

#[test]
fn a_lost_row_is_caught() {
    assert_eq!(complete(&[0, 1, 2]), Err(Breach::Lost(3)));
    assert_eq!(judge(&[0], &[0], &[(1, 0)]), Err(Breach::Lost(2)));
    assert_eq!(audit(&[0, 2], &[1, 5]), Err(Breach::Lost(3)));
}

#[test]
fn a_partial_answer_that_claims_to_be_complete_is_caught() {
    assert_eq!(complete(&[0, 2]), Err(Breach::Lost(1)));
}

#[test]
fn a_write_that_ran_twice_is_caught() {
    assert_eq!(complete(&[0, 1, 2, 3, 3]), Err(Breach::Doubled(3)));
    assert_eq!(audit(&[0, 2, 2], &[1, 3]), Err(Breach::Doubled(2)));
    assert_eq!(audit(&[0, 2], &[1, 3, 5, 5]), Err(Breach::Doubled(5)));
}

#[test]
fn a_refused_write_that_was_applied_is_caught() {
    let breach = || Breach::RefusedYetPresent(4);
    assert_eq!(complete(&[0, 1, 2, 3, 4]), Err(breach()));
    assert_eq!(audit(&[0, 2, 4], &[1, 3]), Err(breach()));
}

#[test]
fn a_row_that_nobody_wrote_is_caught() {
    assert_eq!(complete(&[0, 1, 2, 3, 6]), Err(Breach::NeverWritten(6)));
    assert_eq!(audit(&[0, 2], &[-1, 1, 3]), Err(Breach::NeverWritten(-1)));
}

#[test]
fn a_row_on_another_shard_is_caught() {
    let misplaced = |row, on| Err(Breach::Misplaced { row, on });
    assert_eq!(audit(&[0], &[1, 2, 3]), misplaced(2, 1));
    assert_eq!(audit(&[0, 2, 3], &[1, 3]), misplaced(3, 0));
}

#[test]
fn a_row_that_was_not_asked_for_is_caught() {
    let ledger = ledger();
    let question = ledger.ask(0..2, [0].into(), 1);
    for stray in [1, 2] {
        let verdict = ledger.judge(&question, &claim(&[0, stray], &[0], &[]));
        assert_eq!(verdict, Err(Breach::NotAskedFor(stray)));
    }
}

#[test]
fn a_coverage_that_omits_or_repeats_a_shard_is_caught() {
    let breach = Err(Breach::CoverageNotOfTargets);
    assert_eq!(judge(&[0, 2], &[0], &[]), breach);
    assert_eq!(judge(&[0, 1, 2, 3], &[0, 1], &[(1, 2)]), breach);
}

#[test]
fn an_answer_short_of_its_requirement_is_caught() {
    let (answered, required) = (0, 1);
    let breach = Breach::TooFewShards { answered, required };
    assert_eq!(judge(&[], &[], &[(0, 0), (1, 0)]), Err(breach));
}

#[test]
fn a_gap_that_miscounts_its_rows_is_caught() {
    for said in [0, 2] {
        let (shard, gave) = (1, 1);
        let breach = Breach::GapMiscounted { shard, said, gave };
        assert_eq!(judge(&[0, 1, 2], &[0], &[(1, said)]), Err(breach));
    }
}

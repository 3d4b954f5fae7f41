//! The page cursor: damaged on its way, and forged with a check that fits.

use std::cmp::Ordering;

use serde::{Serialize, de::DeserializeOwned};
use shardis::{
    ErrorKind, Key, NoOpPolicy, PageRequest,
    mongo::mongodb::bson::{Bson, oid::ObjectId},
    testing::Fake,
};

use super::property::{KIB, Property, runtime};
use crate::rig::Rig;

const GOLDEN: &str = include_str!("../golden/cursor-v1.txt").trim_ascii_end();
const GOLDEN_2: &str = include_str!("../golden/cursor-v2.txt").trim_ascii_end();
const LISTING: &str = "by number";
const TWO: &[&[u8]] = &[b"a", b"b"];
const THREE: &[&[u8]] = &[b"a", b"b", b"c"];
const PROPERTY: Property = Property {
    cases: 2000,
    base: 32 * KIB,
    per_byte: 128,
};

/// Says whether a listing with keys of type `K` takes a cursor.
fn reader<K>(shards: usize) -> impl Fn(&str) -> bool
where
    K: Default + Clone + Serialize + DeserializeOwned + Send + Sync,
{
    let runtime = runtime(true);
    let nodes = (0..shards).map(|_| Fake::new([])).collect();
    let rig = runtime.block_on(async { Rig::of(nodes, |builder| builder.health(NoOpPolicy)) });
    move |cursor| {
        let page = runtime.block_on(async {
            let request = PageRequest::new(LISTING, 2).after(Some(cursor));
            let (compare, key) = (|_: &K, _: &K| Ordering::Equal, |_: &u32| K::default());
            let query = rig.all();
            let page = query.page_by(request, compare, key, |db, _, _| db.fetch_all());
            page.await
        });
        page.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::InvalidRequest))
            .is_ok()
    }
}

/// The check is no secret, so anyone can put any bytes before the CBOR decoder in this way.
fn seal(version: u8, shards: &[&[u8]], bookmark: &[u8]) -> String {
    let body = [&hash(shards), bookmark].concat();
    let check = hash(&[b"orders", LISTING.as_bytes(), &body]);
    format!("v{version}.{}", base64(&[&check, &body[..]].concat()))
}

fn hash(parts: &[&[u8]]) -> [u8; 8] {
    let framed = |part: &&[u8]| [&(part.len() as u64).to_le_bytes(), *part].concat();
    let bytes = parts.iter().flat_map(framed).collect();
    // A key's stable hash is the same XXH3-64.
    Key::Bytes(bytes).stable_hash().to_le_bytes()
}

fn base64(bytes: &[u8]) -> String {
    const DIGITS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let digits = |three: &[u8]| {
        let mut word = [0; 4];
        word[..three.len()].copy_from_slice(three);
        let bits = u32::from_be_bytes(word) as usize;
        (0..=three.len()).map(move |at| char::from(DIGITS[(bits >> (26 - 6 * at)) & 63]))
    };
    bytes.chunks(3).flat_map(digits).collect()
}

/// CBOR for `{k: {a: furthest}, p: [{a: first}, {a: furthest}]}`.
fn bookmark(first: &[u8], furthest: &[u8]) -> Vec<u8> {
    let after = |key: &[u8]| [b"\xa1\x61a", key].concat();
    let (first, furthest) = (after(first), after(furthest));
    [b"\xa2\x61k", &furthest[..], b"\x61p\x82", &first, &furthest].concat()
}

/// CBOR for `{c: {t: {k: tie, r: 0, f: {a: floor}}}, x: [[{a: behind}, runs]]}`.
fn bookmark_2(tie: &[u8], floor: &[u8], behind: &[u8], runs: &[u8]) -> Vec<u8> {
    let common = [
        b"\xa1\x61t\xa3\x61k",
        tie,
        b"\x61r\x00\x61f\xa1\x61a",
        floor,
    ]
    .concat();
    [
        b"\xa2\x61c",
        &common[..],
        b"\x61x\x81\x82\xa1\x61a",
        behind,
        runs,
    ]
    .concat()
}

fn forge<K>(key: &[u8])
where
    K: Default + Clone + Serialize + DeserializeOwned + Send + Sync,
{
    let accepts = reader::<K>(2);
    PROPERTY.check(&[bookmark(key, key)], |bytes| accepts(&seal(1, TWO, bytes)));
    let valid = bookmark_2(key, key, key, b"\x82\x01\x01");
    PROPERTY.check(&[valid], |bytes| accepts(&seal(2, TWO, bytes)));
}

#[test]
fn the_forgeries_are_sealed_as_the_golden_cursors_are() {
    assert_eq!(seal(1, TWO, &bookmark(b"\x01", b"\x02")), GOLDEN);
    let second = bookmark_2(b"\x04", b"\x03", b"\x01", b"\x82\x01\x01");
    assert_eq!(seal(2, THREE, &second), GOLDEN_2);
}

#[test]
fn only_the_very_text_passes_the_check() {
    for (golden, shards) in [(GOLDEN, 2), (GOLDEN_2, 3)] {
        let accepts = reader::<u32>(shards);
        let tally = PROPERTY.tally(&[golden], |bytes| accepts(&String::from_utf8_lossy(bytes)));
        assert!(matches!(tally, (0, 1..)), "{tally:?}");
    }
}

#[test]
fn an_exception_must_name_shards_that_exist_and_that_no_other_names() {
    let accepts = reader::<u32>(3);
    let with = |runs: &[&[u8]]| {
        let mut bytes = b"\xa2\x61c\x61s\x61x".to_vec();
        bytes.push(0x80 + runs.len() as u8);
        for runs in runs {
            bytes.extend([b"\x82\x61s", *runs].concat());
        }
        accepts(&seal(2, THREE, &bytes))
    };
    assert!(with(&[b"\x84\x00\x01\x01\x01", b"\x82\x01\x01"]));
    assert!(!with(&[b"\x82\x00\x02", b"\x82\x01\x01"]));
    for runs in [
        &b"\x80"[..],
        b"\x81\x00",
        b"\x82\x00\x00",
        b"\x82\x00\x04",
        b"\x82\x03\x01",
        b"\x82\x01\x1b\xff\xff\xff\xff\xff\xff\xff\xff",
        b"\x82\x1b\xff\xff\xff\xff\xff\xff\xff\xff\x01",
    ] {
        assert!(!with(&[runs]), "{}", runs.escape_ascii());
    }
}

#[test]
fn a_cursor_of_version_1_loses_no_row_of_a_shard_that_was_behind_or_in_a_tie() {
    // {k: {a: 3}, p: ["f", "s", {a: 1}]}
    let cursor = seal(
        1,
        THREE,
        b"\xa2\x61k\xa1\x61a\x03\x61p\x83\x61f\x61s\xa1\x61a\x01",
    );
    runtime(true).block_on(async {
        let rig = Rig::holding(&[&[20, 30], &[11, 31, 41], &[12, 32]]);
        let (mut cursor, mut pages) = (Some(cursor), Vec::new());
        while let Some(text) = cursor {
            let (request, key) = (PageRequest::new(LISTING, 1), |row: &u32| row / 10);
            let page = rig
                .all()
                .page(request.after(Some(&text)), key, |db, after, _| {
                    let is_after = move |row: &u32| Some(key(row)) > after;
                    db.query(move |rows| rows.iter().copied().filter(is_after).collect())
                });
            let page = page.await.unwrap();
            pages.push((page.rows()[0], page.late()));
            cursor = page.next_cursor().map(str::to_owned);
        }
        assert_eq!(pages, [(11, 1), (31, 0), (32, 0), (41, 0)]);
    });
}

#[test]
fn a_forged_number_is_read_or_refused() {
    forge::<u32>(b"\x19\x01\x00");
}

#[test]
fn a_forged_compound_key_is_read_or_refused() {
    // ("eu-1", [1, 2], -5)
    forge::<(String, Vec<u64>, i64)>(b"\x83\x64eu-1\x82\x01\x02\x24");
}

#[test]
fn a_forged_object_id_is_read_or_refused() {
    forge::<ObjectId>(b"\xa1\x64$oid\x78\x1865f0c2a9be1d473865f0c2a9");
}

#[test]
fn a_forged_key_of_any_shape_is_read_or_refused() {
    // {"n": [1, "x7"]}
    forge::<Bson>(b"\xa1\x61n\x82\x01\x62x7");
}

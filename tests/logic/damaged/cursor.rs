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
const LISTING: &str = "by number";
const PROPERTY: Property = Property {
    cases: 2000,
    base: 32 * KIB,
    per_byte: 128,
};

/// Says whether a listing with keys of type `K` takes a cursor.
fn reader<K>() -> impl Fn(&str) -> bool
where
    K: Default + Clone + Serialize + DeserializeOwned + Send + Sync,
{
    let runtime = runtime(true);
    let nodes = vec![Fake::new([]), Fake::new([])];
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
fn seal(bookmark: &[u8]) -> String {
    let body = [&hash(&[b"a", b"b"]), bookmark].concat();
    let check = hash(&[b"orders", LISTING.as_bytes(), &body]);
    format!("v1.{}", base64(&[&check, &body[..]].concat()))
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

fn forge<K>(key: &[u8])
where
    K: Default + Clone + Serialize + DeserializeOwned + Send + Sync,
{
    let accepts = reader::<K>();
    PROPERTY.check(&[bookmark(key, key)], |bytes| accepts(&seal(bytes)));
}

#[test]
fn the_forgeries_are_sealed_as_the_golden_cursor_is() {
    assert_eq!(seal(&bookmark(b"\x01", b"\x02")), GOLDEN);
}

#[test]
fn only_the_very_text_passes_the_check() {
    let accepts = reader::<u32>();
    let tally = PROPERTY.tally(&[GOLDEN], |bytes| accepts(&String::from_utf8_lossy(bytes)));
    assert!(matches!(tally, (0, 1..)), "{tally:?}");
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

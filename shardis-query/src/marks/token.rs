//! A session's marks as text. This is a stored format.
//!
//! It is URL-safe base64 of a version byte, a CBOR list and four bytes of a checksum, which also
//! covers the cluster's name. The list holds whether any shard was left out, and then for each shard
//! its id, term, offset, exposed offset, and whether there may be a later write.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use shardis_core::{Position, ShardId};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{mark::Mark, memory::Marks};

const VERSION: u8 = 1;
/// In base64, this leaves a cookie of 4,096 bytes room for its name and attributes.
const LONGEST: usize = 2700;

type Body = (bool, Vec<(String, u64, u64, u64, bool)>);

fn checksum(cluster: &str, bytes: &[u8]) -> [u8; 4] {
    (xxh3_64_with_seed(bytes, xxh3_64(cluster.as_bytes())) as u32).to_le_bytes()
}

pub(crate) fn encode(cluster: &str, marks: &Marks) -> String {
    let entry = |(shard, mark): (ShardId, Mark)| {
        let (term, offset) = (mark.position.term(), mark.position.offset());
        (
            shard.to_string(),
            term,
            offset,
            mark.exposed,
            mark.is_unsure,
        )
    };
    let mut body: Body = (
        marks.is_partial,
        marks.all().into_iter().map(entry).collect(),
    );
    loop {
        let mut bytes = vec![VERSION];
        // Numbers and text cannot fail to go into a vector.
        let _ = ciborium::into_writer(&body, &mut bytes);
        if bytes.len() <= LONGEST {
            bytes.extend(checksum(cluster, &bytes));
            return URL_SAFE_NO_PAD.encode(bytes);
        }
        body.0 = true;
        body.1.truncate(body.1.len() * LONGEST / bytes.len());
    }
}

pub(crate) fn decode(cluster: &str, token: &str) -> Result<Marks, &'static str> {
    const DAMAGED: &str = "the session token is damaged, or is another cluster's";
    let token = Some(token)
        .filter(|it| it.len() <= LONGEST * 2)
        .ok_or(DAMAGED)?;
    let bytes = URL_SAFE_NO_PAD.decode(token).map_err(|_| DAMAGED)?;
    let signed = bytes
        .split_last_chunk()
        .filter(|(rest, sum)| **sum == checksum(cluster, rest));
    let (is_partial, entries): Body = match signed.ok_or(DAMAGED)?.0 {
        [VERSION, body @ ..] => ciborium::from_reader(body).map_err(|_| DAMAGED)?,
        _ => return Err("the session token is from a later version of shardis"),
    };
    let mark = |(shard, term, offset, exposed, is_unsure): (String, _, _, _, _)| {
        let position = Position::new(term, offset);
        (
            shard.into(),
            Mark {
                position,
                exposed,
                is_unsure,
            },
        )
    };
    Ok(Marks::new(entries.into_iter().map(mark), is_partial))
}

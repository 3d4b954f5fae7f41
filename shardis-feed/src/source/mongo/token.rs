//! What can be read from a resume token, whose `_data` is hexadecimal and sorts as history does.

use mongodb::bson::{RawDocument, RawDocumentBuf, Timestamp};

use crate::position::Position;

const TIMESTAMP: &str = "82";
/// The length of the time and the version, with which every token opens.
const HEADER: usize = 22;
const END: &str = "04";

fn data(token: &[u8]) -> Option<&str> {
    RawDocument::from_bytes(token).ok()?.get_str("_data").ok()
}

/// Nothing else gives the time of a mark, or of an event whose pipeline has removed it.
pub(super) fn time_in(token: &[u8]) -> Option<Timestamp> {
    let data = data(token)?.strip_prefix(TIMESTAMP)?;
    let number = |digits| u32::from_str_radix(data.get(digits)?, 16).ok();
    Some(Timestamp {
        time: number(0..8)?,
        increment: number(8..16)?,
    })
}

pub(super) fn time_of(position: &Position) -> Option<Timestamp> {
    match *position {
        Position::After(ref token) => time_in(token),
        Position::At { seconds, increment } => Some(Timestamp {
            time: seconds,
            increment,
        }),
    }
}

/// Whether `token` is of the same write as `limit`, and surely no later. Tokens of two versions
/// cannot be compared.
pub(super) fn is_up_to(token: &[u8], limit: &[u8]) -> bool {
    let both = data(token).zip(data(limit));
    both.is_some_and(|(token, limit)| token.get(..HEADER) == limit.get(..HEADER) && token <= limit)
}

/// The token of a whole event, from that of its first fragment. A fragment's own token can be
/// resumed from only while the pipeline splits that event in the same way.
pub(super) fn of_whole(first: &RawDocument) -> Option<RawDocumentBuf> {
    const ZERO: &str = "29";
    let data = first.get_str("_data").ok()?;
    let data = data.strip_suffix(END)?.strip_suffix(ZERO)?;
    let mut whole = RawDocumentBuf::new();
    whole.append("_data", format!("{data}{END}"));
    if let Some(bits) = first.get("_typeBits").ok()? {
        whole.append_ref("_typeBits", bits);
    }
    Some(whole)
}

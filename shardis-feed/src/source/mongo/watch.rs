//! What a feed follows on MongoDB, as the stages of an aggregation.

use mongodb::{
    bson::{self, Document, Timestamp, doc},
    options::{FullDocumentBeforeChangeType, FullDocumentType},
};

use crate::{position::Position, source::link::Trouble};

#[derive(Default)]
pub(crate) struct Watch {
    pub(crate) collection: Option<String>,
    pub(crate) pipeline: Vec<Document>,
    pub(crate) full_document: Option<FullDocumentType>,
    pub(crate) before_change: Option<FullDocumentBeforeChangeType>,
}

impl Watch {
    pub(super) fn stages(&self, from: &Position) -> Result<Vec<Document>, Trouble> {
        let mut options = match *from {
            // Unlike `resumeAfter`, this takes the token of an invalidation too.
            Position::After(ref token) => doc! { "startAfter": read_token(token)? },
            Position::At { seconds, increment } => {
                doc! { "startAtOperationTime": Timestamp { time: seconds, increment } }
            }
        };
        let modes = [
            ("fullDocument", bson::to_bson(&self.full_document)),
            (
                "fullDocumentBeforeChange",
                bson::to_bson(&self.before_change),
            ),
        ];
        for (name, mode) in modes {
            if let Ok(bson::Bson::String(mode)) = mode {
                options.insert(name, mode);
            }
        }
        let mut stages = vec![doc! { "$changeStream": options }];
        stages.extend(self.pipeline.iter().cloned());
        Ok(stages)
    }
}

/// Takes only the two flat fields that a token has, as the bytes come from a store.
pub(super) fn read_token(token: &[u8]) -> Result<Document, Trouble> {
    let read = || {
        let raw = bson::RawDocument::from_bytes(token).ok()?;
        let mut token = doc! { "_data": raw.get_str("_data").ok()? };
        if let Some(bits) = raw.get("_typeBits").ok()? {
            let bits = bits.as_binary()?;
            let (subtype, bytes) = (bits.subtype, bits.bytes.to_vec());
            token.insert("_typeBits", bson::Binary { subtype, bytes });
        }
        Some(token)
    };
    read().ok_or_else(|| Trouble::Terminal("the resume token in the checkpoint is damaged".into()))
}

//! Joining the events that `$changeStreamSplitLargeEvent` has split.

use mongodb::bson::{RawDocument, RawDocumentBuf};

use super::token;

const LABEL: &str = "splitEvent";

/// What an event of a reply came to.
pub(super) enum Joined {
    /// It was not split.
    AsItIs,
    Whole(RawDocumentBuf),
    Unfinished,
    /// The stream began in the middle of this event.
    Headless,
}

/// The event that is being joined. Its fragments may come in several replies.
#[derive(Default)]
pub(super) struct Fragments(Option<Begun>);

struct Begun {
    fields: RawDocumentBuf,
    token: Option<RawDocumentBuf>,
    count: i64,
}

impl Fragments {
    pub(super) fn is_unfinished(&self) -> bool {
        self.0.is_some()
    }

    /// None if the event is malformed.
    pub(super) fn add(&mut self, event: &RawDocument) -> Option<Joined> {
        let Ok(label) = event.get_document(LABEL) else {
            return self.0.is_none().then_some(Joined::AsItIs);
        };
        let number = |name| {
            let value = label.get(name).ok()??;
            value.as_i64().or(value.as_i32().map(i64::from))
        };
        let (place, total) = (number("fragment")?, number("of")?);
        let own_token = event.get_document("_id").ok()?;
        let mut begun = match self.0.take() {
            Some(begun) if begun.count + 1 == place => begun,
            None if place == 1 => Begun {
                fields: RawDocumentBuf::new(),
                token: token::of_whole(own_token),
                count: 0,
            },
            _ => return Some(Joined::Headless),
        };
        begun.count = place;
        for field in event {
            let (name, value) = field.ok()?;
            if name != "_id" && name != LABEL {
                begun.fields.append_ref(name, value);
            }
        }
        if place < total {
            self.0 = Some(begun);
            return Some(Joined::Unfinished);
        }
        let token = begun.token.as_deref().unwrap_or(own_token);
        begun.fields.append_ref("_id", token);
        Some(Joined::Whole(begun.fields))
    }
}

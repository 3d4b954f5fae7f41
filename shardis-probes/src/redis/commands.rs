//! Which commands can share a connection with other callers.

use redis::{Arg, Cmd};

/// What a command needs, from the least to the most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Need {
    AnyConnection,
    /// It blocks the connection, or changes its state.
    OwnConnection,
    /// It blocks, and speaks of the writes that were made on the same connection.
    OwnHistory,
}

pub(super) fn need(command: &Cmd) -> Need {
    let mut words = command.args_iter().filter_map(|arg| match arg {
        Arg::Simple(word) => Some(word),
        _ => None,
    });
    let name = words.next().unwrap_or_default();
    let mut buffer = [0; 16];
    let Some(upper) = buffer.get_mut(..name.len()) else {
        return Need::AnyConnection;
    };
    upper.copy_from_slice(name);
    upper.make_ascii_uppercase();
    match &*upper {
        b"WAIT" | b"WAITAOF" => Need::OwnHistory,
        b"BLPOP" | b"BRPOP" | b"BRPOPLPUSH" | b"BLMOVE" | b"BLMPOP" | b"BZPOPMIN" | b"BZPOPMAX"
        | b"BZMPOP" | b"WATCH" | b"MULTI" | b"SELECT" | b"AUTH" | b"HELLO" | b"RESET" | b"QUIT"
        | b"CLIENT" | b"MONITOR" | b"SUBSCRIBE" | b"PSUBSCRIBE" | b"SSUBSCRIBE"
        | b"UNSUBSCRIBE" | b"PUNSUBSCRIBE" | b"SUNSUBSCRIBE" | b"READONLY" | b"READWRITE"
        | b"ASKING" | b"SYNC" | b"PSYNC" => Need::OwnConnection,
        b"XREAD" | b"XREADGROUP" if words.any(|word| word.eq_ignore_ascii_case(b"BLOCK")) => {
            Need::OwnConnection
        }
        _ => Need::AnyConnection,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_are_known_in_any_case() {
        for (line, expected) in [
            ("GET blpop", Need::AnyConnection),
            ("", Need::AnyConnection),
            ("GEORADIUSBYMEMBER_RO k m 1 km", Need::AnyConnection),
            ("XREAD STREAMS s 0", Need::AnyConnection),
            ("xread block 0 streams s 0", Need::OwnConnection),
            ("Select 2", Need::OwnConnection),
            ("WAIT 1 0", Need::OwnHistory),
        ] {
            let words: Vec<_> = line.split_whitespace().collect();
            assert_eq!(need(Cmd::new().arg(words)), expected, "{line}");
        }
    }
}

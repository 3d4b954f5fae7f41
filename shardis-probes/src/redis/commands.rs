//! What each command asks of its connection, and whether it may write.

use redis::{Arg, Cmd};

/// What a command needs, from the least to the most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Need {
    /// It only reads, and a server whose writes are paused does not hold it back.
    Reading,
    Writing,
    /// Its error may hold bytes that are not UTF-8, at which the driver drops the connection.
    Alone,
    /// It blocks the connection, or changes its state.
    OwnConnection,
    /// It blocks, and speaks of the writes that were made on the same connection.
    OwnHistory,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    None,
    /// It changes nothing if it is refused.
    Whole,
    /// A script keeps what it did before it failed.
    Partial,
}

fn words(command: &Cmd) -> impl Iterator<Item = &[u8]> {
    command.args_iter().filter_map(|arg| match arg {
        Arg::Simple(word) => Some(word),
        _ => None,
    })
}

/// Whether an error that quotes these is still UTF-8. The server cuts one word, or all together,
/// at 128 bytes, perhaps inside a character.
fn can_be_quoted<'a>(mut words: impl Iterator<Item = &'a [u8]>) -> bool {
    let mut length = 0;
    words.all(|word| {
        length += word.len() + 3;
        word.is_ascii() || (length < 100 && str::from_utf8(word).is_ok())
    })
}

pub(super) fn is_script(command: &Cmd) -> bool {
    let name = words(command)
        .next()
        .unwrap_or_default()
        .to_ascii_uppercase();
    name.starts_with(b"EVAL") || name.starts_with(b"FCALL")
}

pub(super) fn of(command: &Cmd) -> (Need, Effect) {
    let name = words(command).next().unwrap_or_default();
    let arguments = || words(command).skip(1);
    let mut buffer = [0; 24];
    let upper = buffer.get_mut(..name.len()).unwrap_or_default();
    upper
        .iter_mut()
        .zip(name)
        .for_each(|(to, from)| *to = from.to_ascii_uppercase());
    let is_block = |word: &[u8]| word.eq_ignore_ascii_case(b"BLOCK");
    match &*upper {
        // They are often disabled, or quote a bad option.
        b"KEYS" | b"INFO" if !can_be_quoted(arguments()) => (Need::Alone, Effect::None),
        b"EXPIRE" | b"EXPIREAT" | b"PEXPIRE" if !can_be_quoted(arguments().skip(2)) => {
            (Need::Alone, Effect::Whole)
        }
        b"BITCOUNT" | b"BITPOS" | b"DBSIZE" | b"DUMP" | b"ECHO" | b"EXISTS" | b"EXPIRETIME"
        | b"GEODIST" | b"GEOHASH" | b"GEOPOS" | b"GEOSEARCH" | b"GET" | b"GETBIT" | b"GETRANGE"
        | b"HEXISTS" | b"HGET" | b"HGETALL" | b"HKEYS" | b"HLEN" | b"HMGET" | b"HRANDFIELD"
        | b"HSCAN" | b"HSTRLEN" | b"HVALS" | b"INFO" | b"KEYS" | b"LINDEX" | b"LLEN" | b"LPOS"
        | b"LRANGE" | b"MGET" | b"PING" | b"PTTL" | b"RANDOMKEY" | b"ROLE" | b"SCAN" | b"SCARD"
        | b"SDIFF" | b"SINTER" | b"SINTERCARD" | b"SISMEMBER" | b"SMEMBERS" | b"SMISMEMBER"
        | b"SRANDMEMBER" | b"SSCAN" | b"STRLEN" | b"SUNION" | b"TIME" | b"TTL" | b"TYPE"
        | b"XLEN" | b"XRANGE" | b"XREVRANGE" | b"ZCARD" | b"ZCOUNT" | b"ZDIFF" | b"ZINTER"
        | b"ZLEXCOUNT" | b"ZMSCORE" | b"ZRANDMEMBER" | b"ZRANGE" | b"ZRANGEBYLEX"
        | b"ZRANGEBYSCORE" | b"ZRANK" | b"ZREVRANGE" | b"ZREVRANGEBYLEX" | b"ZREVRANGEBYSCORE"
        | b"ZREVRANK" | b"ZSCAN" | b"ZSCORE" | b"ZUNION" => (Need::Reading, Effect::None),
        // Their errors never quote an argument.
        b"APPEND" | b"DECR" | b"DECRBY" | b"DEL" | b"EXPIRE" | b"EXPIREAT" | b"GETDEL"
        | b"GETEX" | b"GETSET" | b"HDEL" | b"HINCRBY" | b"HMSET" | b"HSET" | b"HSETNX"
        | b"INCR" | b"INCRBY" | b"LPOP" | b"LPUSH" | b"LREM" | b"LSET" | b"LTRIM" | b"MSET"
        | b"MSETNX" | b"PERSIST" | b"PEXPIRE" | b"PFADD" | b"PSETEX" | b"PUBLISH" | b"RPOP"
        | b"RPUSH" | b"SADD" | b"SET" | b"SETBIT" | b"SETEX" | b"SETNX" | b"SPOP" | b"SREM"
        | b"UNLINK" | b"XADD" | b"ZADD" | b"ZINCRBY" | b"ZREM" => (Need::Writing, Effect::Whole),
        b"EVAL" | b"EVALSHA" | b"FCALL" => (Need::Alone, Effect::Partial),
        b"EVAL_RO" | b"EVALSHA_RO" | b"FCALL_RO" => (Need::Alone, Effect::None),
        b"WAIT" | b"WAITAOF" => (Need::OwnHistory, Effect::None),
        b"BLPOP" | b"BRPOP" | b"BRPOPLPUSH" | b"BLMOVE" | b"BLMPOP" | b"BZPOPMIN" | b"BZPOPMAX"
        | b"BZMPOP" => (Need::OwnConnection, Effect::Whole),
        b"WATCH" | b"MULTI" | b"SELECT" | b"AUTH" | b"HELLO" | b"RESET" | b"QUIT" | b"CLIENT"
        | b"MONITOR" | b"SUBSCRIBE" | b"PSUBSCRIBE" | b"SSUBSCRIBE" | b"UNSUBSCRIBE"
        | b"PUNSUBSCRIBE" | b"SUNSUBSCRIBE" | b"READONLY" | b"READWRITE" | b"ASKING" | b"SYNC"
        | b"PSYNC" => (Need::OwnConnection, Effect::None),
        b"XREAD" if arguments().any(is_block) => (Need::OwnConnection, Effect::None),
        b"XREAD" => (Need::Reading, Effect::None),
        other => {
            let effect = match other {
                b"DISCARD" | b"MEMORY" | b"OBJECT" | b"PFCOUNT" | b"SCRIPT" | b"UNWATCH"
                | b"XINFO" | b"XPENDING" => Effect::None,
                _ => Effect::Whole,
            };
            let need = match other {
                b"XREADGROUP" if arguments().any(is_block) => Need::OwnConnection,
                _ if can_be_quoted(words(command)) => Need::Writing,
                _ => Need::Alone,
            };
            (need, effect)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_are_known_in_any_case() {
        for (line, need, effect) in [
            (&b"GET blpop"[..], Need::Reading, Effect::None),
            (b"", Need::Writing, Effect::Whole),
            (
                b"A.MODULES.COMMAND.WITH.A.LONG.NAME k",
                Need::Writing,
                Effect::Whole,
            ),
            (b"XREAD STREAMS s 0", Need::Reading, Effect::None),
            (
                b"xread block 0 streams s 0",
                Need::OwnConnection,
                Effect::None,
            ),
            (
                b"xreadgroup group g c block 0",
                Need::OwnConnection,
                Effect::Whole,
            ),
            (b"SET k \xff", Need::Writing, Effect::Whole),
            (b"XPENDING \xff g", Need::Alone, Effect::None),
            (b"KEYS \xff*", Need::Alone, Effect::None),
            (b"EXPIRE \xff 1", Need::Writing, Effect::Whole),
            (b"EXPIRE k 1 \xff", Need::Alone, Effect::Whole),
            (b"evalsha 0a 0", Need::Alone, Effect::Partial),
            (b"Select 2", Need::OwnConnection, Effect::None),
            (b"WAIT 1 0", Need::OwnHistory, Effect::None),
        ] {
            let mut command = Cmd::new();
            line.split(|byte| *byte == b' ')
                .for_each(|word| _ = command.arg(word));
            assert_eq!(of(&command), (need, effect), "{}", line.escape_ascii());
        }
        let long = "я".repeat(40);
        assert_eq!(of(redis::cmd("JSON.SET").arg(&long)).0, Need::Writing);
        assert_eq!(
            of(redis::cmd("JSON.SET").arg(&long).arg(&long)).0,
            Need::Alone
        );
    }
}

//! Telling an empty queue from a misspelt one, which Redis does not.

use super::Server;
use crate::sources::SourceError;
use crate::text;

/// A search for similar keys looks at up to this many thousand keys.
const SCAN_ROUNDS: usize = 100;
const MOST_QUEUES: usize = 10_000;
const MOST_SHOWN: usize = 5;

/// A warning if `key` is absent, with the keys that it could be a slip for.
pub async fn warn_if_absent(server: &Server, key: &str) -> Result<Option<String>, SourceError> {
    if server.query::<(bool,)>(redis::pipe().exists(key)).await?.0 {
        return Ok(None);
    }
    let mut similar = Vec::new();
    let mut cursor = 0_u64;
    for _ in 0..SCAN_ROUNDS {
        let mut scan = redis::pipe();
        scan.cmd("SCAN").arg(cursor).arg("COUNT").arg(1000);
        // The warning stands without its hint, and a narrow ACL may well forbid SCAN.
        let Ok(((next, keys),)) = server.query::<((u64, Vec<Vec<u8>>),)>(&scan).await else {
            break;
        };
        similar.extend(keys);
        similar = nearest(key, &similar);
        cursor = next;
        if cursor == 0 {
            break;
        }
    }
    Ok(Some(format!(
        "the key `{key}` does not exist, so the queue is empty or the name is wrong; {}",
        hint("key", &similar)
    )))
}

/// A warning if `queue` is not in `set`, where its library lists the queues that it has used.
pub async fn warn_if_unlisted(
    server: &Server,
    set: &str,
    queue: &str,
) -> Result<Option<String>, SourceError> {
    let mut commands = redis::pipe();
    commands.sismember(set, queue);
    commands.cmd("SRANDMEMBER").arg(set).arg(MOST_QUEUES);
    let (listed, queues): (bool, Vec<Vec<u8>>) = server.query(&commands).await?;
    Ok((!listed).then(|| {
        format!(
            "the queue `{queue}` is not in the set `{set}`, so it has had no job yet or the name is wrong; {}",
            hint("queue", &nearest(queue, &queues))
        )
    }))
}

fn nearest(name: &str, names: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let names = names.iter().filter_map(|name| str::from_utf8(name).ok());
    let best = text::similar(name, names).into_iter().take(MOST_SHOWN);
    best.map(Into::into).collect()
}

fn hint(noun: &str, similar: &[Vec<u8>]) -> String {
    if similar.is_empty() {
        return format!("no {noun} is similar");
    }
    let quote = |name: &Vec<u8>| format!("`{}`", text::excerpt(&String::from_utf8_lossy(name)));
    let quoted: Vec<_> = similar.iter().map(quote).collect();
    format!("similar {noun}s: {}", quoted.join(", "))
}

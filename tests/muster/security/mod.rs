//! Who may call the API, and how much of Muster a client can take up.

mod access;
mod limits;
mod tls;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::{PATIENCE, assert_has, run_with_config};

/// Workers never get ready and tasks are long, so each waiting task is exactly one worker.
const POOL: &str = r#"
    [pools.q]
    max = 50
    task_time = "1h"
    startup = "1h"
    provider = { kind = "fake", model = "invoke", startup = "1h" }
"#;

/// Connects to Muster and sends `bytes`.
async fn connect(url: &str, bytes: impl AsRef<[u8]>) -> TcpStream {
    let mut stream = TcpStream::connect(url.split_once("://").unwrap().1)
        .await
        .unwrap();
    stream.write_all(bytes.as_ref()).await.unwrap();
    stream
}

/// All that Muster sends before it hangs up.
async fn last_words(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    let read = tokio::time::timeout(PATIENCE, stream.read_to_end(&mut bytes));
    read.await.expect("it never hung up").unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

async fn assert_refused(top: &str, parts: &[&str]) {
    let ran = run_with_config(format!("{top}\n{POOL}"), &["check", "--offline"]).await;
    assert_eq!(ran.status, 2, "{top}: {ran:?}");
    assert_has(&ran.stderr, parts);
    assert!(!ran.stderr.contains("hunter2"), "{ran:?}");
}

/// Writes a file, and returns its path as TOML.
fn write(folder: &tempfile::TempDir, name: &str, text: &str) -> String {
    let path = folder.path().join(name);
    std::fs::write(&path, text).unwrap();
    format!("'{}'", path.display())
}

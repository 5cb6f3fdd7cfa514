//! The servers that `.ci/install` provides.

#[cfg(feature = "redis")]
pub mod redis_rig;

use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;
use tokio::net::TcpStream;

use crate::support::{Child, free_port, until};

/// A path in the checkout.
pub fn project(path: &str) -> String {
    format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))
}

/// A path under the folder of installed tools.
pub fn tool(path: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("MUSTER_TOOLS").expect("run these tests with `just test-real`"))
        .join(path)
}

/// Runs a script of the checkout, with no way to find a developer's own settings.
pub fn python(script: &str) -> Command {
    let mut command = Command::new(tool("python/bin/python"));
    command.arg("-B").arg(project(script)).env_clear();
    command.env("TEMPORAL_CONFIG_FILE", "/dev/null");
    command
}

/// Writes `ca.pem`, and `server.pem` (for localhost and 127.0.0.1) and `client.pem` with their `.key` files.
pub async fn certificates() -> TempDir {
    let folder = TempDir::new().unwrap();
    output_of(
        Command::new("bash")
            .arg(project("tests/muster/real/certificates.sh"))
            .current_dir(&folder),
    )
    .await;
    folder
}

pub async fn until_listening(port: u16) {
    until(
        async || TcpStream::connect(("127.0.0.1", port)).await,
        Result::is_ok,
    )
    .await
    .unwrap();
}

/// Runs a command to its end, and returns what it printed.
pub async fn output_of(command: &mut Command) -> String {
    let command = std::mem::replace(command, Command::new(""));
    let output = tokio::process::Command::from(command)
        .kill_on_drop(true)
        .output()
        .await
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

pub struct Redis {
    pub server: Child,
    pub port: u16,
    folder: TempDir,
    options: Vec<String>,
}

impl Redis {
    pub async fn start() -> Self {
        Self::start_in(TempDir::new().unwrap(), "").await
    }

    /// `options` are more words for its command line.
    async fn start_in(folder: TempDir, options: &str) -> Self {
        let port = free_port();
        let options: Vec<_> = options.split_whitespace().map(Into::into).collect();
        let redis = Self {
            server: Self::spawn(port, &folder, &options),
            port,
            folder,
            options,
        };
        until_listening(port).await;
        redis
    }

    fn spawn(port: u16, folder: &TempDir, options: &[String]) -> Child {
        let args = [
            "--bind",
            "127.0.0.1",
            "--save",
            "",
            "--port",
            &port.to_string(),
        ];
        Child::spawn(
            Command::new("redis-server")
                .args(args)
                .args(options)
                .current_dir(folder),
        )
    }

    /// Starts it again after a stop, empty and on the same port.
    pub async fn restart(&mut self) {
        self.server = Self::spawn(self.port, &self.folder, &self.options);
        until_listening(self.port).await;
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub async fn cli(&self, words: &[&str]) -> String {
        output_of(
            Command::new("redis-cli")
                .args(["-p", &self.port.to_string()])
                .args(words),
        )
        .await
        .trim()
        .into()
    }

    /// Pushes tasks for the example worker, numbered from 0.
    pub async fn push_tasks(&self, count: usize, seconds: f64) {
        let tasks: Vec<_> = (0..count)
            .map(|id| format!(r#"{{"id":{id},"seconds":{seconds}}}"#))
            .collect();
        self.cli(
            &["RPUSH", "emails"]
                .into_iter()
                .chain(tasks.iter().map(String::as_str))
                .collect::<Vec<_>>(),
        )
        .await;
    }

    /// Waits until those tasks are done, and checks that each was done once.
    pub async fn until_done(&self, count: usize) {
        let done = async || {
            self.cli(&["SORT", "emails:done"])
                .await
                .lines()
                .map(|id| id.parse().unwrap())
                .collect()
        };
        let done: Vec<usize> = until(done, |done: &Vec<_>| done.len() >= count).await;
        assert_eq!(done, (0..count).collect::<Vec<_>>());
    }
}

pub struct Ministack {
    pub server: Child,
    pub port: u16,
    /// With `http`, whatever it was started with.
    pub url: String,
    _folder: TempDir,
}

impl Ministack {
    pub async fn start() -> Self {
        Self::start_on(free_port(), &[]).await
    }

    pub async fn start_on(port: u16, env: &[(&str, &OsStr)]) -> Self {
        let folder = TempDir::new().unwrap();
        let mut command = Command::new(tool("ministack/bin/ministack"));
        command.envs([
            ("BIND_HOST", "127.0.0.1"),
            ("GATEWAY_PORT", &port.to_string()),
            ("AWS_EC2_METADATA_DISABLED", "true"),
        ]);
        command.envs(env.iter().copied());
        let server = Child::spawn(command.env("TMPDIR", folder.path()).current_dir(&folder));
        until_listening(port).await;
        Self {
            server,
            port,
            url: format!("http://127.0.0.1:{port}"),
            _folder: folder,
        }
    }
}

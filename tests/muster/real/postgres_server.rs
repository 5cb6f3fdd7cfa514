//! A PostgreSQL server of the test's own.

use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::servers::{certificates, output_of};
use crate::support::{Child, free_port, until};

/// It asks for passwords and offers TLS.
pub struct Postgres {
    server: Option<Child>,
    pub port: u16,
    /// The user and group to run as if the tests run as root, which PostgreSQL refuses to be.
    owner: Option<(u32, u32)>,
    folder: TempDir,
}

impl Postgres {
    pub async fn start() -> Self {
        let folder = certificates().await;
        std::fs::write(folder.path().join("password"), "admin").unwrap();
        let mut owner = None;
        if folder.path().metadata().unwrap().uid() == 0 {
            let id = async |which| {
                let id = output_of(Command::new("id").args([which, "postgres"])).await;
                id.trim().parse().unwrap()
            };
            let (user, group) = (id("-u").await, id("-g").await);
            for name in ["", "password", "server.pem", "server.key"] {
                chown(folder.path().join(name), Some(user), Some(group)).unwrap();
            }
            owner = Some((user, group));
        }
        let mut postgres = Self {
            server: None,
            port: free_port(),
            owner,
            folder,
        };
        let args =
            "-D data -U postgres -A scram-sha-256 --pwfile password -E UTF8 --no-locale --no-sync";
        output_of(postgres.command("initdb").args(args.split(' '))).await;
        postgres.restart().await;
        postgres
    }

    fn command(&self, program: &str) -> Command {
        // Debian keeps the server's programs off the PATH, in a folder for each version.
        let versions = Path::new("/usr/lib/postgresql")
            .read_dir()
            .into_iter()
            .flatten();
        let installed = versions
            .map(|version| version.unwrap().path().join("bin").join(program))
            .filter(|path| path.exists());
        let mut command = Command::new(installed.max().unwrap_or(program.into()));
        if let Some((user, group)) = self.owner {
            command.uid(user).gid(group);
        }
        command.current_dir(&self.folder);
        command
    }

    /// Stops it without waiting for its clients to leave.
    pub fn stop(&mut self) {
        if let Some(mut server) = self.server.take() {
            server.signal(Signal::SIGINT);
        }
    }

    /// Starts it again, with its data and on the same port.
    pub async fn restart(&mut self) {
        self.stop();
        let mut command = self.command("postgres");
        command.args([
            "-D",
            "data",
            "-h",
            "127.0.0.1",
            "-k",
            "",
            "-p",
            &self.port.to_string(),
        ]);
        command.args([
            "--fsync=off",
            "--ssl=on",
            "--ssl_cert_file=../server.pem",
            "--ssl_key_file=../server.key",
        ]);
        let server = self.server.insert(Child::spawn(&mut command));
        until(
            async || server.output(),
            |log| log.contains("ready to accept connections"),
        )
        .await;
    }

    /// The superuser's URL.
    pub fn url(&self) -> String {
        self.url_as("postgres:admin")
    }

    pub fn url_as(&self, login: &str) -> String {
        format!("postgres://{login}@127.0.0.1:{}/postgres", self.port)
    }

    pub fn ca_file(&self) -> PathBuf {
        self.folder.path().join("ca.pem")
    }

    /// Runs statements as the superuser, and returns the rows that they give.
    pub async fn sql(&self, statements: &str) -> String {
        let mut psql = self.command("psql");
        output_of(psql.args(["-XAtq", "-d", &self.url(), "-c", statements]))
            .await
            .trim()
            .into()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}

//! The processes that are measured, and what they use.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, SysconfVar, sysconf};
use tempfile::TempDir;

pub struct Server {
    pub address: SocketAddr,
    child: Child,
    folder: TempDir,
}

impl Server {
    /// Starts what `command` makes for a free address and an empty folder, and waits until it listens.
    pub async fn start(command: impl FnOnce(SocketAddr, &Path) -> Result<Command>) -> Result<Self> {
        let (address, folder) = (
            TcpListener::bind("127.0.0.1:0")?.local_addr()?,
            TempDir::new()?,
        );
        let log = File::create(folder.path().join("log"))?;
        let mut command = command(address, folder.path())?;
        let child = command
            .current_dir(&folder)
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            .spawn();
        let mut server = Self {
            address,
            child: child.with_context(|| format!("cannot start {:?}", command.get_program()))?,
            folder,
        };
        while tokio::net::TcpStream::connect(address).await.is_err() {
            if server.child.try_wait()?.is_some() {
                bail!(
                    "it ended: {}",
                    fs::read_to_string(server.folder.path().join("log"))?
                );
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Ok(server)
    }

    /// Muster with its default state, which is SQLite, and dummy cloud credentials.
    pub async fn muster(binary: &Path, pools: &str) -> Result<Self> {
        Self::start(|address, folder| {
            fs::write(
                folder.join("muster.toml"),
                format!("listen = \"{address}\"\n{pools}"),
            )?;
            let mut command = Command::new(binary);
            command.arg("run").envs([
                ("AWS_ACCESS_KEY_ID", "bench"),
                ("AWS_SECRET_ACCESS_KEY", "bench"),
                ("AWS_REGION", "us-east-1"),
                ("AWS_EC2_METADATA_DISABLED", "true"),
            ]);
            Ok(command)
        })
        .await
    }

    pub async fn redis() -> Result<Self> {
        Self::start(|address, _| {
            let mut command = Command::new("redis-server");
            command.args([
                "--bind",
                "127.0.0.1",
                "--save",
                "",
                "--port",
                &address.port().to_string(),
            ]);
            Ok(command)
        })
        .await
    }

    /// Resident memory: `VmRSS` for now, or `VmHWM` for the most that it has been.
    pub fn megabytes(&self, field: &str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let value = status
            .lines()
            .find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1));
        Ok(value.context("no such field")?.parse::<f64>()? * 1024.0 / 1e6)
    }

    pub fn cpu_seconds(&self) -> Result<f64> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.child.id()))?;
        let user_and_system = stat
            .rsplit(')')
            .next()
            .unwrap_or_default()
            .split_whitespace()
            .skip(11)
            .take(2);
        let ticks: f64 = user_and_system
            .map(str::parse::<f64>)
            .sum::<Result<_, _>>()?;
        Ok(ticks / sysconf(SysconfVar::CLK_TCK)?.context("no clock tick")? as f64)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            let _ = kill(Pid::from_raw(self.child.id() as i32), Signal::SIGTERM);
            let _ = self.child.wait();
        }
    }
}

/// A pool on a Redis list of its own name, with the fake provider.
pub fn redis_pool(name: &str, redis: &Server) -> String {
    let source = format!(
        "{{ kind = \"redis-list\", url = \"redis://{}\", key = \"{name}\" }}",
        redis.address
    );
    format!("[pools.{name}]\nmax = 10\nsource = {source}\nprovider = {{ kind = \"fake\" }}\n")
}

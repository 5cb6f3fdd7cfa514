//! A small HTTP/1.1 client. It costs far less than the servers that it measures, which a full one would not.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hdrhistogram::Histogram;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub struct Connection {
    socket: TcpStream,
    buffer: Vec<u8>,
}

pub fn request(method: &str, path: &str, body: &str) -> Vec<u8> {
    let headers = format!(
        "host: 127.0.0.1\r\ncontent-type: application/json\r\ncontent-length: {}",
        body.len()
    );
    format!("{method} {path} HTTP/1.1\r\n{headers}\r\n\r\n{body}").into()
}

impl Connection {
    pub async fn open(address: SocketAddr) -> Result<Self> {
        Self::over(TcpStream::connect(address).await?)
    }

    pub fn over(socket: TcpStream) -> Result<Self> {
        socket.set_nodelay(true)?;
        Ok(Self {
            socket,
            buffer: Vec::with_capacity(4096),
        })
    }

    pub async fn write(&mut self, message: &[u8]) -> Result<()> {
        Ok(self.socket.write_all(message).await?)
    }

    /// Reads one request or response, and returns its first line and its body.
    pub async fn read(&mut self) -> Result<(&str, &[u8])> {
        self.buffer.clear();
        loop {
            ensure!(
                self.socket.read_buf(&mut self.buffer).await? > 0,
                "the connection was closed"
            );
            if let Some((line, body)) = self.whole_message()? {
                return Ok((str::from_utf8(&self.buffer[..line])?, &self.buffer[body..]));
            }
        }
    }

    /// Where the first line ends and the body begins, once all of the body is here.
    fn whole_message(&self) -> Result<Option<(usize, usize)>> {
        let Some(line) = self.buffer.iter().position(|&byte| byte == b'\n') else {
            return Ok(None);
        };
        let mut headers = [httparse::EMPTY_HEADER; 32];
        let httparse::Status::Complete((size, headers)) =
            httparse::parse_headers(&self.buffer[line + 1..], &mut headers)?
        else {
            return Ok(None);
        };
        let length = headers
            .iter()
            .find(|header| header.name.eq_ignore_ascii_case("content-length"));
        let length: usize = length
            .map_or(Ok("0"), |header| str::from_utf8(header.value))?
            .parse()?;
        Ok((self.buffer.len() >= line + 1 + size + length).then_some((line, line + 1 + size)))
    }

    /// Sends a request, and returns the body of its answer, which must be a success.
    pub async fn call(&mut self, request: &[u8]) -> Result<&[u8]> {
        self.write(request).await?;
        let (line, body) = self.read().await?;
        ensure!(
            line.starts_with("HTTP/1.1 2"),
            "{line} {}",
            String::from_utf8_lossy(body)
        );
        Ok(body)
    }

    pub async fn get(&mut self, path: &str) -> Result<serde_json::Value> {
        serde_json::from_slice(self.call(&request("GET", path, "")).await?).context("not JSON")
    }
}

pub struct Latencies(Histogram<u64>);

impl Latencies {
    pub fn new() -> Result<Self> {
        Ok(Self(Histogram::new(3)?))
    }

    pub fn record(&mut self, took: Duration) -> Result<()> {
        Ok(self.0.record(took.as_micros() as u64)?)
    }

    pub fn millis(&self, quantile: f64) -> f64 {
        self.0.value_at_quantile(quantile) as f64 / 1000.0
    }

    pub fn summary(&self) -> String {
        format!(
            "p50 {:.2} ms, p99 {:.2} ms",
            self.millis(0.5),
            self.millis(0.99)
        )
    }
}

//! The flags of `assimilo serve`.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, ValueEnum};

use super::Outcome;
use crate::api::{Access, Limits, Tls};
use crate::formats;
use crate::jobs::{Capacity, memory};

#[derive(Parser)]
pub(super) struct Options {
    /// The address to listen on; any but loopback needs tokens
    #[arg(long, env = "ASSIMILO_LISTEN", default_value = "127.0.0.1:8080")]
    pub listen: SocketAddr,
    /// Where everything is stored
    #[arg(long, env = "ASSIMILO_DATA_DIR", default_value = "assimilo-data")]
    pub data_dir: PathBuf,
    /// The lowest level to log, or a tracing filter
    #[arg(long, env = "ASSIMILO_LOG", default_value = "info")]
    pub log: String,
    #[arg(long, env = "ASSIMILO_LOG_FORMAT", default_value = "text")]
    pub log_format: LogFormat,

    /// Analyses that run at once; 0 only queues them
    #[arg(long, env = "ASSIMILO_WORKERS", default_value_t = 2, help_heading = "Work")]
    workers: usize,
    /// Threads for each analysis [default: every core]
    #[arg(long, env = "ASSIMILO_THREADS", help_heading = "Work")]
    threads: Option<NonZeroUsize>,
    /// Memory for all running analyses, such as 16GB [default: 3/4 of the machine's or container's]
    #[arg(long, env = "ASSIMILO_MEMORY", value_parser = bytes, help_heading = "Work")]
    memory: Option<u64>,
    /// Seconds that running work gets to end after SIGTERM
    #[arg(long, env = "ASSIMILO_DRAIN_SECONDS", default_value = "25", value_parser = seconds)]
    #[arg(help_heading = "Work")]
    pub drain_seconds: Duration,

    /// A file of bearer tokens, one a line: TOKEN [read|write] [SESSION-PREFIX]
    #[arg(long, env = "ASSIMILO_TOKEN_FILE", help_heading = "Access")]
    token_file: Option<PathBuf>,
    /// Listen beyond loopback with no tokens, letting in everyone who can reach the port
    #[arg(long, env = "ASSIMILO_ALLOW_ANONYMOUS", help_heading = "Access")]
    allow_anonymous: bool,
    /// Serve HTTPS with this PEM certificate chain
    #[arg(long, env = "ASSIMILO_TLS_CERT", requires = "tls_key", help_heading = "Access")]
    tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, env = "ASSIMILO_TLS_KEY", requires = "tls_cert", help_heading = "Access")]
    tls_key: Option<PathBuf>,

    #[command(flatten, next_help_heading = "Limits")]
    limits: LimitOptions,
}

#[derive(clap::Args)]
struct LimitOptions {
    /// Analyses that may wait
    #[arg(long, env = "ASSIMILO_MAX_QUEUE", default_value_t = 1000)]
    max_queue: usize,
    /// The size of a body that streams to disk, and of the array that it decodes to
    #[arg(long, env = "ASSIMILO_MAX_BODY", default_value = "1TB", value_parser = bytes)]
    max_body: u64,
    /// The size of a table or matrix that is decoded in memory [default: 1/16 of the memory]
    #[arg(long, env = "ASSIMILO_MAX_DECODED", value_parser = bytes)]
    max_decoded: Option<u64>,
    /// The size of a JSON request: a session, an analysis, or a problem for /v1/assimilate
    #[arg(long, env = "ASSIMILO_MAX_REQUEST", default_value = "16MB", value_parser = bytes)]
    max_request: u64,
    /// Cells in a group, and values in an observation set
    #[arg(long, env = "ASSIMILO_MAX_ROWS", default_value_t = 100_000_000)]
    max_rows: usize,
    /// Members in an ensemble
    #[arg(long, env = "ASSIMILO_MAX_MEMBERS", default_value_t = 100_000)]
    max_members: usize,
    /// Groups in a session
    #[arg(long, env = "ASSIMILO_MAX_GROUPS", default_value_t = 10_000)]
    max_groups: usize,
    /// Open connections; more must wait
    #[arg(long, env = "ASSIMILO_MAX_CONNECTIONS", default_value = "2048")]
    max_connections: NonZeroUsize,
    /// Seconds that a client may stall before it is cut off
    #[arg(long, env = "ASSIMILO_CLIENT_TIMEOUT", default_value = "60", value_parser = seconds)]
    client_timeout: Duration,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum LogFormat {
    Text,
    Json,
}

impl Options {
    /// The defaults, whatever the environment says.
    pub fn on_free_port(data_dir: PathBuf) -> Outcome<Self> {
        use clap::{CommandFactory, FromArgMatches};
        let command = Self::command().mut_args(|flag| flag.env(None));
        let flags = command.try_get_matches_from(["serve", "--listen", "127.0.0.1:0"])?;
        Ok(Self { data_dir, ..Self::from_arg_matches(&flags)? })
    }

    pub fn capacity(&self) -> Capacity {
        let threads = self.threads.or(std::thread::available_parallelism().ok());
        Capacity {
            workers: self.workers,
            threads: threads.map_or(1, NonZeroUsize::get),
            memory: self.memory.unwrap_or_else(|| memory::available() / 4 * 3),
            queue: self.limits.max_queue,
        }
    }

    pub fn limits(&self) -> Limits {
        let own = &self.limits;
        Limits {
            arrays: formats::Limits {
                rows: own.max_rows,
                columns: own.max_members,
                array_bytes: own.max_body,
                memory_bytes: own.max_decoded.unwrap_or_else(|| memory::available() / 16),
            },
            request_bytes: own.max_request,
            groups: own.max_groups,
            connections: own.max_connections.get(),
            client_timeout: own.client_timeout,
        }
    }

    pub fn tls(&self) -> Outcome<Option<Tls>> {
        let files = self.tls_cert.as_ref().zip(self.tls_key.as_ref());
        Ok(files.map(|(certificates, key)| Tls::load(certificates, key)).transpose()?)
    }

    /// Tokens have no flag of their own, since every user of a machine can read its command lines.
    pub fn access(&self) -> Outcome<Access> {
        let mut access = Access::default();
        if let Some(path) = &self.token_file {
            let within = |error: &dyn std::fmt::Display| format!("{}: {error}", path.display());
            let text = std::fs::read_to_string(path).map_err(|error| within(&error))?;
            access.add_tokens(text.lines()).map_err(|error| within(&error))?;
        }
        if let Some(text) = std::env::var_os("ASSIMILO_TOKENS").filter(|text| !text.is_empty()) {
            let added = access.add_tokens(text.to_string_lossy().split([',', '\n']));
            added.map_err(|error| format!("ASSIMILO_TOKENS: {error}"))?;
        }
        access.any_host = self.allow_anonymous;
        if !(self.listen.ip().is_loopback() || access.has_tokens() || self.allow_anonymous) {
            let listen = self.listen;
            Err(format!(
                "{listen} can be reached from other machines; give tokens with --token-file or \
                 ASSIMILO_TOKENS, or pass --allow-anonymous"
            ))?;
        }
        Ok(access)
    }
}

fn bytes(text: &str) -> Result<u64, String> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = text[number.len()..].to_ascii_lowercase();
    let unit = unit.strip_suffix('b').unwrap_or(&unit);
    let (prefix, base) = unit.strip_suffix('i').map_or((unit, 1000_f64), |prefix| (prefix, 1024.0));
    let power = ["", "k", "m", "g", "t"].iter().position(|known| *known == prefix);
    match (number.trim().parse::<f64>(), power) {
        (Ok(number @ 0.0..), Some(power)) => Ok((number * base.powi(power as i32)) as u64),
        _ => Err("write a size such as 500MB, 1.5GB or 64GiB".into()),
    }
}

fn seconds(text: &str) -> Result<Duration, String> {
    match text.parse() {
        Ok(seconds @ 0.0..=1e7) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("write a number of seconds from 0 to 10000000".into()),
    }
}

//! A SeaweedFS of one test's own, and a relay to it that fails as stores and networks do.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::{sleep, spawn};
use std::time::Duration;

use tempfile::TempDir;

use crate::nats::Nats;
use crate::server::Server;

const KEYS: [(&str, &str); 2] =
    [("AWS_ACCESS_KEY_ID", "test"), ("AWS_SECRET_ACCESS_KEY", "test-only-secret")];

/// Its master, volume server, filer and S3 server each take a port, and one 10,000 above it.
const OFFSETS: [u16; 8] = [0, 1, 2, 3, 10_000, 10_001, 10_002, 10_003];

/// Below the ports that the system hands out, so that no other test takes one before it is bound.
static NEXT_PORT: AtomicU16 = AtomicU16::new(12_000);

/// Killed when dropped.
pub struct Seaweed {
    process: Child,
    first_port: u16,
    _home: TempDir,
}

impl Seaweed {
    pub fn start() -> Self {
        Self::run(Command::new("sh"), "true")
    }

    /// On a disk that only it sees: what `mount` makes of these arguments.
    pub fn on_disk(arguments: &str) -> Self {
        let mut shell = Command::new("unshare");
        shell.args(["--mount", "sh"]);
        Self::run(shell, &format!(r#"mount {arguments} "$1" && docker/sync-writes "$1""#))
    }

    fn run(mut shell: Command, setup: &str) -> Self {
        let is_free = |port| TcpListener::bind(("127.0.0.1", port)).is_ok();
        let first_port = std::iter::repeat_with(|| NEXT_PORT.fetch_add(4, Relaxed))
            .find(|first| OFFSETS.iter().all(|offset| is_free(first + offset)))
            .unwrap();
        let home = tempfile::tempdir().unwrap();
        let (data, log) = (home.path().join("data"), home.path().join("log"));
        fs::create_dir(&data).unwrap();
        shell.args(["-c", &format!(r#"{setup} && exec docker/start-s3 "$@""#), "sh"]).arg(data);
        for (part, port) in ["volume", "filer", "s3"].into_iter().zip(first_port + 1..) {
            shell.arg(format!("-{part}.port={port}"));
        }
        shell.env("MASTER_PORT", first_port.to_string()).envs(KEYS);
        let process =
            shell.stdout(Stdio::null()).stderr(File::create(&log).unwrap()).spawn().unwrap();
        let mut seaweed = Self { process, first_port, _home: home };
        while TcpStream::connect(("127.0.0.1", seaweed.port())).is_err() {
            let ended = seaweed.process.try_wait().unwrap();
            assert!(ended.is_none(), "{}", fs::read_to_string(&log).unwrap());
            sleep(Duration::from_millis(100));
        }
        seaweed
    }

    pub fn port(&self) -> u16 {
        self.first_port + 3
    }
}

impl Drop for Seaweed {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
        for part in ["master-grpc", "volume-grpc", "filer", "filer-grpc", "s3", "s3-grpc"] {
            for port in OFFSETS.map(|offset| self.first_port + offset) {
                let _ = fs::remove_file(format!("/tmp/seaweedfs-{part}-{port}.sock"));
            }
        }
    }
}

impl Nats {
    /// A process whose bucket answers on this loopback port.
    pub fn with_bucket(&self, role: &str, port: u16, more: &[(&str, &str)]) -> Server {
        self.process(role, &["--store", "s3://assimilo"], |command| {
            let endpoint = format!("http://127.0.0.1:{port}");
            command.env("AWS_ENDPOINT", &endpoint).env("AWS_ENDPOINT_URL_S3", &endpoint);
            command.envs([("AWS_ALLOW_HTTP", "true"), ("NO_PROXY", "127.0.0.1")]).envs(KEYS);
            command.envs(more.iter().copied());
        })
    }
}

/// What the relay does with one request.
#[derive(Clone, Copy)]
pub enum Fate {
    Pass,
    /// A status and S3's code.
    Answer(u16, &'static str),
    HangUp,
    Silence,
    /// The store gets the request, and the client no reply.
    LoseReply,
    /// A 200 at once and white space for this many seconds, as S3 completes an upload.
    Dawdle(u64),
}

type Rule = Box<dyn FnMut(&str) -> Fate + Send>;

pub struct Relay {
    pub port: u16,
    rule: Mutex<Rule>,
    /// The first line of each request since the rule was set.
    seen: Mutex<Vec<String>>,
}

impl Relay {
    pub fn to(store: &Seaweed) -> Arc<Self> {
        let (listener, store) = (TcpListener::bind("127.0.0.1:0").unwrap(), store.port());
        let (port, rule): (_, Rule) =
            (listener.local_addr().unwrap().port(), Box::new(|_| Fate::Pass));
        let relay = Arc::new(Self { port, rule: rule.into(), seen: Mutex::default() });
        let own = relay.clone();
        spawn(move || {
            for client in listener.incoming().flatten() {
                let own = own.clone();
                spawn(move || own.serve(&client, store));
            }
        });
        relay
    }

    /// Decides each request's fate by its first line.
    pub fn set(&self, rule: impl FnMut(&str) -> Fate + Send + 'static) {
        *self.rule.lock().unwrap() = Box::new(rule);
        self.seen.lock().unwrap().clear();
    }

    pub fn count(&self, wanted: impl Fn(&str) -> bool) -> usize {
        self.seen.lock().unwrap().iter().filter(|line| wanted(line)).count()
    }

    fn serve(&self, mut client: &TcpStream, store: u16) -> io::Result<()> {
        let (mut input, mut head) = (BufReader::new(client), String::new());
        while input.read_line(&mut head)? > 2 {}
        let Some((line, headers)) = head.split_once("\r\n") else { return Ok(()) };
        let length = headers.lines().find_map(|header| header.strip_prefix("content-length: "));
        let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
        input.read_exact(&mut body)?;
        let pass = || {
            let (mut store, mut reply) = (TcpStream::connect(("127.0.0.1", store))?, Vec::new());
            write!(store, "{line}\r\nconnection: close\r\n{headers}")?;
            store.write_all(&body)?;
            store.read_to_end(&mut reply).map(|_| reply)
        };
        self.seen.lock().unwrap().push(line.into());
        let fate = self.rule.lock().unwrap()(line);
        match fate {
            Fate::Pass => client.write_all(&pass()?),
            Fate::Answer(status, code) => {
                let body = format!("<Error><Code>{code}</Code></Error>");
                write!(client, "HTTP/1.1 {status} No\r\nconnection: close\r\n\r\n{body}")
            }
            Fate::HangUp => Ok(()),
            Fate::Silence => input.read(&mut [0]).map(drop),
            Fate::LoseReply => pass().map(drop),
            Fate::Dawdle(seconds) => {
                client.write_all(b"HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n")?;
                for _ in 0..seconds {
                    sleep(Duration::from_secs(1));
                    client.write_all(b" ")?;
                }
                let reply = String::from_utf8(pass()?).unwrap();
                let result = reply.find("<CompleteMultipartUploadResult").expect(&reply);
                client.write_all(&reply.as_bytes()[result..])
            }
        }
    }
}

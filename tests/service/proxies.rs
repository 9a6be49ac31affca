//! Downloads over HTTP/1.0, which is what nginx long spoke to a service by default.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::FileExt;
use std::process::Command;

use crate::server::{Server, after, eventually, serve};
use crate::study::Study;

const PRIOR: &str = "/v1/sessions/s/ensembles/prior/parameters/x";

fn ask(server: &Server) -> TcpStream {
    let mut stream = server.connect();
    let request = format!("GET {PRIOR} HTTP/1.0\r\nHost: localhost\r\nAccept: text/csv\r\n\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    stream
}

/// The head and body of the reply, if its connection ends in order.
fn reply(mut stream: TcpStream) -> io::Result<(String, String)> {
    let mut reply = String::new();
    stream.read_to_string(&mut reply)?;
    let (head, body) = reply.split_once("\r\n\r\n").unwrap();
    Ok((head.into(), body.into()))
}

/// Sends an array of 6.4 MB, and returns it as CSV, which takes 16 MB.
fn send(server: &Server) -> String {
    Study::new(100_000, 8).send(server, "s");
    server.get_as(PRIOR, "text/csv").ok().text()
}

/// Damages the array's end, or mends it. It is checked before a download, so do this during one.
fn flip_a_bit(server: &Server) {
    let file = File::options().read(true).write(true).open(&server.array_files()[0]).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, 6_390_000).unwrap();
    file.write_all_at(&[byte[0] ^ 1], 6_390_000).unwrap();
}

#[test]
#[cfg(target_os = "linux")]
fn a_text_download_has_a_length_or_is_an_error() {
    let server = Server::embedded(&[]);
    let whole = send(&server);
    let is_whole = |(head, body): &(String, String)| {
        head.contains(&format!("content-length: {}", whole.len())) && *body == whole
    };
    assert!(is_whole(&reply(ask(&server)).unwrap()));

    let has_a_temporary_file = || {
        let open = fs::read_dir(format!("/proc/{}/fd", server.process.id())).unwrap();
        let mut files = open.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
        files.any(|file| file.starts_with(server.data_dir()) && !file.exists())
    };
    // The damage may come too late, and is then tried again.
    eventually(|| {
        eventually(|| !has_a_temporary_file());
        let stream = ask(&server);
        eventually(has_a_temporary_file);
        flip_a_bit(&server);
        let reply = reply(stream).unwrap();
        flip_a_bit(&server);
        let is_error = reply.0.starts_with("HTTP/1.0 500") && reply.1.contains(r#""damaged""#);
        assert!(is_error || is_whole(&reply), "{}", reply.0);
        is_error
    });
}

#[test]
fn a_download_too_large_to_measure_ends_in_a_reset_if_it_breaks() {
    let limited = |data: &_| after(Command::new("sh"), "ulimit -f 13000", &serve(data, &[]));
    let mut server = Server::exactly(tempfile::tempdir().unwrap(), limited);
    let whole = send(&server);
    let (head, body) = reply(ask(&server)).unwrap();
    assert!(!head.contains("content-length") && body == whole, "{head}");

    let mut broken_by = |fault: fn(&mut Server)| {
        let stream = ask(&server);
        stream.peek(&mut [0]).unwrap();
        fault(&mut server);
        let end = reply(stream).err().map(|error| error.kind());
        flip_a_bit(&server);
        end
    };
    assert_eq!(broken_by(|server| flip_a_bit(server)), Some(io::ErrorKind::ConnectionReset));
    assert_eq!(broken_by(Server::kill), Some(io::ErrorKind::ConnectionReset));
}

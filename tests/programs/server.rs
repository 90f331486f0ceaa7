//! A distant web server: `server DIR MILLISECONDS MB_PER_SECOND`.
//!
//! Each request waits so long, and all replies share one link. It prints its URL, and then the bytes of each reply.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Parser;
use parking_lot::Mutex;

const PIECE: u64 = 128 << 10;
/// The link makes up for a sleep that has lasted this much too long.
const SLACK: Duration = Duration::from_millis(2);

#[derive(Parser)]
struct Settings {
    dir: PathBuf,
    milliseconds: u64,
    megabytes: f64,
    /// Every so many replies, one breaks off half-way
    #[arg(long)]
    break_every: Option<u64>,
    /// The most bytes of a range that are sent
    #[arg(long, default_value_t = 1 << 60)]
    most: u64,
}

struct Server {
    settings: Settings,
    replies: AtomicU64,
    link_is_free_at: Mutex<Instant>,
}

fn main() -> Result<()> {
    let server = Server {
        settings: Settings::parse(),
        replies: AtomicU64::new(0),
        link_is_free_at: Mutex::new(Instant::now()),
    };
    let listener = TcpListener::bind("127.0.0.1:0")?;
    println!("http://{}", listener.local_addr()?);
    thread::scope(|threads| {
        for stream in listener.incoming().flatten() {
            let server = &server;
            threads.spawn(move || server.serve(&stream));
        }
    });
    Ok(())
}

impl Server {
    fn serve(&self, mut stream: &TcpStream) -> Result<()> {
        stream.set_nodelay(true)?;
        let mut lines = BufReader::new(stream).lines().map_while(io::Result::ok);
        while let Some(request) = lines.next() {
            let headers = Vec::from_iter(
                lines.by_ref().take_while(|line| !line.is_empty()).map(|line| line.to_lowercase()),
            );
            let name = request.split(' ').nth(1).context("no path")?.trim_start_matches('/');
            thread::sleep(Duration::from_millis(self.settings.milliseconds));
            if name.is_empty() {
                self.list(stream)?;
                continue;
            }
            let file = File::open(self.settings.dir.join(name))?;
            let size = file.metadata()?.len();

            let (mut start, mut end, mut status) = (0, size, "200 OK".to_owned());
            if let Some((first, last)) =
                headers.iter().find_map(|line| line.strip_prefix("range: bytes=")?.split_once('-'))
            {
                (start, end) =
                    (first.parse()?, last.parse().map_or(size, |last: u64| size.min(last + 1)));
                end = end.min(start + self.settings.most);
                status = format!(
                    "206 Partial Content\r\nContent-Range: bytes {start}-{}/{size}",
                    end - 1
                );
            }
            let head = format!(
                "HTTP/1.1 {status}\r\nAccept-Ranges: bytes\r\nContent-Length: {}\r\n\r\n",
                end - start
            );
            stream.write_all(head.as_bytes())?;
            let number = self.replies.fetch_add(1, Relaxed) + 1;
            if self.settings.break_every.is_some_and(|every| number.is_multiple_of(every)) {
                return self.send(&file, start, start.midpoint(end), stream);
            }
            if !request.starts_with("HEAD") {
                self.send(&file, start, end, stream)?;
            }
        }
        Ok(())
    }

    /// Sends a page of links, which is how rclone finds the files.
    fn list(&self, mut stream: &TcpStream) -> Result<()> {
        let mut page = String::new();
        for entry in self.settings.dir.read_dir()? {
            page += &format!("<a href='{}'></a>", entry?.file_name().display());
        }
        let head = format!("Content-Type: text/html\r\nContent-Length: {}", page.len());
        Ok(write!(stream, "HTTP/1.1 200 OK\r\n{head}\r\n\r\n{page}")?)
    }

    fn send(&self, file: &File, start: u64, end: u64, mut stream: &TcpStream) -> Result<()> {
        let mut buffer = vec![0; PIECE as usize];
        let mut sent = 0;
        let result = (start..end).step_by(PIECE as usize).try_for_each(|at| {
            let piece = &mut buffer[..PIECE.min(end - at) as usize];
            file.read_exact_at(piece, at)?;
            self.wait_for_link(piece.len());
            sent += piece.len();
            stream.write_all(piece)
        });
        println!("{sent}");
        Ok(result?)
    }

    fn wait_for_link(&self, bytes: usize) {
        let mut free_at = self.link_is_free_at.lock();
        *free_at = (*free_at).max(Instant::now() - SLACK)
            + Duration::from_secs_f64(bytes as f64 / self.settings.megabytes / 1e6);
        let wait = free_at.saturating_duration_since(Instant::now());
        drop(free_at);
        thread::sleep(wait);
    }
}

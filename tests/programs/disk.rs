//! A simulated disk, which can be slow and can record what it is told to do.
//!
//! An entry is in the record before its request is answered. So whatever a program has seen finish
//! lies within the record's length at that moment.

mod record;

use std::fs::File;
use std::io::{self, Write};
use std::num::NonZeroU32;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Context;
use clap::Parser;
use fuser::*;
use nix::fcntl::{FallocateFlags, fallocate};
use parking_lot::Mutex;
use zerocopy::IntoBytes;

use record::{DISCARD, Entry, FLUSH, GROW, WRITE};

/// How many requests can be under way at once.
const QUEUE_DEPTH: u16 = 64;
const TIME_PER_MIB: Duration = Duration::from_millis(1);

/// Shows IMAGE in place of the existing FILE, until FILE is unmounted. Only a truncation makes it longer.
#[derive(Parser)]
struct Args {
    /// Take this long over each request, and 1 ms more for each MiB
    #[arg(long, value_name = "MS", value_parser = milliseconds)]
    latency: Option<Duration>,
    /// In place of that 1 ms, have the bytes of all requests queue for one link of this speed
    #[arg(long, value_name = "MB/S", requires = "latency")]
    link: Option<NonZeroU32>,
    /// Record each write, discard, growth and flush in this file
    #[arg(long)]
    record: Option<PathBuf>,
    image: PathBuf,
    file: PathBuf,
}

fn milliseconds(text: &str) -> anyhow::Result<Duration> {
    Ok(Duration::try_from_secs_f64(text.parse::<f64>()? / 1000.0)?)
}

/// A link that all requests share.
struct Link {
    bytes_per_microsecond: NonZeroU32,
    free_at: Mutex<Instant>,
}

impl Link {
    /// Queues `bytes`, and returns the time until they have passed.
    fn send(&self, bytes: usize) -> Duration {
        let now = Instant::now();
        let mut free_at = self.free_at.lock();
        let sending = Duration::from_micros(bytes as u64) / self.bytes_per_microsecond.get();
        *free_at = now.max(*free_at) + sending;
        *free_at - now
    }
}

struct Disk {
    image: File,
    latency: Option<Duration>,
    link: Option<Link>,
    record: Option<Mutex<File>>,
}

impl Disk {
    /// Takes the time of a request that moves `bytes`.
    fn delay(&self, bytes: usize) {
        let Some(latency) = self.latency else { return };
        let sending = match &self.link {
            Some(link) => link.send(bytes),
            None => TIME_PER_MIB * bytes as u32 / (1 << 20),
        };
        std::thread::sleep(latency + sending);
    }

    /// Does `work` and records it under one lock, so that the image and the record agree on the order.
    fn perform(
        &self,
        entry: Entry,
        bytes: &[u8],
        work: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        self.delay(bytes.len());
        let record = self.record.as_ref().map(Mutex::lock);
        work()?;
        record.map_or(Ok(()), |mut file| file.write_all(&[entry.as_bytes(), bytes].concat()))
    }

    fn check_range(&self, offset: u64, len: u64) -> io::Result<()> {
        let fits = offset + len <= self.image.metadata()?.len();
        fits.then_some(()).ok_or(io::Error::from_raw_os_error(libc::ENOSPC))
    }

    fn store(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let entry = Entry { kind: WRITE, offset, len: bytes.len() as u64 };
        self.check_range(offset, entry.len)?;
        self.perform(entry, bytes, || self.image.write_all_at(bytes, offset))
    }

    fn allocate(&self, offset: u64, len: u64, mode: i32) -> io::Result<()> {
        self.check_range(offset, len)?;
        if mode & (libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE) == 0 {
            self.delay(0);
            return Ok(());
        }
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        self.perform(Entry { kind: DISCARD, offset, len }, &[], || {
            Ok(fallocate(&self.image, punch, offset as i64, len as i64)?)
        })
    }

    fn grow(&self, size: u64) -> io::Result<()> {
        if size < self.image.metadata()?.len() {
            return Err(io::Error::from_raw_os_error(libc::EPERM));
        }
        self.perform(Entry { kind: GROW, offset: size, len: 0 }, &[], || self.image.set_len(size))
    }

    fn reply_with_attr(&self, ino: INodeNo, reply: ReplyAttr) {
        match self.image.metadata().map(|meta| FileAttr::try_from(&meta)) {
            Ok(Ok(attr)) => reply.attr(&Duration::from_secs(3600), &FileAttr { ino, ..attr }),
            _ => reply.error(Errno::EIO),
        }
    }

    /// Only the record shows a flush. Syncing the image would add the host's latency to ours.
    fn barrier(&self) -> io::Result<()> {
        let began = match &self.record {
            Some(record) => record.lock().metadata()?.len(),
            None => 0,
        };
        self.perform(Entry { kind: FLUSH, offset: began, len: 0 }, &[], || Ok(()))
    }
}

fn answer(reply: ReplyEmpty, result: io::Result<()>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(error.into()),
    }
}

impl Filesystem for Disk {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Without these, the requests of a loop device would not overlap, or only 16 of them.
        let refused = || io::Error::other("the kernel cannot overlap direct requests");
        config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).map_err(|_| refused())?;
        config.set_max_background(QUEUE_DEPTH).map(drop).map_err(|_| refused())
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.reply_with_attr(ino, reply);
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        size: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        match size.map_or(Ok(()), |size| self.grow(size)) {
            Ok(()) => self.reply_with_attr(ino, reply),
            Err(error) => reply.error(error.into()),
        }
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let flags = FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES;
        reply.opened(FileHandle(0), flags);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut bytes = vec![0; size as usize];
        self.delay(bytes.len());
        match self.image.read_at(&mut bytes, offset) {
            Ok(count) => reply.data(&bytes[..count]),
            Err(error) => reply.error(error.into()),
        }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match self.store(offset, bytes) {
            Ok(()) => reply.written(bytes.len() as u32),
            Err(error) => reply.error(error.into()),
        }
    }

    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        answer(reply, self.allocate(offset, len, mode));
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer(reply, self.barrier());
    }
}

fn main() -> anyhow::Result<()> {
    let Args { latency, link, record, image, file } = Args::parse();
    let image = File::options().read(true).write(true).open(image).context("the image")?;
    let record = record.map(File::create).transpose().context("the record")?.map(Mutex::new);
    let link =
        link.map(|speed| Link { bytes_per_microsecond: speed, free_at: Instant::now().into() });
    let mut config = Config::default();
    config.n_threads = Some(QUEUE_DEPTH.into());
    mount(Disk { image, latency, link, record }, file, &config).context("the mount")
}

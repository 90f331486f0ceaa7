//! Writing a packed image, on all cores.
//!
//! Frames are given in any order, and wait in a temporary file once they are compressed. Each is compressed
//! alone and written in its turn, so the output does not depend on how many threads there are.

use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{self, JoinHandle};

use blake3::Hash;
use parking_lot::Mutex;
use zstd::bulk::Compressor;

use super::table::{self, BLOCK, Entry, FrameHash, MAX_FRAME};
use crate::device::Temporary;

/// How many frames may wait for each thread.
const BACKLOG: usize = 4;

/// The plain bytes of a frame, and the number of their first block.
struct Plain {
    first: u32,
    bytes: Vec<u8>,
}

/// A frame that is in the temporary file.
struct Waiting {
    first: u32,
    at: u64,
    entry: Entry,
    hash: FrameHash,
}

/// The temporary file.
struct Spool {
    file: Temporary,
    end: AtomicU64,
}

pub struct Packer {
    spool: Arc<Spool>,
    queue: SyncSender<Plain>,
    workers: Vec<JoinHandle<io::Result<Vec<Waiting>>>>,
}

fn compressor(level: i32) -> io::Result<Compressor<'static>> {
    let mut compressor = Compressor::new(level)?;
    compressor.include_checksum(true)?;
    Ok(compressor)
}

impl Packer {
    /// Starts at least one thread, and as many of `threads` as the process's limits allow.
    pub fn new(temporary: Temporary, level: i32, threads: usize) -> io::Result<Self> {
        let spool = Arc::new(Spool { file: temporary, end: AtomicU64::new(0) });
        let (queue, inbox) = sync_channel(BACKLOG * threads);
        let inbox = Arc::new(Mutex::new(inbox));
        let start = || {
            let (spool, inbox) = (spool.clone(), inbox.clone());
            thread::Builder::new().name("pack".into()).spawn(move || spool.work(&inbox, level))
        };
        let mut workers = vec![start()?];
        workers.extend((1..threads).map_while(|_| start().ok()));
        Ok(Self { spool, queue, workers })
    }

    /// Adds a frame of whole blocks, which start at block `first`.
    pub fn add(&mut self, first: u32, bytes: Vec<u8>) -> io::Result<()> {
        // A worker ends early only if it has failed.
        if self.queue.send(Plain { first, bytes }).is_err() {
            join(std::mem::take(&mut self.workers))?;
        }
        Ok(())
    }

    /// Writes an image of so many `blocks`, and returns its digest. What no frame holds is zeros.
    pub fn finish(self, blocks: u32, out: &mut impl Write) -> io::Result<Hash> {
        drop(self.queue);
        let mut frames = join(self.workers)?;
        frames.sort_unstable_by_key(|frame| frame.first);
        let mut output = Output { out, entries: Vec::new(), hashes: Vec::new(), blocks: 0 };
        let mut zeros = Zeros { compressor: compressor(1)?, size: 0, packed: Vec::new() };
        let mut packed = Vec::new();
        for Waiting { first, at, entry, hash } in frames {
            zeros.fill_up_to(first, &mut output)?;
            packed.resize(entry.packed_size.get() as usize, 0);
            self.spool.file.read_exact_at(&mut packed, at)?;
            if blake3::hash(&packed) != hash {
                return Err(io::Error::other("its temporary file has been damaged"));
            }
            output.add(&packed, entry.plain_size.get(), hash)?;
        }
        zeros.fill_up_to(blocks, &mut output)?;
        table::write(output.entries, &output.hashes, output.out)
    }
}

fn join(workers: Vec<JoinHandle<io::Result<Vec<Waiting>>>>) -> io::Result<Vec<Waiting>> {
    let mut frames = Vec::new();
    for worker in workers {
        frames.extend(worker.join().map_err(|_| io::Error::other("a thread has panicked"))??);
    }
    Ok(frames)
}

impl Spool {
    /// A worker's life.
    fn work(&self, inbox: &Mutex<Receiver<Plain>>, level: i32) -> io::Result<Vec<Waiting>> {
        let mut compressor = compressor(level)?;
        let mut done = Vec::new();
        let next = || inbox.lock().recv();
        while let Ok(Plain { first, bytes }) = next() {
            let packed = compressor.compress(&bytes)?;
            let at = self.end.fetch_add(packed.len() as u64, Relaxed);
            self.file.write_all_at(&packed, at)?;
            let entry = Entry::of(&packed, bytes.len() as u32);
            done.push(Waiting { first, at, entry, hash: blake3::hash(&packed).into() });
        }
        Ok(done)
    }
}

/// The frames that have been written.
struct Output<W> {
    out: W,
    entries: Vec<Entry>,
    hashes: Vec<FrameHash>,
    blocks: u32,
}

impl<W: Write> Output<W> {
    fn add(&mut self, packed: &[u8], plain_size: u32, hash: FrameHash) -> io::Result<()> {
        self.entries.push(Entry::of(packed, plain_size));
        self.hashes.push(hash);
        self.blocks += plain_size / BLOCK;
        self.out.write_all(packed)
    }
}

/// The last frame of zeros. Most are of one size.
struct Zeros {
    compressor: Compressor<'static>,
    size: u32,
    packed: Vec<u8>,
}

impl Zeros {
    fn fill_up_to(&mut self, block: u32, output: &mut Output<impl Write>) -> io::Result<()> {
        assert!(output.blocks <= block, "frames overlap");
        while output.blocks < block {
            let size = (block - output.blocks).min(MAX_FRAME / BLOCK) * BLOCK;
            if size != self.size {
                self.packed = self.compressor.compress(&vec![0; size as usize])?;
                self.size = size;
            }
            output.add(&self.packed, size, blake3::hash(&self.packed).into())?;
        }
        Ok(())
    }
}

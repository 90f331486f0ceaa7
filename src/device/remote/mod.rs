//! The file of a packed image on a web server. `Packed` reads it as it would a local one.
//!
//! 1. The index is verified against the digest once, and stays in memory.
//! 2. No byte of a frame is returned unless the frame matches its hash in that index, whether it has come from
//!    the server or from the local store. So an image that is replaced gives its old bytes or an error.
//! 3. A frame is fetched by one of the user's threads and processes, and the others find it in the store.

mod address;
mod guess;
mod http;
mod index;
mod retry;
mod store;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use blake3::Hash;
use parking_lot::Mutex;
use url::Url;

use super::{BlockDevice, check_range};
pub use address::Address;
use guess::Guesser;
use http::Server;
use index::Index;
use retry::{Fault, Retry};
use store::Claim;
pub use store::Store;

const POLL: Duration = Duration::from_millis(1);
/// Frames that are at most this many bytes apart are fetched in one request.
const GAP: u64 = 64 << 10;
/// The most guesses that are under way. They keep a link of 20 ms and 1 Gbit/s busy.
const GUESSING_THREADS: usize = 5;
/// A smaller store would lose its guesses before they are used.
const STORE_FOR_GUESSES: u64 = 64 * guess::STRETCH;

#[derive(Default)]
pub struct Traffic {
    pub requests: AtomicU64,
    pub bytes: AtomicU64,
    /// The frames that were read from the store, and that had not been fetched for this reader.
    pub hits: AtomicU64,
}

pub struct Remote(Arc<Shared>);

/// What the threads that guess see too.
struct Shared {
    server: Server,
    retry: Retry,
    index: Index,
    store: Store,
    /// Whether the store has refused the last frame.
    is_store_failing: AtomicBool,
    guesser: Mutex<Guesser>,
    guessing_threads: AtomicUsize,
}

type Frames = BTreeMap<usize, Vec<u8>>;

fn replaced() -> io::Error {
    io::Error::other("the image on the server has been replaced, and no longer has this digest")
}

impl Remote {
    /// A pinned image whose index is in the store needs no server for this.
    pub fn open(address: Address) -> io::Result<Self> {
        let store = Store::of_user()?;
        let pin = address.pin;
        let (server, retry) = (Server::new(address), Retry::default());
        let stored = pin.and_then(|digest| Index::load(&store, &digest));
        let is_stored = stored.is_some();
        let index = stored.map_or_else(|| Index::fetch(&server, &retry), Ok)?;
        if pin.is_some_and(|digest| digest != index.digest) {
            let fault =
                format!("it has the digest {}, and not the one that the URL pins", index.digest);
            return Err(io::Error::new(ErrorKind::InvalidData, fault));
        }
        retry.succeed();
        let shared = Shared {
            server,
            retry,
            index,
            store,
            is_store_failing: AtomicBool::new(false),
            guesser: Mutex::default(),
            guessing_threads: AtomicUsize::new(0),
        };
        if !is_stored {
            shared.note_stored(shared.index.save(&shared.store));
        }
        Ok(Self(Arc::new(shared)))
    }

    pub fn traffic(&self) -> Arc<Traffic> {
        self.0.server.traffic.clone()
    }
}

impl Shared {
    fn hash(&self, frame: usize) -> Hash {
        self.index.hashes[frame].into()
    }

    fn place(&self, frame: usize) -> Range<u64> {
        self.index.table.place(frame..frame + 1)
    }

    fn load(&self, frame: usize) -> Option<Vec<u8>> {
        let (hash, place) = (self.hash(frame), self.place(frame));
        let len = place.end - place.start;
        self.store
            .get(&hash, len)
            .filter(|bytes| bytes.len() as u64 == len && blake3::hash(bytes) == hash)
    }

    fn note_stored(&self, result: io::Result<()>) {
        if !self.is_store_failing.swap(result.is_err(), Relaxed)
            && let Err(error) = result
        {
            log::warn!(
                "cannot keep frames in {:?}, so they will be fetched again: {error}",
                self.store.dir
            );
        }
    }

    /// Gets the `wanted` frames: from the store, from whoever is fetching them, or from the server.
    fn get(self: &Arc<Self>, wanted: Range<usize>) -> io::Result<Frames> {
        let mut frames =
            Frames::from_iter(wanted.clone().filter_map(|frame| Some((frame, self.load(frame)?))));
        self.note_reads(wanted.clone(), &frames);
        let began = Instant::now();
        while frames.len() < wanted.len() {
            let claim = self.store.claim();
            let has_waited = !self.store.may_wait(began) || self.retry.is_failing();
            let mut ours = Vec::new();
            for frame in wanted.clone() {
                if frames.contains_key(&frame) || !(claim.take(&self.hash(frame)) || has_waited) {
                    continue;
                }
                match self.load(frame) {
                    Some(bytes) => drop(frames.insert(frame, bytes)),
                    None => ours.push(frame),
                }
            }
            for run in self.runs(&ours) {
                let bytes = self.index.table.place(run[0]..run[run.len() - 1] + 1);
                self.retry.persist(&bytes, || {
                    self.server.try_somewhere(|url| self.fetch(url, run, &claim, &mut frames))
                })?;
            }
            drop(claim);
            if ours.is_empty() && frames.len() < wanted.len() {
                std::thread::sleep(POLL);
            }
        }
        Ok(frames)
    }

    /// Cuts a list of frames into those that go in one request.
    fn runs<'a>(&'a self, frames: &'a [usize]) -> impl Iterator<Item = &'a [usize]> {
        frames.chunk_by(|&one, &next| self.place(next).start - self.place(one).end <= GAP)
    }

    /// Makes one request for those of a `run` that `frames` lacks. Each is stored as it arrives.
    fn fetch(
        &self,
        url: Url,
        run: &[usize],
        claim: &Claim,
        frames: &mut Frames,
    ) -> Result<(), Fault> {
        let run = &run[run.partition_point(|frame| frames.contains_key(frame))..];
        let (Some(&first), Some(&last)) = (run.first(), run.last()) else { return Ok(()) };
        let mut reply = self.server.get(url, self.index.table.place(first..last + 1))?;
        if reply.size.is_some_and(|size| size != self.index.end.size()) {
            return Err(Fault::Final(replaced()));
        }
        for frame in first..=last {
            let (hash, place) = (self.hash(frame), self.place(frame));
            let bytes = reply.take(place.end - place.start)?;
            if run.binary_search(&frame).is_err() {
                continue;
            }
            if blake3::hash(&bytes) != hash {
                let fault =
                    "it does not match the image's digest, so the image may have been replaced";
                return Err(Fault::Final(super::packed::damaged_frame(place.start, fault)));
            }
            self.retry.succeed();
            self.note_stored(self.store.put(&hash, &bytes));
            claim.give_up(&hash);
            frames.insert(frame, bytes);
        }
        reply.trust();
        Ok(())
    }

    /// Tells the guesser of the `wanted` frames, of which some are `found`, and starts what it then wants.
    fn note_reads(self: &Arc<Self>, wanted: Range<usize>, found: &Frames) {
        let mut guesser = self.guesser.lock();
        for frame in wanted {
            if !guesser.note_read(frame, self.place(frame), !found.contains_key(&frame)) {
                self.server.traffic.hits.fetch_add(1, Relaxed);
            }
        }
        while self.guessing_threads.load(Relaxed) < GUESSING_THREADS
            && let Some(bytes) = self.next_guess(&mut guesser)
        {
            let this = self.clone();
            let thread = std::thread::Builder::new().name("guess".into());
            // Without a thread there is no guess.
            if thread.spawn(move || this.guess_from(bytes)).is_ok() {
                self.guessing_threads.fetch_add(1, Relaxed);
            }
        }
    }

    fn next_guess(&self, guesser: &mut Guesser) -> Option<Range<u64>> {
        let is_of_use = self.store.limit >= STORE_FOR_GUESSES
            && !self.is_store_failing.load(Relaxed)
            && !self.retry.is_failing();
        if is_of_use { guesser.next() } else { None }
    }

    /// Fetches these `bytes` into the store, and goes on for as long as the guesser wants more.
    fn guess_from(&self, mut bytes: Range<u64>) {
        loop {
            let claim = self.store.claim();
            let is_missing =
                |hash: &Hash| !self.store.has(hash) && claim.take(hash) && !self.store.has(hash);
            let ours = Vec::from_iter(
                self.index.table.starting_in(bytes).filter(|&frame| is_missing(&self.hash(frame))),
            );
            self.guesser.lock().note_guessed(&ours);
            for run in self.runs(&ours) {
                // A reader will try for itself.
                let _ = self
                    .server
                    .try_somewhere(|url| self.fetch(url, run, &claim, &mut Frames::new()));
            }
            let mut guesser = self.guesser.lock();
            let Some(next) = self.next_guess(&mut guesser) else {
                self.guessing_threads.fetch_sub(1, Relaxed);
                return;
            };
            bytes = next;
        }
    }
}

impl BlockDevice for Remote {
    fn size(&self) -> u64 {
        self.0.index.end.size()
    }

    /// A read is of whole frames, or lies in the index.
    fn read_at(&self, offset: u64, mut parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        let Index { end, table, .. } = &self.0.index;
        let len = parts.iter().map(|part| part.len() as u64).sum();
        check_range(offset, len, self.size())?;
        let frames = table.starting_in(offset..offset + len);
        if table.place(frames.clone()) != (offset..offset + len) {
            return end.read_at(offset, parts);
        }
        for bytes in self.0.get(frames)?.into_values() {
            let copied = (&bytes[..]).read_vectored(parts)?;
            IoSliceMut::advance_slices(&mut parts, copied);
        }
        Ok(())
    }

    fn write_at(&self, _offset: u64, _parts: &[IoSlice<'_>]) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

//! A device for tests: it can stall, fail, and record what a power cut would have to work with.

use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

pub use super::draft::Record;
use super::{BlockDevice, Memory};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Read,
    Write,
    Flush,
}

impl Record {
    pub fn as_write(&self) -> Option<(u64, &[u8])> {
        match self {
            Self::Write { offset, bytes } => Some((*offset, bytes)),
            Self::Flush | Self::Grow { .. } => None,
        }
    }
}

/// Picks requests by their kind and byte offset.
type Rule = Box<dyn FnMut(Op, u64) -> bool + Send>;

/// Which requests fail, and with what.
struct Failure {
    rule: Rule,
    errno: i32,
}

#[derive(Default)]
struct State {
    stall: Option<Rule>,
    fail: Option<Failure>,
    stalled: usize,
    failed: bool,
    lost: Option<u64>,
    unwritable: Range<u64>,
    counts: [usize; 3],
    records: Vec<Record>,
    host: Option<Host>,
    /// The host refuses to make it longer than this.
    longest: Option<u64>,
}

/// The filesystem that a sparse image is on.
#[derive(Default)]
struct Host {
    capacity: u64,
    /// Whether only a write takes room.
    lacks_fallocate: bool,
    refusals: usize,
    taken: rangemap::RangeSet<u64>,
}

pub struct Faulty {
    pub memory: Memory,
    state: Mutex<State>,
    resumed: Condvar,
}

/// Waits for another thread to make `condition` true. The deadline only turns a hang into a failure.
pub fn wait_until(condition: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !condition() {
        assert!(Instant::now() < deadline, "the awaited state never came");
        std::thread::sleep(Duration::from_micros(200));
    }
}

impl Faulty {
    pub fn new(memory: Memory) -> Arc<Self> {
        Arc::new(Self { memory, state: Mutex::default(), resumed: Condvar::new() })
    }

    /// Holds the requests that `rule` picks until `resume`.
    pub fn stall(&self, rule: impl FnMut(Op, u64) -> bool + Send + 'static) {
        self.state.lock().stall = Some(Box::new(rule));
    }

    pub fn resume(&self) {
        self.state.lock().stall = None;
        self.resumed.notify_all();
    }

    /// How many requests are being held.
    pub fn stalled(&self) -> usize {
        self.state.lock().stalled
    }

    /// Fails the requests that `rule` picks with `errno`, until `mend`.
    pub fn fail(&self, errno: i32, rule: impl FnMut(Op, u64) -> bool + Send + 'static) {
        self.state.lock().fail = Some(Failure { rule: Box::new(rule), errno });
    }

    /// Fails each write that touches `bytes`, until `mend`.
    pub fn refuse_writes(&self, bytes: Range<u64>) {
        self.state.lock().unwritable = bytes;
    }

    pub fn has_failed(&self) -> bool {
        self.state.lock().failed
    }

    /// Fails each read that covers the block at `offset`, until that is written.
    pub fn lose(&self, offset: u64) {
        self.state.lock().lost = Some(offset);
    }

    pub fn mend(&self) {
        let mut state = self.state.lock();
        state.fail = None;
        state.unwritable = 0..0;
    }

    /// From the first call on, only `capacity` different bytes can be written or reserved.
    pub fn set_host(&self, capacity: u64) {
        self.state.lock().host.get_or_insert_default().capacity = capacity;
    }

    pub fn set_longest(&self, size: u64) {
        self.state.lock().longest = Some(size);
    }

    /// Makes `reserve` do nothing.
    pub fn disable_reserving(&self) {
        self.state.lock().host.get_or_insert_default().lacks_fallocate = true;
    }

    /// How many bytes of the host the device takes.
    pub fn taken(&self) -> u64 {
        let state = self.state.lock();
        state.host.iter().flat_map(|host| host.taken.iter()).map(|run| run.end - run.start).sum()
    }

    /// How often the host has refused room.
    pub fn refusals(&self) -> usize {
        self.state.lock().host.as_ref().map_or(0, |host| host.refusals)
    }

    /// How many requests of one kind have come.
    pub fn count(&self, op: Op) -> usize {
        self.state.lock().counts[op as usize]
    }

    /// The writes and flushes that have succeeded, in order.
    pub fn records(&self) -> Vec<Record> {
        self.state.lock().records.clone()
    }

    pub fn record_count(&self) -> usize {
        self.state.lock().records.len()
    }

    fn take_room(&self, offset: u64, len: u64) -> io::Result<()> {
        let Some(host) = &mut self.state.lock().host else { return Ok(()) };
        let mut taken = host.taken.clone();
        taken.insert(offset..offset + len);
        if taken != host.taken
            && taken.iter().map(|run| run.end - run.start).sum::<u64>() > host.capacity
        {
            host.refusals += 1;
            return Err(io::Error::from_raw_os_error(libc::ENOSPC));
        }
        host.taken = taken;
        Ok(())
    }

    fn admit(&self, op: Op, offset: u64) -> io::Result<()> {
        let mut state = self.state.lock();
        state.counts[op as usize] += 1;
        while state.stall.as_mut().is_some_and(|rule| rule(op, offset)) {
            state.stalled += 1;
            self.resumed.wait(&mut state);
            state.stalled -= 1;
        }
        if let Some(Failure { rule, errno }) = &mut state.fail
            && rule(op, offset)
        {
            let error = io::Error::from_raw_os_error(*errno);
            state.failed = true;
            return Err(error);
        }
        Ok(())
    }
}

impl BlockDevice for Faulty {
    fn size(&self) -> u64 {
        self.memory.size()
    }

    fn read_at(&self, offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.admit(Op::Read, offset)?;
        let bytes = offset..offset + parts.iter().map(|part| part.len() as u64).sum::<u64>();
        if self.state.lock().lost.is_some_and(|lost| bytes.contains(&lost)) {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        self.memory.read_at(offset, parts)
    }

    fn write_at(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        self.admit(Op::Write, offset)?;
        let len = parts.iter().map(|part| part.len() as u64).sum();
        let unwritable = self.state.lock().unwritable.clone();
        if offset < unwritable.end && unwritable.start < offset + len {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        self.take_room(offset, len)?;
        self.state.lock().lost.take_if(|lost| (offset..offset + len).contains(lost));
        self.memory.write_at(offset, parts)?;
        self.state.lock().records.push(Record::write(offset, parts));
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.admit(Op::Flush, 0)?;
        self.state.lock().records.push(Record::Flush);
        Ok(())
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        self.admit(Op::Write, offset)?;
        self.memory.discard(offset, len)?;
        let mut state = self.state.lock();
        state.records.push(Record::Write { offset, bytes: vec![0; len as usize] });
        if let Some(host) = &mut state.host {
            host.taken.remove(offset..offset + len);
        }
        Ok(())
    }

    fn zero(&self, offset: u64, len: u64) -> io::Result<()> {
        self.write_at(offset, &[IoSlice::new(&vec![0; len as usize])])
    }

    fn reserve(&self, offset: u64, len: u64) -> io::Result<()> {
        if self.reserves() { self.take_room(offset, len) } else { Ok(()) }
    }

    fn reserves(&self) -> bool {
        self.state.lock().host.as_ref().is_none_or(|host| !host.lacks_fallocate)
    }

    fn unreserve(&self, offset: u64, len: u64) -> io::Result<()> {
        let is_sparse = self.state.lock().host.is_some();
        if is_sparse { self.discard(offset, len) } else { Ok(()) }
    }

    fn grow(&self, size: u64) -> io::Result<()> {
        self.admit(Op::Write, size)?;
        let mut state = self.state.lock();
        if state.longest.is_some_and(|longest| size > longest) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.memory.lengthen(size);
        state.records.push(Record::Grow { size });
        Ok(())
    }

    fn max_size(&self) -> Option<u64> {
        Some(u64::MAX)
    }

    fn max_space(&self) -> Option<u64> {
        self.state.lock().host.as_ref().map(|host| host.capacity)
    }
}

//! A device that keeps its writes back, so that their outcome can be judged before they are made.

use std::io::{self, IoSlice, IoSliceMut};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::{BlockDevice, Memory};

/// Something that a device was told to do to its content.
#[derive(Clone)]
pub enum Record {
    Write {
        offset: u64,
        bytes: Vec<u8>,
    },
    Flush,
    #[cfg(test)]
    Grow {
        size: u64,
    },
}

impl Record {
    pub fn write(offset: u64, parts: &[IoSlice<'_>]) -> Self {
        Self::Write { offset, bytes: parts.iter().map(|part| &**part).collect::<Vec<_>>().concat() }
    }
}

pub struct Draft {
    below: Arc<dyn BlockDevice>,
    changed: Memory,
    records: Mutex<Vec<Record>>,
    has_failed_read: AtomicBool,
}

impl Draft {
    pub fn over(device: impl BlockDevice) -> Arc<Self> {
        let below: Arc<dyn BlockDevice> = Arc::new(device);
        Arc::new(Self {
            changed: Memory::over(below.clone()),
            below,
            records: Mutex::default(),
            has_failed_read: false.into(),
        })
    }

    /// Whether the writes were decided on without something that the device below could not read.
    pub fn has_failed_read(&self) -> bool {
        self.has_failed_read.load(Relaxed)
    }

    /// Makes the writes and flushes on the device below, in their original order. So a power cut
    /// leaves what it would have left if they had never been kept back.
    pub fn apply(&self) -> io::Result<()> {
        for record in self.records.lock().drain(..) {
            match record {
                Record::Write { offset, bytes } => {
                    self.below.write_at(offset, &[IoSlice::new(&bytes)])?
                }
                Record::Flush => self.below.flush()?,
                #[cfg(test)]
                Record::Grow { size } => self.below.grow(size)?,
            }
        }
        Ok(())
    }
}

impl BlockDevice for Draft {
    fn size(&self) -> u64 {
        self.changed.size()
    }

    fn read_at(&self, offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.changed
            .read_at(offset, parts)
            .inspect_err(|_| self.has_failed_read.store(true, Relaxed))
    }

    fn write_at(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        self.changed.write_at(offset, parts)?;
        self.records.lock().push(Record::write(offset, parts));
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.records.lock().push(Record::Flush);
        Ok(())
    }
}

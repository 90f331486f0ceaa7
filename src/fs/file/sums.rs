//! Checksums on file data.
//!
//! # Invariant
//!
//! Whichever commit a crash goes back to, each block of each file agrees with its entry in the tables.
//! So a block that disagrees is damaged, and is never served. Three rules keep it:
//!
//! 1. The step that changes a block also changes its entry, and the tables are logged as metadata.
//! 2. A block is written in place only while no commit has a checksum for it: it is new, or its entry is
//!    `Sum::ZEROS`. Every other write goes through the log (`journal/data.rs`).
//! 3. A write to a part of a block first verifies the old content, so damage never gets a new checksum.
//!
//! A table has meaning only while some block that it covers is in use. It is written anew when the first
//! of them is allocated, so an empty image has none written.
//!
//! A thread may hold only one run of buffers. So it copies the entries first, and then reads the data.
//! In an image without checksums, the calls in this file check and store nothing.

use std::sync::atomic::Ordering::Relaxed;

use prefetch_index::prefetch_index;

use super::bmap::{Extent, FileRun};
use crate::cache::{BlockNo, Buf, Marks, Run, Span};
use crate::disk::Flow;
use crate::error::{Cause, Error, Result};
use crate::fs::Fs;
use crate::fs::alloc::Entries;
use crate::fs::inode::Inode;
use crate::fs::txn::Step;
use crate::layout::{self, BLOCK, Sum, Table};

/// A run of a file, and what it must hold.
pub struct Expected {
    pub run: FileRun,
    /// An entry for each block, or none if the run is not to be verified.
    sums: Vec<Sum>,
}

impl Expected {
    /// Whether the run reads as zeros, whatever its blocks hold.
    pub fn is_zeros(&self) -> bool {
        self.sums.first() == Some(&Sum::ZEROS)
    }
}

/// Has the processor start loading a block from memory. A block that has come from the disk is in none of
/// the processor's caches, and summing it would spend half its time waiting for the bytes.
fn prefetch(block: &[u8]) {
    const CACHE_LINE: usize = 64;
    for offset in (0..block.len()).step_by(CACHE_LINE) {
        prefetch_index(block, offset);
    }
}

impl Fs {
    /// How many reads and writes have met a block that fails its checksum, since `open`.
    pub fn checksum_errors(&self) -> u64 {
        self.checksum_errors.load(Relaxed)
    }

    pub fn has_checksums(&self) -> bool {
        self.first_superblock.has_checksums()
    }

    pub fn verifies_data(&self) -> bool {
        self.has_checksums() && self.options.verifies_data
    }

    /// Reads a table, unless it is damaged.
    fn read_table(&self, entries: &Entries) -> Result<Option<Buf<'_>>> {
        let ahead = self.ahead_in_tables(entries);
        match self.disk().read_with(entries.table, entries.label, ahead.as_slice()) {
            Ok(buf) => Ok(Some(buf)),
            Err(Error::Damaged { .. }) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Copies the entries for `count` blocks from `first` on. Those of a damaged table are `LOST`.
    pub fn read_sums(&self, first: BlockNo, count: u32) -> Result<Vec<Sum>> {
        let mut sums = Vec::new();
        for entries in self.entries_for(first, count) {
            match self.read_table(&entries)? {
                Some(buf) => sums.extend(&layout::body::<Table>(&buf)[entries.range]),
                None => sums.extend(entries.range.map(|_| Sum::LOST)),
            }
        }
        Ok(sums)
    }

    /// The entries to put in place of a damaged table. They stay as they are, since a wrong one only fails
    /// its block. But `ZEROS` would be believed, so it goes unless one bit was all the damage.
    pub fn remains_of_table(&self, entries: &Entries) -> Result<Table> {
        let mut buf = self.disk().read_raw(entries.table)?;
        let is_mended = layout::mend_bit(&self.disk().uuid, entries.table, &mut buf)
            && entries.label.is_on(&buf);
        let remains: Table = *layout::body(&buf);
        buf.reject();
        Ok(remains.map(|sum| if sum == Sum::ZEROS && !is_mended { Sum::LOST } else { sum }))
    }

    /// Refuses the content of an inode that fsck has saved from a damaged block.
    pub fn ensure_verified(&self, ip: &Inode) -> Result<()> {
        if ip.unverified != 0 && !self.options.serves_losses {
            return Err(Error::mismatch(ip.ino, 0, Cause::DamagedInode));
        }
        Ok(())
    }

    /// Refuses to take `extent` for zeros if it is a hole where addresses have been lost.
    pub fn ensure_not_lost(&self, ip: &Inode, extent: &Extent) -> Result<()> {
        if extent.start.is_none() && extent.lbn < ip.lost_below && !self.options.serves_losses {
            return Err(Error::mismatch(ip.ino, extent.lbn, Cause::LostAddress));
        }
        Ok(())
    }

    /// Looks up what `run` must hold. It shortens the run, so that either all of it or none of it reads
    /// as zeros. The run's inode is locked.
    pub fn expect(&self, mut run: FileRun) -> Result<Expected> {
        if !self.verifies_data() {
            return Ok(Expected { run, sums: Vec::new() });
        }
        let sums = self.read_sums(run.first, run.count)?;
        let is_like_first = |sum: &&Sum| (**sum == Sum::ZEROS) == (sums[0] == Sum::ZEROS);
        run.count = sums.iter().take_while(is_like_first).count() as u32;
        Ok(Expected { run, sums })
    }

    /// Reads at least one of the `expected` blocks, and starts reading `ahead`. It verifies those that
    /// have not been verified since they came into the cache.
    pub fn read_verified(
        &self,
        expected: &Expected,
        flow: Flow,
        ahead: &[Span],
    ) -> Result<Run<'_>> {
        let FileRun { ino, lbn, first, count } = expected.run;
        let mut run = self.disk().read_data(first, count, flow, ahead)?;
        let mut bufs = run.iter_mut().peekable();
        for (lbn, &sum) in (lbn..).zip(&expected.sums) {
            let Some(buf) = bufs.next() else { break };
            if buf.marks().contains(Marks::SUMMED) {
                continue;
            }
            if let Some(next) = bufs.peek() {
                prefetch(next);
            }
            if Sum::of(ino, lbn, buf) != sum {
                buf.reject();
                self.checksum_errors.fetch_add(1, Relaxed);
                let cause =
                    if sum.is_lost() { Cause::LostChecksum } else { Cause::Content(buf.block()) };
                return Err(Error::mismatch(ino, lbn, cause));
            }
            buf.set_marks(Marks::SUMMED);
        }
        Ok(run)
    }
}

impl Step<'_> {
    /// Stores the checksums of `data`, which is about to replace the content of `run`. Zeros fill up its
    /// last block.
    pub fn sum_new_data(&mut self, run: FileRun, data: &[u8]) -> Result<()> {
        if !self.fs.has_checksums() {
            return Ok(());
        }
        let blocks = (run.lbn..).zip(data.chunks(BLOCK));
        let sums = Vec::from_iter(blocks.map(|(lbn, bytes)| Sum::of(run.ino, lbn, bytes)));
        self.store_sums(run.first, &sums)
    }

    /// Sets the entries for the blocks from `first` on. A damaged table is replaced, so that it stops no
    /// write.
    pub fn store_sums(&mut self, first: BlockNo, mut sums: &[Sum]) -> Result<()> {
        for entries in self.fs.entries_for(first, sums.len() as u32) {
            let mut buf = match self.fs.read_table(&entries)? {
                Some(buf) => buf,
                None => {
                    log::error!(
                        "{}",
                        Error::damaged(entries.table, "checksums that cannot be trusted")
                    );
                    let remains = self.fs.remains_of_table(&entries)?;
                    let mut buf = self.fs.disk().blank(entries.table, entries.label)?;
                    *layout::body_mut(&mut buf) = remains;
                    buf
                }
            };
            let (these, rest) = sums.split_at(entries.range.len());
            layout::body_mut::<Table>(&mut buf)[entries.range].copy_from_slice(these);
            self.write(buf);
            sums = rest;
        }
        Ok(())
    }
}

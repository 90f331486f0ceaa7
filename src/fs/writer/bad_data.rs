//! File data that cannot be written costs its own file, and no other.
//!
//! Commits and checkpoints wait for every delayed write, so such a block is taken out of their way.
//! Nothing is lost by that:
//!
//! - If the block is not in the log, no `fsync` has vouched for its content. It is set aside in
//!   memory (see `unwritten.rs`), and the commit goes on without it.
//! - If it is in the log, it is durable there and only its home is bad. It is given a new home.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;
use nix::errno::Errno;
use rangemap::RangeSet;

use super::{Operation, Step};
use crate::cache::BlockNo;
use crate::disk::Flow;
use crate::error::{Error, Result, sift};
use crate::fs::balloc::FreeRun;
use crate::fs::data::{Claimed, FileRun, Was};
use crate::fs::placement::Goal;
use crate::fs::unwritten::Waiting;
use crate::fs::{Fs, Inode};
use crate::layout::{self, Bit, FileType, Group, Ino, Sum};

/// The most slots that giving a block a new home takes: two groups, a table, an indirect block, an
/// inode, and both superblocks.
const MOVE_SLOTS: u32 = 7;
/// How many new homes are tried for one block, before the whole disk is taken to be failing.
const MOVE_TRIES: u32 = 64;
/// Bad blocks come in stretches. So each try leaves out twice as many blocks as the last, up to this.
const LONGEST_STRIDE: u32 = 512;

/// The file data that the running transaction has changed.
pub(super) type Changed = HashMap<Ino, Vec<Claimed>>;

/// Blocks whose writes have failed, each with its error.
pub(super) type Failed = BTreeMap<BlockNo, Error>;

/// Those of the `failed` blocks that are in `run`, each as a run of its own.
fn within(failed: &Failed, run: FileRun) -> impl Iterator<Item = FileRun> {
    failed.range(run.first..run.first.plus(run.count)).map(move |(&block, _)| run.only(block))
}

impl Operation<'_> {
    /// Runs `work`, which waits for delayed writes. If some of those fail, it sets aside the ones that
    /// are file data, and runs `work` again.
    pub(super) fn despite_bad_data<T>(
        &mut self,
        work: impl Fn(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let result = work(self);
        if result.is_ok() || !self.fs.options.sets_data_aside || !self.fs.journal.is_running() {
            return result;
        }
        if self.disk.failed_writes().is_empty() {
            return result;
        }
        drop(result);
        // A request fails as a whole. The cache now tries each block alone, which finds the bad ones.
        if self.disk.bflush().is_err() {
            self.set_aside_all()?;
        }
        work(self)
    }

    /// Writes the data of `ino` that is in the cache, and sets aside what cannot be written.
    pub fn flush_file(&mut self, ino: Ino) -> Result<()> {
        let Some(runs) = self.changed.get(&ino) else { return Ok(()) };
        let mut blocks = RangeSet::new();
        for Claimed { run, .. } in runs {
            blocks.insert(run.first.get()..run.first.get() + run.count);
        }
        self.despite_bad_data(|op| op.disk.bflush_only(|block| blocks.contains(&block.get())))
    }

    /// Fails unless all the data of `ino` can be written. A file must not replace another before that
    /// is known, or a crash could leave neither's content.
    pub fn ensure_written(&mut self, ino: Ino) -> Result<()> {
        self.rewrite(ino)?;
        self.flush_file(ino)?;
        self.fs.unwritten.lock().ensure_none(ino)
    }

    fn set_aside_all(&mut self) -> Result<()> {
        let mut failed = self.disk.failed_writes();
        failed.retain(|&block, _| !self.log.contains(block));
        // A block may have been changed several times. What counts is what it was the first time.
        let mut owners = BTreeMap::new();
        for &Claimed { run, was } in self.changed.values().flatten() {
            for run in within(&failed, run) {
                // A block that was set aside and then dropped may be another file's by now.
                if self.fs.has_block(run.ino, run.lbn, run.first)? {
                    owners.entry(run.first).or_insert(Claimed { run, was });
                }
            }
        }
        for (block, claimed) in owners {
            let cause = &failed[&block];
            let ino = claimed.run.ino;
            if !self.fs.unwritten.lock().has(ino) {
                log::error!("data of inode {ino} waits in memory: {cause}");
            }
            self.step_in_headroom(ino, |step, ip| step.set_aside(ip, claimed, cause))?;
        }
        Ok(())
    }

    /// Follows a checkpoint that has failed. Gives new homes to the blocks of file data among the
    /// `failed`, and returns whether there were any.
    pub(super) fn move_all(&mut self, mut failed: Failed) -> Result<bool> {
        // A full host would refuse any other home too.
        failed.retain(|&block, cause| {
            cause.errno() != Errno::ENOSPC && !self.disk.is_metadata(block)
        });
        if failed.is_empty() || self.available() == 0 {
            return Ok(false);
        }
        let owners = self.fs.find_owners(&failed)?;
        for &(ino, lbn) in &owners {
            if self.log.room_with_headroom() < MOVE_SLOTS {
                break;
            }
            self.step_in_headroom(ino, |step, ip| step.move_block(ip, lbn))?;
        }
        Ok(!owners.is_empty())
    }
}

impl Fs {
    /// Whether `ino` still exists, and has `block` as its logical block `lbn`.
    fn has_block(&self, ino: Ino, lbn: u32, block: BlockNo) -> Result<bool> {
        let Ok(ip) = sift(self.peek(ino))? else { return Ok(false) };
        Ok(ip.file_type() == FileType::File && self.bmap(&ip, lbn, 1)?.start == Some(block))
    }

    /// The file and the logical number of each of the `failed` blocks. They may have been logged by
    /// an earlier mount, so only a search of all files can tell.
    fn find_owners(&self, failed: &Failed) -> Result<Vec<(Ino, u32)>> {
        let mut owners = Vec::new();
        for group in (0..).take_while(|&group| self.is_ready(group)) {
            let Ok(buf) = sift(self.read_group(group))? else { continue };
            let in_use = layout::body::<Group>(&buf).inodes.clone();
            drop(buf);
            for bit in in_use.runs(0..self.geometry().group_inodes, Bit::Set).flatten() {
                // Damage to one file need not end the search.
                let _ =
                    sift(self.find_in_file(self.geometry().ino(group, bit), failed, &mut owners))?;
            }
        }
        Ok(owners)
    }

    fn find_in_file(&self, ino: Ino, failed: &Failed, owners: &mut Vec<(Ino, u32)>) -> Result<()> {
        let ip = self.peek(ino)?;
        if ip.file_type() != FileType::File {
            return Ok(());
        }
        self.each_run(&ip, |run| {
            owners.extend(within(failed, run).map(|bad| (ino, bad.lbn)));
            Ok(())
        })
    }
}

impl Step<'_> {
    /// Notes whose data some claimed blocks hold, in case they cannot be written.
    pub fn note_changed(&mut self, claimed: Claimed) {
        if self.fs.options.sets_data_aside {
            self.changed.entry(claimed.run.ino).or_default().push(claimed);
        }
    }

    /// Moves one block's content from the cache to memory. This needs no room in the log: it changes
    /// only the metadata that writing the block has changed in this transaction.
    fn set_aside(&mut self, ip: &mut Inode, claimed: Claimed, cause: &Error) -> Result<()> {
        let FileRun { lbn, first: block, .. } = claimed.run;
        let mut waiting = Waiting { bytes: self.copy_of(block)?, promised: None };
        match claimed.was {
            Was::Free => {
                // On the disk it still holds another file's old bytes, so a hole is committed instead.
                let extent = self.fs.bmap(ip, lbn, 1)?;
                self.set_address(ip, &extent, None)?;
                self.promise(block)?;
                waiting.promised = Some(block);
            }
            Was::Zeros => {
                self.store_sums(block, &[Sum::ZEROS])?;
                self.drop_content(block, 1);
            }
            Was::Data => self.drop_content(block, 1),
        }
        self.placement.note_failure(block, cause);
        self.fs.unwritten.lock().insert(ip.ino, lbn, waiting, cause.clone());
        Ok(())
    }

    fn copy_of(&self, block: BlockNo) -> Result<Arc<[u8]>> {
        let run = self.fs.disk().read_data(block, 1, Flow::Cached, &[])?;
        Ok(Arc::from(&run[0][..]))
    }

    /// Gives logical block `lbn` a new home. The content is written there before anything changes.
    fn move_block(&mut self, ip: &mut Inode, lbn: u32) -> Result<()> {
        let extent = self.fs.bmap(ip, lbn, 1)?;
        let Some(old) = extent.start else { return Ok(()) };
        let bytes = self.copy_of(old)?;
        // The checksum moves as it is, so that a damaged block stays so.
        let sums = self.fs.read_sums(old, 1)?;
        let free = self.write_to_free_block(&bytes)?;

        let new = self.mark_used(free)?;
        self.store_sums(new, &sums)?;
        self.free_run(ip, lbn, 1)?;
        self.set_address(ip, &extent, Some(new))?;
        self.log.flush_before_commit();
        self.placement.avoid(old, 1);
        log::error!("block {old} cannot be written, so inode {} has block {new} instead", ip.ino);
        Ok(())
    }

    /// Finds a free block that can be written, and writes `bytes` there.
    fn write_to_free_block(&mut self, bytes: &[u8]) -> Result<FreeRun> {
        let disk = self.fs.disk();
        let mut failure = Errno::ENOSPC.into();
        let mut stride = 1;
        for _ in 0..MOVE_TRIES {
            // The search may have taken slots, to open groups.
            if self.log.room_with_headroom() < MOVE_SLOTS {
                break;
            }
            let free = self.choose(Goal::default(), 1)?;
            let block = self.data_block(free.group, free.bits.start);
            if self.log.contains(block) {
                // It would be written to its slot, and that would prove nothing.
                self.placement.avoid(block, 1);
                continue;
            }
            let mut run = disk.replace_data(block, 1, Flow::Cached)?;
            run[0].copy_from_slice(bytes);
            let written = run.bwrite();
            // Even if it is written, it must not stay cached: it has not been verified.
            disk.invalidate(block, 1);
            match written {
                Ok(()) => return Ok(free),
                Err(error) => failure = error,
            }
            self.placement.avoid(block, stride);
            stride = LONGEST_STRIDE.min(stride * 2);
        }
        Err(failure)
    }
}

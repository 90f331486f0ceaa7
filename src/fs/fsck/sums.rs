//! Checking the tables of checksums, and rebuilding those that are damaged.
//!
//! A lost checksum is taken again from the data as it is now. Nothing proves that this data is right,
//! so its file is reported as doubtful. A block that is known to be wrong gets no checksum.

use super::{Checker, Harm};
use crate::disk::Flow;
use crate::error::{Result, sift};
use crate::fs::data::FileRun;
use crate::fs::sums::{Entries, entries_of};
use crate::layout::{self, FileType, Sum, Table};

impl Checker<'_> {
    /// Takes again the checksums that the `incomplete` tables have lost. No block has two owners by now.
    pub(super) fn sum_again(&mut self, incomplete: Vec<Entries>) -> Result<()> {
        if incomplete.is_empty() {
            return Ok(());
        }
        let files = self.nodes.iter().filter(|(_, node)| node.file_type == FileType::File);
        for ino in Vec::from_iter(files.map(|(&ino, _)| ino)) {
            self.fs.each_run(&self.fs.peek(ino)?, 0, |run| self.sum_run(run))?;
        }
        // The entries that are still lost are not those of file data.
        for Entries { table, label, .. } in incomplete {
            let sums: Table = *layout::body(&self.fs.disk().read(table, label)?);
            let sums = sums.map(|sum| if sum == Sum::LOST { Sum::FILLER } else { sum });
            self.rewrite(table, label, &sums)?;
        }
        Ok(())
    }

    /// Makes each table that is in use a sound block. Returns those that have lost entries. This comes
    /// before the bitmaps are rebuilt, since their damage is evidence.
    pub(super) fn check_tables(&mut self) -> Result<Vec<Entries>> {
        let sb = *self.op.sb();
        let mut incomplete = Vec::new();
        for group in 0..sb.ready_groups {
            let mut tables = entries_of(sb, group, 0..sb.data(group).len() as u32);
            tables.retain(|entries| entries.is_table_in_use(&self.groups[group as usize].blocks));
            for entries in tables {
                self.read_ahead(entries.table, entries.label.index, sb.table_blocks());
                if let Some(fault) = self.check_table(&entries)? {
                    self.report(fault, "rebuilt");
                    incomplete.push(entries);
                }
            }
        }
        Ok(incomplete)
    }

    /// Says what has cost a table some of its entries, if anything has.
    fn check_table(&mut self, entries: &Entries) -> Result<Option<String>> {
        let &Entries { table, label, .. } = entries;
        if let Err(fault) = self.mend(table, label)? {
            self.rewrite(table, label, &self.fs.salvage_table(entries, &self.evidence)?)?;
            return Ok(Some(fault));
        }
        let has_lost =
            layout::body::<Table>(&self.fs.disk().read(table, label)?).contains(&Sum::LOST);
        Ok(has_lost.then(|| format!("block {table}: checksums are lost")))
    }

    /// Takes again each checksum that `run` has lost, and notes the blocks that are lost with theirs.
    fn sum_run(&mut self, run: FileRun) -> Result<()> {
        let stored = self.fs.read_sums(run.first, run.count)?;
        let mut sums = stored.clone();
        for (n, sum) in (0..).zip(&mut sums) {
            if *sum == Sum::LOST {
                let block = run.first.plus(n);
                self.read_ahead(block, n, run.count);
                *sum = match sift(self.fs.disk().read_data(block, 1, Flow::Cached, &[]))? {
                    Ok(bufs) if !self.outdated.contains(&block) => {
                        Sum::of(run.ino, run.lbn + n, &bufs[0])
                    }
                    // The block is unreadable, or its newest content was lost with the log.
                    _ => Sum::NONE,
                };
                self.harm(run.ino, Harm::Unverified);
            }
            if *sum == Sum::NONE {
                self.harm(run.ino, Harm::LostContent);
            }
        }
        if sums == stored {
            return Ok(());
        }
        self.op.step(|step| step.store_sums(run.first, &sums))
    }
}

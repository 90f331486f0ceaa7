//! Checking the tables of checksums, and rebuilding those that are damaged.
//!
//! A lost checksum is taken again from the data as it is now. Nothing proves that this data is right,
//! so its file is reported as doubtful.

use super::{Checker, Harm};
use crate::disk::Flow;
use crate::error::{Result, sift};
use crate::fs::data::FileRun;
use crate::fs::sums::{Entries, entries_of};
use crate::layout::{self, FileType, Group, Ino, MAX_FILE_BLOCKS, SUMS_PER_TABLE, Sum, Table};

impl Checker<'_> {
    /// The bitmaps are right by now, and no block has two owners.
    pub(super) fn check_sums(&mut self) -> Result<()> {
        let incomplete = self.check_tables()?;
        if incomplete.is_empty() {
            return Ok(());
        }
        let files = self.nodes.iter().filter(|(_, node)| node.file_type == FileType::File);
        for ino in Vec::from_iter(files.map(|(&ino, _)| ino)) {
            self.sum_file(ino)?;
        }
        // The entries that are still lost are not those of file data.
        for Entries { table, label, .. } in incomplete {
            let sums: Table = *layout::body(&self.fs.disk().read(table, label)?);
            let sums = sums.map(|sum| if sum == Sum::LOST { Sum::NONE } else { sum });
            self.rewrite(table, label, &sums)?;
        }
        Ok(())
    }

    /// Makes each table that is in use a sound block. Returns those that have lost entries.
    fn check_tables(&mut self) -> Result<Vec<Entries>> {
        let sb = *self.op.sb();
        let mut incomplete = Vec::new();
        for group in 0..sb.ready_groups {
            let mut tables = entries_of(sb, group, 0..sb.data(group).len() as u32);
            if tables.is_empty() {
                continue;
            }
            let in_use = layout::body::<Group>(&self.fs.read_group(group)?).blocks.clone();
            tables.retain(|entries| entries.is_table_in_use(&in_use));
            for entries in tables {
                self.read_ahead(entries.table, entries.label.index, sb.table_blocks());
                if let Some(fault) = self.check_table(&entries)? {
                    self.report(fault, "rebuilt from the data");
                    incomplete.push(entries);
                }
            }
        }
        Ok(incomplete)
    }

    /// Says what has cost a table some of its entries, if anything has. They are then `LOST`.
    fn check_table(&mut self, &Entries { table, label, .. }: &Entries) -> Result<Option<String>> {
        let fault = match self.mend(table, label)? {
            Err(fault) => fault,
            Ok(()) if self.outdated.contains(&table) => {
                format!("block {table}: its checksums are out of date")
            }
            Ok(()) => {
                let buf = self.fs.disk().read(table, label)?;
                let has_lost = layout::body::<Table>(&buf).contains(&Sum::LOST);
                return Ok(has_lost.then(|| format!("block {table}: its checksums are lost")));
            }
        };
        self.rewrite(table, label, &[Sum::LOST; SUMS_PER_TABLE as usize])?;
        Ok(Some(fault))
    }

    /// Takes again each checksum that a file has lost.
    fn sum_file(&mut self, ino: Ino) -> Result<()> {
        let ip = self.fs.peek(ino)?;
        let mut lbn = 0;
        while lbn < MAX_FILE_BLOCKS {
            let extent = self.fs.bmap(&ip, lbn, MAX_FILE_BLOCKS - lbn)?;
            if let Some(run) = extent.run_of(ino) {
                self.sum_run(run)?;
            }
            lbn += extent.len;
        }
        Ok(())
    }

    fn sum_run(&mut self, run: FileRun) -> Result<()> {
        let mut sums = self.fs.read_sums(run.first, run.count)?;
        if !sums.contains(&Sum::LOST) {
            return Ok(());
        }
        for (n, sum) in (0..).zip(&mut sums) {
            self.read_ahead(run.first.plus(n), n, run.count);
            if *sum == Sum::LOST {
                *sum = self.sum_block(run.after(n))?;
                let harm = if *sum == Sum::NONE { Harm::LostContent } else { Harm::Unverified };
                self.harm(run.ino, harm);
            }
        }
        self.op.step(|step| step.store_sums(run.first, &sums))
    }

    /// The new entry for the first block of a run. It is `NONE` if the content is evidently lost too.
    fn sum_block(&self, FileRun { ino, lbn, first, .. }: FileRun) -> Result<Sum> {
        let Ok(bufs) = sift(self.fs.disk().read_data(first, 1, Flow::Cached, &[]))? else {
            return Ok(Sum::NONE);
        };
        // An unfinished copy of an image has zeros for whole groups: bitmaps, tables and data.
        let is_wiped = self.lost_bitmaps.contains(&self.op.sb().group_of(first.get()))
            && bufs[0].iter().all(|&byte| byte == 0);
        Ok(if is_wiped { Sum::NONE } else { Sum::of(ino, lbn, &bufs[0]) })
    }
}
